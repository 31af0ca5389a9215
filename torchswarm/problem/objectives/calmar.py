"""The Calmar ratio: the annual return over the maximum drawdown."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm import measures
from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.mean_variance import Variance
from torchswarm.problem.objectives.risk import LeastRisk, RiskRatio
from torchswarm.problem.objectives.scenario import ScenarioFitness, ScenarioObjective
from torchswarm.problem.portfolios import Portfolios
from torchswarm.problem.reads import Reads
from torchswarm.problem.terms.drawdown import MaxDrawdown

SOFTNESS = 3  # standard deviations of the returns, per unit of a step's length
_RUIN = -1 + 1e-12


class Calmar(ScenarioObjective):
    """On the window's own returns the reward is compounded, as in the metric."""

    is_ratio = True
    gaining = "return is positive"
    takes_padding = True
    needs_order = True
    rewards_mean = True
    reads = Reads.RETURNS | Reads.COSTS | Reads.MEAN | Reads.CLOCK

    @property
    def fallback(self) -> Variance:
        return Variance()

    @property
    def frontier_risk(self) -> LeastRisk:
        return LeastRisk(MaxDrawdown())

    def value(self, portfolios: Portfolios) -> Tensor:
        return measures.calmar(portfolios.returns, _clock(portfolios))

    def smoothed(self, portfolios: Portfolios, step: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the deepest fall is that of a soft maximum over all peaks and troughs.

        Its own sees one fall, and at the optimum several are equally deep.
        """
        returns = portfolios.returns
        width = (SOFTNESS * step * portfolios.spread[..., None]).clamp(min=1e-150)
        level = pad(returns.clamp(min=_RUIN).log1p().cumsum(2), (1, 0)) / width
        soft = width[..., 0] * (level.logcumsumexp(2) - level).logsumexp(2)
        deepest = measures.max_drawdown(returns.detach())
        depth = deepest + (1 - deepest) * (soft - soft.detach())
        ratio = measures.annual_return(returns, _clock(portfolios)) / depth
        return self.value(portfolios), ratio

    def fitness(self, batch: Batch) -> ScenarioFitness:
        is_compounded = not batch.is_forecast and batch.box is None and batch.doubt is None
        return super().fitness(batch) if is_compounded else _OnForecasts().fitness(batch)

    def __repr__(self) -> str:
        return "'calmar'"


def _clock(portfolios: Portfolios) -> Tensor:
    """Periods of padding earn nothing and lose nothing, so they only change the periods a year."""
    stretch = portfolios.returns.shape[2] / portfolios.scenarios.count[:, None]
    return portfolios.periods_per_year * stretch


class _OnForecasts(RiskRatio):
    @property
    def risk(self) -> MaxDrawdown:
        return MaxDrawdown()

    def hurdle(self, batch: Batch) -> Tensor:
        return torch.zeros_like(batch.periods_per_year)
