"""Conditional value at risk, which is also called the expected shortfall."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.terms.envelopes import TailMean
from torchswarm.problem.terms.losses import Losses
from torchswarm.problem.terms.measure import AtLevel, Measure


@dataclass(frozen=True)
class CVaR(AtLevel, Measure):
    """Conditional value at risk: the mean of the worst periods. It is not annualised.

    As the objective, its value is a return, so a loss is negative. In a `Ratio`, a `Utility` or
    `max_risk`, a loss is positive. The last period counts by its fraction, as in Rockafellar and
    Uryasev (2000).

    Args:
        level: 0.95 takes the worst 5% of the periods.

    Raises:
        InputError: if the level is below 0.5, or not below 1.

    Example:
        >>> best = ts.optimize(ts.synthetic_market(), ts.Strategy(objective=ts.CVaR(0.99)))
        >>> best.value < 0, best.gap < 1e-8
        (True, True)
    """

    losses = Losses.RETURNS
    maximises = True

    def envelope(self, periods: Tensor) -> TailMean:
        return TailMean(self.tail(periods), 1 - self.level)


class ExpectedShortfall(CVaR):
    """The reported metric: the mean of the whole periods that rank at or below the quantile."""

    risk_name = "CVaR at 95%"

    def tail(self, periods: Tensor) -> Tensor:
        return super().tail(periods - 1).floor() + 1

    def __repr__(self) -> str:
        return "'cvar'"
