"""The reward of the objectives on scenarios: the annual mean return, with its cash and less costs.

It is the strategy's forecast or, without one, the mean of the scenarios themselves. Under any
uncertainty it is the worst that this could be.
"""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.program import Program


def mean_return(batch: Batch, weights: Tensor, returns: Tensor) -> Tensor:
    """[M, X], of weights [M, n, X] whose net `returns` are [M, X, T]."""
    if batch.is_forecast:
        mean = (batch.mean[..., None] * weights).sum(1) + batch.risk_free[:, None]
        mean = mean if batch.costs is None else mean - batch.costs.paid(weights)
    else:
        scenarios = batch.scenarios
        assert scenarios is not None
        returns = returns if scenarios.frequencies is None else scenarios.counted(returns)
        mean = returns.sum(2) * (batch.periods_per_year / scenarios.count)[:, None]
    uncertainty = batch.box or batch.doubt
    return mean if uncertainty is None else mean - uncertainty.level(weights)


def with_mean_return(program: Program, batch: Batch, hurdle: Tensor | float = 0.0) -> Program:
    """`program`, with the same less a `hurdle` [M] as its gain."""
    slope, constant = batch.mean, batch.risk_free
    if not batch.is_forecast:
        scenarios = batch.scenarios
        assert scenarios is not None
        often = scenarios.is_real if scenarios.frequencies is None else scenarios.frequencies
        slope, constant, _ = scenarios.weighted_sum(
            often * (batch.periods_per_year / scenarios.count)[:, None]
        )
    segments = batch.region.segments
    slope = segments.spread(slope)
    if batch.box is not None:
        slope = slope - batch.box.slope(segments)
    if (costs := batch.costs) is not None:
        slope = slope - costs.slope
        constant = constant if costs.at_zero is None else constant - costs.at_zero
        if costs.trades is not None:
            program = program.replaced(on_trades=torch.ones_like(constant))
    return program.replaced(q=slope, constant=constant - hurdle, doubt=batch.doubt)
