"""Anomalies: what is odd, in any of a few views and at any of a few lengths."""
