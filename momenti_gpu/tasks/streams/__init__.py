"""Rows that keep arriving: the running profile, and the watch."""
