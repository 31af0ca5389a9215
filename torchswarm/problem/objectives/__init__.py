"""What is optimised, one kind to a file."""
