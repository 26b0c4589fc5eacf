"""The release, which stored files and a cluster's workers state."""

__version__ = "0.1.0"
