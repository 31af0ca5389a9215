"""Devices, memory, threads and compiled kernels. Nothing here knows about portfolios."""
