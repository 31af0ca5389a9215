"""Conclusions from a sweep: which strategy did better, and whether luck explains it."""
