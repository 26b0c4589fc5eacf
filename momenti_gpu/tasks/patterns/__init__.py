"""The sets of windows that recur, with their lengths, dimensions and counts: `find_patterns`."""
