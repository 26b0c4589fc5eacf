"""Follows every diagonal of a tile with the O(1) update."""
