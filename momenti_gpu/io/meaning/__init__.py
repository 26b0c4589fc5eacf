"""Works out what the columns of a table are, and what looks doubtful in a series."""
