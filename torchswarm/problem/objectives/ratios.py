"""Reward over a measure of losses, and those measures. Each is the metric that reports give."""

from torch import Tensor

from torchswarm import measures
from torchswarm.problem.objectives.drawdowns import MaxDrawdown
from torchswarm.problem.objectives.mean_variance import Variance
from torchswarm.problem.objectives.scenario import Portfolios, ScenarioObjective
from torchswarm.problem.reads import Reads


class _OnLosses(ScenarioObjective):
    """Periods of padding earn nothing and lose nothing, so they only change the clock."""

    takes_padding = True
    reads = Reads.RETURNS | Reads.COSTS | Reads.CLOCK

    def __repr__(self) -> str:
        return repr(type(self).__name__.lower())


class _Ratio(_OnLosses):
    @property
    def fallback(self) -> Variance:
        """Without a gain, the ratio improves as risk rises, so the least risk is taken instead."""
        return Variance()


class Sortino(_Ratio):
    is_convex = True
    is_homogeneous = True

    def value(self, portfolios: Portfolios) -> Tensor:
        return measures.sortino(portfolios.returns, portfolios.padded_periods_per_year)

    @property
    def risk(self) -> "DownsideDeviation":
        return DownsideDeviation()


class Omega(_Ratio):
    is_convex = True
    is_homogeneous = True
    break_even = 1.0
    reads = Reads.RETURNS | Reads.COSTS

    def value(self, portfolios: Portfolios) -> Tensor:
        return measures.omega(portfolios.returns)

    @property
    def risk(self) -> "ExpectedLoss":
        return ExpectedLoss()


class Calmar(_Ratio):
    def value(self, portfolios: Portfolios) -> Tensor:
        return measures.calmar(portfolios.returns, portfolios.padded_periods_per_year)

    @property
    def risk(self) -> MaxDrawdown:
        return MaxDrawdown()


class DownsideDeviation(_OnLosses):
    """The annualised root mean square of the losses, which Sortino divides by."""

    risk_name = "downside deviation"
    maximises = False
    is_convex = True

    def value(self, portfolios: Portfolios) -> Tensor:
        squares = portfolios.returns.clamp(max=0).square().mean(2)
        return (squares * portfolios.padded_periods_per_year).sqrt()


class ExpectedLoss(_OnLosses):
    """The mean loss of a period, which Omega divides by."""

    risk_name = "expected loss"
    maximises = False
    is_convex = True

    def value(self, portfolios: Portfolios) -> Tensor:
        return -portfolios.returns.clamp(max=0).sum(2) / portfolios.batch.count_periods()[:, None]
