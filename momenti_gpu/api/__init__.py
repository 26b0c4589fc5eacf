"""The front door: a file for each question, with its public functions."""
