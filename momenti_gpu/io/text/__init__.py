"""Finds the table in a text, and parses its cells."""
