"""Which column is what. What a column holds decides, and its name is only a prior."""
