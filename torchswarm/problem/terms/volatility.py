"""The volatility of a portfolio, or of its difference from a benchmark: the tracking error."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchswarm.problem.covariance import Covariance, DenseCovariance
from torchswarm.problem.terms.base import Minorant, Risk, RiskCap
from torchswarm.problem.terms.scenarios import Scenarios

_TINY = 1e-12  # keeps a divisor from zero


@dataclass(frozen=True)
class Volatility(Risk):
    """The square root of w.cov.w - 2 shared.w + own."""

    cov: Covariance
    shared: Tensor  # [M, n], each coordinate's covariance with the benchmark
    own: Tensor  # [M], the benchmark's variance

    @classmethod
    def of_portfolio(cls, cov: Covariance) -> Self:
        nothing = torch.zeros_like(cov.diagonal())
        return cls(cov, nothing, nothing[:, 0])

    def level(self, weights: Tensor, scenarios: Scenarios | None = None) -> Tensor:
        return self.variance(weights).relu().sqrt()

    def variance(self, weights: Tensor) -> Tensor:
        """[M, X], of weights [M, n, X]."""
        return ((self.cov @ weights - 2 * self.shared[..., None]) * weights).sum(1) + self.own[
            :, None
        ]

    def typical(self) -> Tensor:
        """About half [M] of a single coordinate's, as in a diversified portfolio. It is never 0."""
        typical = self.cov.diagonal().mean(1).sqrt() / 2
        return typical.where(typical > 0, 1)

    def root(self) -> Tensor:
        """F [M, X, n + 1], such that the volatility is the length of F (w, 1)."""
        return DenseCovariance(self.cov.dense()).bordered(-self.shared, self.own).root()

    def tangent(self, weights: Tensor) -> tuple[Minorant, Tensor]:
        """At weights [M, n], and the volatility [M] there."""
        slope = self.cov.times(weights) - self.shared
        constant = self.own - (self.shared * weights).sum(1)
        level = ((slope * weights).sum(1) + constant).relu().sqrt()
        divisor = level.where(level > _TINY, torch.inf)
        return Minorant(slope / divisor[:, None], constant / divisor), level


@dataclass(frozen=True)
class VolatilityCap(RiskCap):
    risk: Volatility

    def share_within(self, anchor: Tensor, offsets: Tensor, scenarios: Scenarios | None) -> Tensor:
        """Exact, as the variance is quadratic in the share s: curve s^2 + 2 slope s + level."""
        risk = self.risk
        cap = self.cap[:, None].square()
        curve = ((risk.cov @ offsets) * offsets).sum(1) / cap
        slope = ((risk.cov @ anchor - risk.shared[..., None]) * offsets).sum(1) / cap
        room = (1 - risk.variance(anchor) / cap).clamp(min=_TINY)
        overshoot = (slope + (slope.square() + curve * room).clamp(min=_TINY**2).sqrt()) / room
        return 1 / overshoot.clamp(min=1)
