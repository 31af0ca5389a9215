"""Exact answers to convex programs, each with a bound that proves it."""
