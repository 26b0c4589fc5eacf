"""What recurs, and at which lengths."""
