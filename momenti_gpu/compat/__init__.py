"""stumpy's usual functions, which return what its own do. A program that calls them changes one import.

docs/stumpy.md lists where the results can differ.
"""

from .dimensions import mdl, subspace
from .matching import mass, match, mmotifs, motifs
from .profiles import mstump, stump
from .rules import config
from .stream import stumpi

__all__ = ["config", "mass", "match", "mdl", "mmotifs", "motifs", "mstump", "stump", "stumpi", "subspace"]
