"""What `optimize`, `frontier` and `sweep` return."""
