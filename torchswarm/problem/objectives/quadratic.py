"""Objectives that the mean and the covariance alone decide. They are convex problems."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor, inf, nan

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.scaling import largest_multiple
from torchswarm.runtime.products import matvec
from torchswarm.runtime.transfers import sent

VARIANCE_FLOOR = 1e-10  # of the average asset's; keeps the square root away from rounding noise


class Scales(NamedTuple):
    """Each [M]: q is `on_mean` x mean, P is `on_cov` x cov, and the value is `unit` x score."""

    on_mean: Tensor
    on_cov: Tensor
    unit: Tensor


class Terms(NamedTuple):
    """What takes the place of the `mean` [M, n] and `cov`, and any `constant` [M] on the mean."""

    mean: Tensor
    cov: Tensor
    constant: Tensor | None = None


class QuadraticObjective(Objective):
    """The score is q.w / sqrt(w.P.w) if `is_ratio`, and otherwise q.w - w.P.w / 2.

    The `l2` penalty is a part of P. In a ratio it is so added to the variance.

    Attributes:
        is_ratio: which of the two it is.
    """

    is_convex = True
    is_ratio = False

    @abstractmethod
    def scales(self, mean: Tensor, variance: Tensor, *numbers: Tensor | float) -> Scales:
        """Scales that keep scores near 1, given a typical asset's `mean` and `variance` [M]."""

    def terms(self, batch: Batch) -> Terms:
        return Terms(batch.mean, batch.cov)

    def on_costs(self, batch: Batch, scales: Scales) -> Tensor:
        """What [M] multiplies costs. They come off the mean."""
        return scales.on_mean

    def fitness(self, batch: Batch) -> "QuadraticFitness":
        mean, cov, constant = self.terms(batch)
        variance = cov.diagonal(dim1=1, dim2=2).contiguous().sum(1) / batch.size
        variance = variance.where(variance > 0, 1)
        largest = mean.abs().amax(1)
        largest = largest.where(largest > 0, variance.sqrt())
        scales = self.scales(largest, variance, *self.numbers_in(batch))
        on_mean, on_cov, unit = scales
        P = cov * on_cov[:, None, None]
        q = mean * on_mean[:, None]
        if batch.l2 is not None:
            penalty = batch.l2 * (on_cov if self.is_ratio else 2 / unit.abs())
            P.diagonal(0, 1, 2).add_(penalty[:, None] * batch.squares())

        region = batch.region
        offset = None if constant is None else constant * on_mean
        cost = None if region.cost is None else region.cost * self.on_costs(batch, scales)[:, None]
        if region.fixed_cost is not None:
            paid = region.fixed_cost * self.on_costs(batch, scales)
            offset = -paid if offset is None else offset - paid
        if offset is not None and region.fully_invested:
            # The weights sum to 1, so the constant can be spread over them.
            q = q + offset[:, None] * (batch.sizes > 0)
            offset = None
        return QuadraticFitness(batch, self, unit, P, q, cost, offset)


@dataclass(frozen=True)
class QuadraticFitness(Fitness):
    objective: QuadraticObjective
    P: Tensor  # [M, n, n]
    q: Tensor  # [M, n]
    cost: Tensor | None  # [M, J], by segment, taken off q.w
    offset: Tensor | None  # [M], added to it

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

    def at_full_size(self, weights: Tensor) -> Tensor:
        """A ratio ignores scale, unless there are holdings that it costs to leave."""
        if not self.is_ratio or self.batch.region.fully_invested:
            return weights
        largest = largest_multiple(self.batch.region.to(weights.device), weights.mT).mT
        if self.offset is None:
            return largest
        return largest.where(sent(self.offset == 0, weights.device)[:, None, None], weights)

    @cached_property
    def _stacked(self) -> Tensor:
        """P with q as a last row, so that one product gives both terms."""
        return torch.cat([self.P, self.q[:, None]], 1)

    def _combined(self, mean: Tensor, variance: Tensor) -> Tensor:
        if self.offset is not None:
            mean = mean + self.offset[:, None]
        if self.is_ratio:
            return mean / variance.clamp(min=VARIANCE_FLOOR).sqrt()
        return mean - variance / 2
