"""Objectives that the mean and the covariance alone decide. They are convex problems."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor, inf, nan

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.runtime.products import matvec

VARIANCE_FLOOR = 1e-10  # of the average asset's; keeps the square root away from rounding noise


class Scales(NamedTuple):
    """Each [M]: q is `on_mean` x mean, P is `on_cov` x cov, and the value is `unit` x score."""

    on_mean: Tensor
    on_cov: Tensor
    unit: Tensor


class QuadraticObjective(Objective):
    """The score is q.w / sqrt(w.P.w) if `is_ratio`, and otherwise q.w - w.P.w / 2.

    Attributes:
        is_ratio: which of the two it is.
        is_homogeneous: whether it ranks two portfolios alike when both are scaled by one factor.
    """

    is_convex = True
    is_ratio = False
    is_homogeneous = False

    @abstractmethod
    def scales(self, mean: Tensor, variance: Tensor, *numbers: Tensor | float) -> Scales:
        """Scales that keep scores near 1, given a typical asset's `mean` and `variance` [M]."""

    def fitness(self, batch: Batch) -> "QuadraticFitness":
        variance = batch.cov.diagonal(dim1=1, dim2=2).contiguous().sum(1) / batch.size
        variance = variance.where(variance > 0, 1)
        mean = batch.mean.abs().amax(1)
        mean = mean.where(mean > 0, variance.sqrt())
        on_mean, on_cov, unit = self.scales(mean, variance, *self.numbers_in(batch))
        cost = batch.region.cost
        return QuadraticFitness(
            batch=batch,
            objective=self,
            unit=unit,
            P=batch.cov * on_cov[:, None, None],
            q=batch.mean * on_mean[:, None],
            cost=None if cost is None else cost * on_mean[:, None],
        )


@dataclass(frozen=True)
class QuadraticFitness(Fitness):
    objective: QuadraticObjective
    P: Tensor  # [M, n, n]
    q: Tensor  # [M, n]
    cost: Tensor | None  # [M, J], by segment, taken off q.w

    @property
    def convex_form(self) -> Self:
        return self

    @property
    def is_ratio(self) -> bool:
        return self.objective.is_ratio

    @property
    def numbers_per_portfolio(self) -> int:
        width = self.batch.width
        return 4 * width if self.P.device.type == "cpu" else width**2  # as `matvec` works

    def score(self, weights: Tensor) -> Tensor:
        products = self._stacked @ weights
        variance = products[:, :-1].mul_(weights).sum(1)
        mean = products[:, -1]
        if self.cost is not None:
            mean = mean - (self.cost[:, None] @ self.batch.region.segments.cut(weights))[:, 0]
        return self._combined(mean, variance).nan_to_num(-inf, None, -inf)

    def final_score(self, weights: Tensor) -> Tensor:
        """Alike in any batch. A ratio whose variance is only rounding is NaN."""
        weights = weights.contiguous()
        variance = (matvec(self.P, weights) * weights).sum(2)
        mean = (self.q[:, None] * weights).sum(2)
        if self.cost is not None:
            segments = self.batch.region.segments.cut(weights.mT).mT.contiguous()
            mean = mean - (self.cost[:, None] * segments).sum(2)
        score = self._combined(mean, variance)
        return score.where(variance > VARIANCE_FLOOR, nan) if self.is_ratio else score

    @cached_property
    def _stacked(self) -> Tensor:
        """P with q as a last row, so that one product gives both terms."""
        return torch.cat([self.P, self.q[:, None]], 1)

    def _combined(self, mean: Tensor, variance: Tensor) -> Tensor:
        if self.is_ratio:
            return mean / variance.clamp(min=VARIANCE_FLOOR).sqrt()
        return mean - variance / 2
