"""What is asked: objectives, limits, batching, the feasible set and verification."""
