"""Arrays in, findings out. No Django, no database, no clock."""

import diagnostics._moved  # noqa: F401
