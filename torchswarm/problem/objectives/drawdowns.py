"""Objectives on falls from a peak. A drawdown is a positive fraction, so they are minimised."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm import measures
from torchswarm.problem.objectives.scenario import Portfolios, ScenarioObjective
from torchswarm.problem.objectives.tails import AtLevel
from torchswarm.problem.reads import Reads


class MaxDrawdown(ScenarioObjective):
    maximises = False
    reads = Reads.RETURNS | Reads.COSTS
    is_convex = True  # in logs
    risk_name = "maximum drawdown"
    takes_padding = True

    def value(self, portfolios: Portfolios) -> Tensor:
        return measures.max_drawdown(portfolios.returns)

    @property
    def risk(self) -> "MaxDrawdown":
        return self

    def __repr__(self) -> str:
        return "'drawdown'"


@dataclass(frozen=True)
class CDaR(AtLevel):
    """Conditional drawdown at risk: the mean of the deepest drawdowns, as a positive fraction.

    Returns are summed and not compounded, as in Chekhlov, Uryasev and Zabarankin (2005). The start
    counts as a peak, and the last period by its fraction.

    Args:
        level: 0.95 takes the 5% of the periods that are deepest below their peaks.

    Raises:
        InputError: if the level is below 0.5, or not below 1.
    """

    maximises = False
    is_convex = True

    def value(self, portfolios: Portfolios) -> Tensor:
        level = portfolios.returns.cumsum(2)
        return -self.tail_mean(level - level.cummax(2).values.clamp(min=0), portfolios)

    @property
    def risk(self) -> "CDaR":
        return self
