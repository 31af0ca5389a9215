"""Weights that a user gives, as holdings or as guesses."""

from torch import Tensor

from torchswarm.errors import InputError, parameter

LARGEST_TOTAL = 1.01  # weights that were rounded for display can sum to a little over 1
GEARED_DRIFT = 2  # a geared portfolio's net exposure rises as it loses
LIKE_PERCENT = 20


def check_fractions(name: str, weights: Tensor, largest_net: float = 1.0) -> None:
    """Refuse finite weights [..., N] that are amounts of money or percentages."""
    totals = weights.sum(-1).flatten()
    total = float(totals[totals.abs().argmax()])
    most = LARGEST_TOTAL if largest_net <= 1 else min(GEARED_DRIFT * largest_net, LIKE_PERCENT)
    if abs(total) > most:
        raise InputError(
            parameter(name) + f" sum to {total:g}; give fractions of the portfolio's value, "
            "such as 0.1"
        )
