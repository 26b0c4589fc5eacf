"""One folder for each question, with its arguments, its task and its result."""
