"""A round of hashing: keys.py makes the keys, and collisions.py finds and verifies the pairs that share one."""
