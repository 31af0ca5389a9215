"""The active-set method, compiled for the CPU."""
