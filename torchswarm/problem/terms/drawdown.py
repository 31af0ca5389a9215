"""The maximum drawdown of compounded wealth, as reports give it."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.terms.envelopes import Largest
from torchswarm.problem.terms.losses import Losses
from torchswarm.problem.terms.measure import Measure


@dataclass(frozen=True)
class MaxDrawdown(Measure):
    losses = Losses.LOG_DRAWDOWNS
    risk_name = "maximum drawdown"

    def envelope(self, periods: Tensor) -> Largest:
        return Largest.of(periods)

    def __repr__(self) -> str:
        return "'drawdown'"
