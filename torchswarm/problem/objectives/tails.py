"""Objectives on the worst periods. A loss is a negative return, so they are maximised."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.checks import number, store
from torchswarm.errors import parameter
from torchswarm.problem.objectives.scenario import Portfolios, ScenarioObjective
from torchswarm.problem.reads import Reads

BANDWIDTH = 3  # standard deviations of the returns, per unit of a step's length
_DECIMALS = 9  # to which a count of periods is rounded, or 1 - 0.9 would put it one too low


@dataclass(frozen=True)
class AtLevel(ScenarioObjective):
    """An objective on the worst `1 - level` of the periods."""

    level: float = 0.95

    takes_padding = True
    reads = Reads.RETURNS | Reads.COSTS

    def __post_init__(self) -> None:
        subject = parameter("level") + " (0.95 looks at the worst 5%)"
        store(self, level=number(subject, self.level, 0.5, 0.999999))

    @property
    def risk_name(self) -> str:
        return f"{type(self).__name__} at {100 * self.level:g}%"

    def tail(self, periods: Tensor) -> Tensor:
        return (periods * (1 - self.level)).round(decimals=_DECIMALS)

    def worst(self, values: Tensor, portfolios: Portfolios) -> Tensor:
        """Enough of the lowest `values` [M, X, T] for any of the tails, in ascending order."""
        periods = values.shape[2]
        most = min(math.ceil(periods * (1 - self.level)) + 2, periods)
        beyond_all = torch.finfo(values.dtype).max / periods
        return portfolios.padded(values, beyond_all).topk(most, largest=False).values

    def tail_mean(self, values: Tensor, portfolios: Portfolios) -> Tensor:
        """The mean of the lowest `values`. The last counts by the fraction of it in the tail."""
        assert portfolios.tail is not None
        worst = self.worst(values, portfolios)
        tail = portfolios.tail[:, None]
        places = torch.arange(worst.shape[2], device=worst.device)
        return (worst * (tail - places).clamp(0, 1)[:, None]).sum(2) / tail


@dataclass(frozen=True)
class CVaR(AtLevel):
    """Conditional value at risk: the mean return of the worst periods, so a loss is negative.

    The last period counts by its fraction, as in Rockafellar and Uryasev (2000). The value is a
    return for one period, and is not annualised.

    Args:
        level: 0.95 takes the worst 5% of the periods.

    Raises:
        InputError: if the level is below 0.5, or not below 1.

    Example:
        >>> best = ts.optimize(ts.synthetic_market(), ts.Strategy(objective=ts.CVaR(0.99)))
        >>> best.value < 0, best.gap < 1e-8
        (True, True)
    """

    is_convex = True

    def value(self, portfolios: Portfolios) -> Tensor:
        return self.tail_mean(portfolios.returns, portfolios)

    @property
    def risk(self) -> "CVaR":
        return self


class ExpectedShortfall(CVaR):
    """The reported metric: the mean of the whole periods that rank at or below the quantile."""

    risk_name = "CVaR at 95%"

    def tail(self, periods: Tensor) -> Tensor:
        return super().tail(periods - 1).floor() + 1

    def __repr__(self) -> str:
        return "'cvar'"


@dataclass(frozen=True)
class VaR(AtLevel):
    """Value at risk: a low quantile of the returns, so a loss is negative.

    It is interpolated between neighbouring periods, as the metric is, and is not annualised.

    Args:
        level: 0.95 takes the 5% quantile.

    Raises:
        InputError: if the level is below 0.5, or not below 1.
    """

    has_many_peaks = True  # one for each choice of the periods that lie beyond the quantile

    def tail(self, periods: Tensor) -> Tensor:
        """The quantile's place among the sorted returns, counted from 0."""
        return super().tail(periods - 1)

    def value(self, portfolios: Portfolios) -> Tensor:
        return self._quantile(portfolios.returns, portfolios)

    def smoothed(self, portfolios: Portfolios, step: float) -> tuple[Tensor, Tensor]:
        """Kernel-smoothed gradient of the quantile.

        The quantile's own gradient sees one period. An Epanechnikov kernel also weighs the
        periods whose returns are near enough to become the quantile within the step.
        """
        returns = portfolios.returns.detach()
        quantile = self._quantile(returns, portfolios)
        bandwidth = BANDWIDTH * step * returns.std(2, keepdim=True)
        kernel = (1 - ((returns - quantile[..., None]) / bandwidth).square()).relu()
        return quantile, (portfolios.returns * kernel).sum(2)

    def _quantile(self, returns: Tensor, portfolios: Portfolios) -> Tensor:
        assert portfolios.tail is not None
        place = portfolios.tail[:, None]
        below = place.long()[..., None].expand(-1, returns.shape[1], 1)
        low, high = (
            self.worst(returns, portfolios).gather(2, torch.cat([below, below + 1], 2)).unbind(2)
        )
        return low + place.frac() * (high - low)


class ValueAtRisk(VaR):
    def __repr__(self) -> str:
        return "'var'"
