"""The portfolio that is cheapest to reach, for when trading can't pay or isn't allowed."""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.quadratic import QuadraticObjective, Scales
from torchswarm.problem.terms.costs import TradingCosts

# Costs are piecewise linear, so a variance this much flatter only chooses among equal costs.
_TIE_BREAK = 1e-4


class LeastCost(QuadraticObjective):
    """Minimise costs, and then the variance. Its value means nothing."""

    maximises = False

    def scales(self, mean: Tensor, variance: Tensor, *numbers: Tensor | float) -> Scales:
        return Scales(torch.zeros_like(mean), _TIE_BREAK / variance, -2 * variance / _TIE_BREAK)

    def on_costs(self, batch: Batch, scales: Scales) -> Tensor:
        costs = self.costs(batch)
        assert costs is not None
        steepest = costs.slope.abs().amax(1) if costs.steepest is None else costs.steepest
        if costs.trades is not None:
            steepest = steepest + costs.trades.impact.amax(1)
        return 1 / steepest.where(steepest > 0, 1)


class LeastTurnover(LeastCost):
    """The last limit must be one on turnover. Its row takes the place of the costs."""

    def costs(self, batch: Batch) -> TradingCosts:
        return TradingCosts(batch.region.segments, batch.region.rows[:, -1], None)
