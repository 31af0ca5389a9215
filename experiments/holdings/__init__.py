"""Holding limits, against SCIP and published optima."""
