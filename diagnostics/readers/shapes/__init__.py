"""Signals that have times of their own, joined into rows."""
