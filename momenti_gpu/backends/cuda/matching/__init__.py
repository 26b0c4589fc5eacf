"""Compares given shapes with every window."""
