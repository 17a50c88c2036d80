"""Arrays in, findings out. No Django, no database, no clock."""
