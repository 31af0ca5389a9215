"""Caps on a volatility: that of the portfolio, or of its difference from a benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchswarm.problem.batched import Batched
from torchswarm.runtime.products import matvec


@dataclass(frozen=True)
class ActiveVariance(Batched):
    """The variance of a portfolio's return less a benchmark's: w.cov.w - 2 shared.w + own."""

    cov: Tensor  # [M, n, n]
    shared: Tensor  # [M, n], each coordinate's covariance with the benchmark
    own: Tensor  # [M], the benchmark's variance

    @classmethod
    def of_portfolio(cls, cov: Tensor) -> Self:
        return cls(cov, torch.zeros_like(cov[:, 0]), torch.zeros_like(cov[:, 0, 0]))


@dataclass(frozen=True)
class Quadratics(Batched):
    """Q limits x.A.x - 2 b.x + c <= 1. Each is a variance over the square of its cap."""

    A: Tensor  # [M, Q, n, n]
    b: Tensor  # [M, Q, n]
    c: Tensor  # [M, Q]
    caps: Tensor  # [M, Q], on the volatilities

    @classmethod
    def of(cls, limits: Sequence[tuple[ActiveVariance, Tensor]]) -> Self:
        """From each variance with the cap [M] on its square root."""
        caps = torch.stack([cap for _, cap in limits], 1)
        scale = caps.square()
        return cls(
            A=torch.stack([each.cov for each, _ in limits], 1) / scale[..., None, None],
            b=torch.stack([each.shared for each, _ in limits], 1) / scale[..., None],
            c=torch.stack([each.own for each, _ in limits], 1) / scale,
            caps=caps,
        )

    def levels(self, weights: Tensor) -> Tensor:
        """The left sides [M, Q, X] at weights [M, n, X]."""
        weights = weights[:, None]
        return ((self.A @ weights - 2 * self.b[..., None]) * weights).sum(2) + self.c[..., None]

    def tangents(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Half of each gradient [M, Q, n] at `point` [M, n], and the levels [M, Q] there."""
        slopes = matvec(self.A.flatten(1, 2), point).view_as(self.b) - self.b
        return slopes, ((slopes - self.b) * point[:, None]).sum(2) + self.c

    def violation(self, weights: Tensor) -> Tensor:
        """The most [M, X] by which a volatility is over its cap."""
        return ((self.levels(weights).relu().sqrt() - 1) * self.caps[..., None]).amax(1)
