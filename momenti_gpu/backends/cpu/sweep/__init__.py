"""The exact sweep. tiles.py hands each tile to the walk or to the blocks, and both end in refining."""
