"""Exact answers to convex objectives on scenarios, and exact steps for VaR and Calmar."""
