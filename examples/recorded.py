"""Finds the examples' data in the folder that MOMENTI_DATA names."""

import os
import sys
from pathlib import Path


def recorded(name: str, origin: str) -> Path:
    """Gives the path of a file, or ends the program by saying where it is to be had."""
    if not (path := Path(os.environ.get("MOMENTI_DATA", "."), name)).exists():
        sys.exit(f"This example reads {name} in the folder that MOMENTI_DATA names. {origin}")
    return path
