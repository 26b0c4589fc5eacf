"""Verifies single pairs, and collects those that pass. Rounds and tiles both end here."""
