"""The things that can look like a leak, a file each, and how they compete with one.

Each says how much of a fall it could account for, and how large a leak it could hide in each cell. A fall is a leak
only if no other explanation covers it. And whatever covers a fall could be covering a leak: see `_floors`.
"""
