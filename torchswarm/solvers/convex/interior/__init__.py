"""The general route: an interior-point method in tensor operations, for any program and device."""
