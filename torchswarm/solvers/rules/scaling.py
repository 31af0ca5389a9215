"""Meeting a cap on volatility or on gross exposure by holding less of the same portfolio."""

import torch
from torch import Tensor, inf

from torchswarm.problem.polytope import Polytope


def scaled_to_caps(region: Polytope, weights: Tensor) -> Tensor:
    """`weights` [M, n] scaled down until they meet those caps, or as far as the net allows."""
    if region.fully_invested:
        return weights
    wanted = _volatility_scale(region, weights).minimum(_gross_scale(region, weights))
    return weights * wanted.maximum(_least_scale(region, weights)).clamp(max=1)[:, None]


def _volatility_scale(region: Polytope, weights: Tensor) -> Tensor:
    if (quadratics := region.quadratics) is None:
        return torch.ones_like(weights[:, 0])
    _, levels = quadratics.tangents(weights)
    # A tracking error has the benchmark's variance as a constant, and cash does not lower it.
    return levels.where(quadratics.c == 0, 0).amax(1).clamp(min=1).rsqrt()


def _gross_scale(region: Polytope, weights: Tensor) -> Tensor:
    """The cap on gross exposure is the row that counts as the budget does, but shorts in size."""
    budget = region.rows[:, 0]
    is_gross = (region.rows == budget.where(region.segments.left >= 0, -budget)[:, None]).all(2)
    is_gross[:, 0] = False
    cap = region.caps.where(is_gross, inf).amin(1)
    gross = weights.abs().sum(1)
    return (cap / gross).where(gross > cap, 1)


def _least_scale(region: Polytope, weights: Tensor) -> Tensor:
    """[M]: where the net exposure reaches the end of its range that is nearer to zero."""
    least_net = torch.zeros_like(weights[:, 0]).clamp(region.floors[:, 0], region.caps[:, 0])
    scale = least_net / weights.sum(1)
    return scale.where(scale > 0, 1).where(least_net != 0, 0)
