"""Limits on weights, one kind to a file."""
