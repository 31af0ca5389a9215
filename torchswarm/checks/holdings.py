"""Weights that a user gives, as holdings or as guesses."""

from torch import Tensor

from torchswarm.errors import InputError, parameter

LARGEST_TOTAL = 1.01  # weights that were rounded for display can sum to a little over 1


def check_fractions(name: str, weights: Tensor) -> None:
    """Refuse finite weights [..., N] that are amounts of money or percentages."""
    totals = weights.sum(-1).flatten()
    total = float(totals[totals.abs().argmax()])
    if abs(total) > LARGEST_TOTAL:
        raise InputError(
            parameter(name) + f" sum to {total:g}; give fractions of the portfolio's value, "
            "such as 0.1"
        )
