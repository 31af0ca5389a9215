"""The reward of the objectives on scenarios: the annual mean return, with its cash and less costs.

It is the strategy's forecast or, without one, the mean of the scenarios themselves.
"""

from torch import Tensor

from torchswarm.problem.batch import Batch


def mean_return(batch: Batch, weights: Tensor, returns: Tensor) -> Tensor:
    """[M, X], of weights [M, n, X] whose net `returns` are [M, X, T]."""
    if not batch.is_forecast:
        assert batch.scenarios is not None
        return returns.sum(2) * (batch.periods_per_year / batch.scenarios.count)[:, None]
    mean = (batch.mean[..., None] * weights).sum(1) + batch.risk_free[:, None]
    return mean if batch.costs is None else mean - batch.costs.paid(weights)


def mean_return_slopes(batch: Batch) -> tuple[Tensor, Tensor]:
    """The same as a slope [M, J] in the segments, and a constant [M]."""
    slope, constant = batch.mean, batch.risk_free
    if not batch.is_forecast:
        scenarios = batch.scenarios
        assert scenarios is not None
        shares = scenarios.is_real * (batch.periods_per_year / scenarios.count)[:, None]
        slope, constant, _ = scenarios.weighted_sum(shares)
    slope = batch.region.segments.spread(slope)
    if (costs := batch.costs) is None:
        return slope, constant
    return slope - costs.slope, constant if costs.at_zero is None else constant - costs.at_zero
