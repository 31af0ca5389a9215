"""The derivative of an optimum, by implicit differentiation. It needs only the weights."""
