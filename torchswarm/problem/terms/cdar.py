"""Conditional drawdown at risk."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.terms.envelopes import TailMean
from torchswarm.problem.terms.losses import Losses
from torchswarm.problem.terms.measure import AtLevel, Measure


@dataclass(frozen=True)
class CDaR(AtLevel, Measure):
    """Conditional drawdown at risk: the mean of the deepest drawdowns, as a positive fraction.

    Returns are summed and not compounded, as in Chekhlov, Uryasev and Zabarankin (2005). The start
    counts as a peak, and the last period by its fraction.

    Args:
        level: 0.95 takes the 5% of the periods that are deepest below their peaks.

    Raises:
        InputError: if the level is below 0.5, or not below 1.
    """

    losses = Losses.DRAWDOWNS

    def envelope(self, periods: Tensor) -> TailMean:
        return TailMean(self.tail(periods), 1 - self.level)
