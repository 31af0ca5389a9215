"""Weights in inverse proportion to volatility."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.solvers.rules.base import Rule, variances


@dataclass(frozen=True)
class InverseVolatility(Rule):
    """Each weight is in proportion to 1 over its volatility, from the strategy's covariance.

    Example:
        >>> rule = ts.InverseVolatility()
        >>> ts.solve([0, 0], [[0.01, 0], [0, 0.09]], solver=rule).weights.round(decimals=6)
        tensor([[[0.7500, 0.2500]]], dtype=torch.float64)
    """

    def weights(self, batch: Batch) -> Tensor:
        return self.invested(1 / variances(batch).sqrt(), batch)
