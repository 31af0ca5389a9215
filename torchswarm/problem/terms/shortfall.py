"""Lower partial moments: how far the returns fall short of a threshold."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.terms.envelopes import MeanLoss, RootMeanSquare
from torchswarm.problem.terms.losses import Losses
from torchswarm.problem.terms.measure import Measure


@dataclass(frozen=True)
class ExpectedLoss(Measure):
    """The first, which Omega divides by."""

    threshold: float = 0.0

    losses = Losses.RETURNS
    risk_name = "expected loss"

    def envelope(self, periods: Tensor) -> MeanLoss:
        return MeanLoss(periods)


@dataclass(frozen=True)
class DownsideDeviation(Measure):
    """The square root of the second, which Sortino divides by."""

    threshold: float = 0.0

    losses = Losses.RETURNS
    risk_name = "downside deviation"

    def envelope(self, periods: Tensor) -> RootMeanSquare:
        return RootMeanSquare(periods)
