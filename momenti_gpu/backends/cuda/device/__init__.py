"""What all kernels stand on: CuPy, the source, launches, pipelines, and why a GPU fails."""
