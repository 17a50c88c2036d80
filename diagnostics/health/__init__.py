"""A pack's capacity, resistance and use over its life, apart from its faults.

Each segment leaves a tally (`_tallies`). Each fortnight's are reduced to one small record (`_periods`), which
outlives the telemetry. `_life` evaluates all of a pack's fortnights together.
"""
