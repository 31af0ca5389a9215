"""Solvers that follow a rule and search for nothing."""
