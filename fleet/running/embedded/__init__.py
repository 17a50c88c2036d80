"""PostgreSQL, Valkey and the application processes, run by `packwarden up`."""
