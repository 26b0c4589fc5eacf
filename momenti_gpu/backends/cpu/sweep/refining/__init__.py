"""Looks closely at the runs of pairs that the walk or the blocks could not rule out."""
