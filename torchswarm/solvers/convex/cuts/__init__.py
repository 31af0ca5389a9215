"""Accelerators for the CPU, which take programs on scenarios one at a time."""
