"""Predicts what hashing and the sweep would cost, and chooses between them. It can only change the speed."""
