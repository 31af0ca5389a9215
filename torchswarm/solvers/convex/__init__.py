"""Exact answers to convex mean-covariance problems, with a proof of how exact."""
