"""Compiled steps of estimation, for the CPU."""
