"""The table that every later step works on: named columns whose meaning is not yet known."""
