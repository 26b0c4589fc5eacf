"""The matrix profile: each window's nearest partner."""
