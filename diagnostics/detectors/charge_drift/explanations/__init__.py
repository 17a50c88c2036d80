"""The things that can look like a short, a file each, and how they compete with one.

Each says how much of a drop it could account for, and how large a short it could hide in each cell. A drop is a short
only if no other explanation covers it. And whatever covers a drop could be covering a short: see `limits_by_cell`.
"""
