"""What is built on motifs: their occurrences, the choice of d and of w, and how far they stand out."""
