"""Value at risk. It is not convex, so it is an objective for swarms and no `Measure`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.objectives.scenario import ScenarioObjective
from torchswarm.problem.portfolios import Portfolios
from torchswarm.problem.reads import Reads
from torchswarm.problem.terms.envelopes import largest_losses, sum_between
from torchswarm.problem.terms.measure import AtLevel

BANDWIDTH = 3  # standard deviations of the returns, per unit of a step's length


@dataclass(frozen=True)
class VaR(AtLevel, ScenarioObjective):
    """Value at risk: a low quantile of the returns, so a loss is negative.

    It is interpolated between neighbouring periods, as the metric is, and is not annualised.

    Args:
        level: 0.95 takes the 5% quantile.

    Raises:
        InputError: if the level is below 0.5, or not below 1.
    """

    takes_padding = True
    reads = Reads.RETURNS | Reads.COSTS
    has_many_peaks = True  # one for each choice of the periods that lie beyond the quantile

    @property
    def frontier_risk(self) -> "VaR":
        return self

    @property
    def risk_name(self) -> str:
        return f"VaR at {100 * self.level:g}%"

    def tail(self, periods: Tensor) -> Tensor:
        """The quantile's place among the sorted returns, counted from 0."""
        return super().tail(periods - 1)

    def value(self, portfolios: Portfolios) -> Tensor:
        return self._quantile(portfolios.returns, portfolios)

    def smoothed(self, portfolios: Portfolios, step: Tensor) -> tuple[Tensor, Tensor]:
        """Kernel-smoothed gradient of the quantile.

        The quantile's own gradient sees one period. An Epanechnikov kernel also weighs the
        periods whose returns are near enough to become the quantile within the step.
        """
        returns = portfolios.returns.detach()
        quantile = self._quantile(returns, portfolios)
        bandwidth = BANDWIDTH * step * portfolios.spread[..., None]
        kernel = (1 - ((returns - quantile[..., None]) / bandwidth).square()).relu()
        if portfolios.scenarios.frequencies is not None:
            kernel = portfolios.scenarios.counted(kernel)
        return quantile, (portfolios.returns * kernel).sum(2)

    def _quantile(self, returns: Tensor, portfolios: Portfolios) -> Tensor:
        assert portfolios.tail is not None
        place = portfolios.tail[:, None]
        if (
            portfolios.scenarios.frequencies is not None
        ):  # interpolating is averaging over one place
            return -sum_between(-returns, place, place + 1, portfolios.scenarios)
        below = place.long()[..., None].expand(-1, returns.shape[1], 1)
        lowest = -largest_losses(-returns, 1 - self.level, portfolios.scenarios)
        low, high = lowest.gather(2, torch.cat([below, below + 1], 2)).unbind(2)
        return low + place.frac() * (high - low)


class ValueAtRisk(VaR):
    def __repr__(self) -> str:
        return "'var'"
