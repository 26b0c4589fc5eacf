"""Each format has a reader here, which yields a table and interprets nothing."""
