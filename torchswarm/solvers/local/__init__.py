"""Local searches by linear programs, for the objectives on scenarios that are not convex."""
