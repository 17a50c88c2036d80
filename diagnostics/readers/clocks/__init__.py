"""Each row's time, from the columns that could be a clock."""
