"""What it costs a year to trade to a portfolio and to borrow its shorts."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.batched import Batched
from torchswarm.problem.reductions.segments import Segments


@dataclass(frozen=True)
class LinearCosts(Batched):
    """They are piecewise linear in the weights, and so linear in the `segments`."""

    segments: Segments
    slope: Tensor  # [M, J]
    at_zero: Tensor | None  # [M], what it costs to sell all that is held

    def paid(self, weights: Tensor) -> Tensor:
        """[M, X], for weights [M, n, X]."""
        paid = (self.slope[:, None] @ self.segments.cut(weights))[:, 0]
        return paid if self.at_zero is None else paid + self.at_zero[:, None]
