"""Discords: the windows that are farthest from their nearest partner."""
