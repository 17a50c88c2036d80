"""The Django project: storage, API, workers, pages and commands."""

import diagnostics._moved  # noqa: F401
