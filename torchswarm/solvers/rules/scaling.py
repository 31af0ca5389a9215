"""Meeting a target or a cap by holding more or less of the same portfolio."""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.polytope import Polytope
from torchswarm.problem.terms.base import RiskCap
from torchswarm.problem.terms.uncertainty import WorstReturnFloor
from torchswarm.problem.terms.volatility import Volatility

_NEUTRAL = 1e-9  # a net exposure that no scale changes
_ROUNDS = 4  # of moving in from the last share that was within the cap


def scaled_to_target(batch: Batch, weights: Tensor) -> Tensor:
    """`weights` [M, n] at any target for their volatility, or as near to it as the net allows."""
    if batch.target_volatility is None:
        return weights
    volatility = Volatility.of_portfolio(batch.cov).level(weights[..., None])[:, 0]
    wanted = (batch.target_volatility / volatility).where(volatility > 0, 1)
    net = weights.sum(1)
    allowed = (wanted * net).clamp(batch.region.floors[:, 0], batch.region.caps[:, 0]) / net
    return weights * allowed.where((net.abs() > _NEUTRAL) & (allowed > 0), wanted)[:, None]


def scaled_to_caps(batch: Batch, weights: Tensor) -> Tensor:
    """`weights` [M, n] scaled down until they meet those caps, or as far as the net allows."""
    region = batch.region
    if region.fully_invested:
        return weights
    gross = weights.abs().sum(1)
    wanted = (region.max_gross / gross).where(gross > region.max_gross, 1)
    for cap in batch.risk_caps:
        if not isinstance(cap, WorstReturnFloor):  # which asks for more, not less
            wanted = wanted.minimum(_risk_scale(batch, cap, weights[..., None]))
    return weights * wanted.maximum(_least_scale(region, weights)).clamp(max=1)[:, None]


def _risk_scale(batch: Batch, cap: RiskCap, weights: Tensor) -> Tensor:
    share = torch.zeros_like(weights[:, :1])
    for _ in range(_ROUNDS):
        within = cap.share_within(share * weights, (1 - share) * weights, batch.scenarios)
        share = share + (1 - share) * within[:, None]
    if isinstance(cap.risk, Volatility):  # cash does not lower a tracking error
        return share[:, 0, 0].where(cap.risk.own == 0, 1)
    return share[:, 0, 0]


def _least_scale(region: Polytope, weights: Tensor) -> Tensor:
    """[M]: where the net exposure reaches the end of its range that is nearer to zero."""
    least_net = torch.zeros_like(weights[:, 0]).clamp(region.floors[:, 0], region.caps[:, 0])
    scale = least_net / weights.sum(1)
    return scale.where(scale > 0, 1).where(least_net != 0, 0)
