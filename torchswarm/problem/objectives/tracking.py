"""Tracking error: the volatility of the difference from the benchmark."""

from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.quadratic import Moments, QuadraticObjective, Scales
from torchswarm.problem.reads import Reads


class Tracking(QuadraticObjective):
    """Its square is minimised."""

    maximises = False
    reads = Reads.RETURNS
    takes_costs = False
    needs_benchmark = True

    def terms(self, batch: Batch) -> Moments:
        assert batch.tracking is not None
        return Moments(batch.tracking.shared, batch.tracking.cov, -batch.tracking.own / 2)

    def scales(self, mean: Tensor, variance: Tensor, *numbers: Tensor | float) -> Scales:
        return Scales(1 / variance, 1 / variance, -2 * variance)

    def reported(self, value: Tensor) -> Tensor:
        return value.relu().sqrt()

    def __repr__(self) -> str:
        return "'tracking'"
