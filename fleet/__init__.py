"""The Django project: storage, API, workers, pages and commands."""
