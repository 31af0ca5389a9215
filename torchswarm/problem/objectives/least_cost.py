"""The portfolio that is cheapest to reach, for when trading can't pay or isn't allowed."""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.quadratic import QuadraticObjective, Scales

# Costs are piecewise linear, so a variance this much flatter only chooses among equal costs.
_TIE_BREAK = 1e-4


class LeastCost(QuadraticObjective):
    """Minimise costs, and then the variance. Its value means nothing."""

    maximises = False

    def scales(self, mean: Tensor, variance: Tensor, *numbers: Tensor | float) -> Scales:
        return Scales(torch.zeros_like(mean), _TIE_BREAK / variance, -2 * variance / _TIE_BREAK)

    def on_costs(self, batch: Batch, scales: Scales) -> Tensor:
        assert batch.costs is not None
        steepest = batch.costs.slope.abs().amax(1)
        return 1 / steepest.where(steepest > 0, 1)
