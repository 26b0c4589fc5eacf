"""What all kernels stand on: the compiler, vectors, records and threads."""
