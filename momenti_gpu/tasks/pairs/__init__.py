"""The k closest pairs of windows: `find_motifs` and `iter_motifs`."""
