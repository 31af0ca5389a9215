"""Compiled kernels for large books."""
