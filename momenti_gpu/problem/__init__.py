"""What is asked: the series, the job, the options and the resources."""
