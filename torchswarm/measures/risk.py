"""Spread, drawdowns and the loss tail of returns `[..., T]`."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchswarm.runtime.scans import running_max


def centred(returns: Tensor) -> Tensor:
    """Returns less their mean, `[..., T]`."""
    return returns - returns.mean(-1, keepdim=True)


def volatility(returns: Tensor, periods_per_year: float | Tensor = 1.0) -> Tensor:
    """Annualised sample standard deviation. NaN for a single period."""
    variance = _sum_of_squares(centred(returns)) / (returns.shape[-1] - 1)
    return (variance * periods_per_year).sqrt()


def semideviation(returns: Tensor) -> Tensor:
    """As the standard deviation a period, of the shortfalls from the mean alone."""
    return (_sum_of_squares(centred(returns).clamp_(max=0)) / (returns.shape[-1] - 1)).sqrt()


def spread(returns: Tensor) -> Tensor:
    """The standard deviation as a divisor: NaN where it is only rounding noise."""
    deviation = volatility(returns)
    # A return is a ratio of prices less one, so its rounding error scales with 1 + return.
    noise = 8 * torch.finfo(returns.dtype).eps * (1 + returns.mean(-1).abs())
    return torch.where(deviation > noise, deviation, torch.nan)


def drawdowns(returns: Tensor) -> Tensor:
    """The positive fraction lost since the last peak, `[..., T]`. Starting capital is a peak."""
    wealth = (1 + returns).cumprod(-1)
    return 1 - wealth / running_max(wealth).clamp(min=1)


def max_drawdown(returns: Tensor) -> Tensor:
    """The deepest of the `drawdowns`."""
    return drawdowns(returns).amax(-1)


def summed_drawdowns(returns: Tensor) -> Tensor:
    """The same for the running sum of the returns, which is not compounded."""
    level = returns.cumsum(-1)
    return running_max(level).clamp(min=0) - level


def drawdown_and_recovery(returns: Tensor) -> tuple[Tensor, Tensor]:
    """`max_drawdown`, and whether wealth regained the peak that it left then."""
    depth = drawdowns(returns)
    deepest, trough = depth.max(-1)
    periods = torch.arange(returns.shape[-1], device=returns.device)
    at_peak = depth <= 8 * torch.finfo(returns.dtype).eps
    return deepest, (at_peak & (periods >= trough[..., None])).any(-1)


def quantile_and_shortfall(returns: Tensor, level: float = 0.95) -> tuple[Tensor, Tensor]:
    """The value at risk and the expected shortfall. A loss is negative.

    The first is the `1 - level` quantile, interpolated between neighbours. The second is the mean
    of the returns that rank at or below it.
    """
    count, beyond = _tail(returns, level)
    worst = returns.topk(min(count + 1, returns.shape[-1]), largest=False).values
    low = worst[..., count - 1]
    return low + beyond * (worst[..., -1] - low), worst[..., :count].mean(-1)


def tail_mean(losses: Tensor, level: float = 0.95) -> Tensor:
    """The mean of the largest `1 - level` of the losses. The last counts by its fraction."""
    count = round(losses.shape[-1] * (1 - level), 9)
    largest = losses.topk(math.ceil(count)).values
    return (largest.sum(-1) - (-count % 1) * largest[..., -1]) / count


def gaussian_value_at_risk(returns: Tensor, level: float = 0.95) -> Tensor:
    """The `1 - level` quantile of a normal law with the returns' mean and variance."""
    return _quantile(returns, NormalDist().inv_cdf(1 - level))


def modified_value_at_risk(returns: Tensor, level: float = 0.95) -> Tensor:
    """The Gaussian quantile, corrected for skewness and kurtosis after Cornish and Fisher."""
    z = NormalDist().inv_cdf(1 - level)
    skew, kurtosis = skewness_and_kurtosis(returns)
    correction = (
        (z**2 - 1) * skew / 6
        + (z**3 - 3 * z) * kurtosis / 24
        - (2 * z**3 - 5 * z) * skew.square() / 36
    )
    return _quantile(returns, z + correction)


def skewness(returns: Tensor) -> Tensor:
    """The third standardised moment, with no small-sample correction."""
    return skewness_and_kurtosis(returns)[0]


def excess_kurtosis(returns: Tensor) -> Tensor:
    """The fourth standardised moment less 3, with no small-sample correction."""
    return skewness_and_kurtosis(returns)[1]


def skewness_and_kurtosis(returns: Tensor) -> tuple[Tensor, Tensor]:
    """`skewness` and `excess_kurtosis`, for the work of one."""
    population = math.sqrt(1 - 1 / returns.shape[-1])
    scores = centred(returns) / (population * spread(returns)).unsqueeze(-1)
    squares = scores.square()
    return (squares * scores).mean(-1), _sum_of_squares(squares) / returns.shape[-1] - 3


def _tail(returns: Tensor, level: float) -> tuple[int, float]:
    """How many returns rank at or below the quantile, and how far it lies toward the next."""
    # Rounded, or 1 - 0.9 would put a whole-numbered rank one place too low.
    rank = round((returns.shape[-1] - 1) * (1 - level), 9)
    return math.floor(rank) + 1, rank % 1


def _quantile(returns: Tensor, score: float | Tensor) -> Tensor:
    return returns.mean(-1) + score * (_sum_of_squares(centred(returns)) / returns.shape[-1]).sqrt()


def _sum_of_squares(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1).square()
