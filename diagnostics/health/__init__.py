"""A pack's capacity, resistance and use over its life, apart from its faults.

Each segment leaves a tally (`tallies`). Each fortnight's are reduced to one small record (`periods`), which
outlives the telemetry. `life` evaluates all of a pack's fortnights together.
"""
