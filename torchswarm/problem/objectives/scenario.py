"""Objectives on scenarios: the window's own returns, with the weights restored each period."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, inf

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.base import Fitness, Objective


@dataclass(frozen=True)
class Portfolios:
    """X portfolios in each of M problems, as an objective sees them."""

    batch: Batch
    coordinate_weights: Tensor  # [M, n, X]
    returns: Tensor  # [M, X, T], net of costs, and 0 in periods of padding
    tail: Tensor | None = None  # [M], from the objective's own `tail`

    @property
    def weights(self) -> Tensor:
        """[M, X, N], by asset."""
        return self.batch.asset_weights(self.coordinate_weights.mT)

    @property
    def periods_per_year(self) -> Tensor:
        """[M, 1]"""
        return self.batch.periods_per_year[:, None]

    @property
    def padded_periods_per_year(self) -> Tensor:
        """[M, 1]: the clock on which all T periods take as long as the real ones do."""
        return (
            self.periods_per_year
            * (self.returns.shape[2] / self.batch.count_periods().to(self.returns))[:, None]
        )

    def padded(self, values: Tensor, padding: float) -> Tensor:
        """`values` [M, X, T], with `padding` in the periods that are not real."""
        return self.batch.padded(values, padding)

    @property
    def mean(self) -> Tensor:
        """[M, 1, N]: expected returns over the rate. Each member of a cluster has the cluster's."""
        return self._by_asset(self.batch.mean[:, None])

    @property
    def cov(self) -> Tensor:
        """[M, N, N], likewise."""
        return self._by_asset(self._by_asset(self.batch.cov).mT)

    @property
    def benchmark(self) -> Tensor:
        """[M, 1, T]"""
        assert self.batch.series is not None
        return self.batch.series[:, None, :, 1]

    @property
    def holdings(self) -> Tensor:
        """[M, 1, N]"""
        assert self.batch.holdings is not None
        return self.batch.holdings[:, None]

    def _by_asset(self, values: Tensor) -> Tensor:
        return self.batch.asset_weights(values * self.batch.sizes[:, None])


class ScenarioObjective(Objective):
    """Swarms search these, and gradient ascent finishes those that have no exact method."""

    needs_returns = True

    @abstractmethod
    def value(self, portfolios: Portfolios) -> Tensor:
        """The objective's values [M, X], in their natural sign."""

    def tail(self, periods: Tensor) -> Tensor | None:
        """How many [M] of the `periods` it looks at, if only the worst."""
        return None

    def smoothed(self, portfolios: Portfolios, step: float) -> tuple[Tensor, Tensor]:
        """`value`, and a stand-in [M, X] with a more useful gradient for a step of that length."""
        value = self.value(portfolios)
        return value, value

    def fitness(self, batch: Batch) -> "ScenarioFitness":
        sign = torch.full_like(batch.mean[:, 0], 1.0 if self.maximises else -1.0)
        return ScenarioFitness(batch, self, sign, self.tail(batch.count_periods().to(sign)))


@dataclass(frozen=True)
class ScenarioFitness(Fitness):
    objective: ScenarioObjective
    tail: Tensor | None

    @property
    def is_linear(self) -> bool:
        """Whether it has no quadratic limit or penalty, which linear programmes can't take."""
        return self.batch.l2 is None and self.batch.region.quadratics is None

    @property
    def is_exact(self) -> bool:
        return self.objective.is_convex and self.is_linear

    def gains_nothing(self, weights: Tensor, score: Tensor) -> Tensor:
        return super().gains_nothing(weights, score + self._penalty(weights.mT))

    @property
    def numbers_per_portfolio(self) -> int:
        returns = self.batch.returns
        return max(self.batch.members.shape[1], 0 if returns is None else returns.shape[1])

    def score(self, weights: Tensor) -> Tensor:
        return self._as_score(self.objective.value(self._portfolios(weights)), weights)

    def final_score(self, weights: Tensor) -> Tensor:
        score = self.score(weights.mT)
        return score.where(score < torch.finfo(score.dtype).max, inf)

    def smoothed(self, weights: Tensor, step: float) -> tuple[Tensor, Tensor]:
        value, stand_in = self.objective.smoothed(self._portfolios(weights), step)
        score = self._as_score(value, weights)
        return score, score if stand_in is value else self._as_score(stand_in, weights)

    def _portfolios(self, weights: Tensor) -> Portfolios:
        batch = self.batch
        if batch.returns is None:
            return Portfolios(batch, weights, weights.new_empty(len(weights), weights.shape[2], 0))
        returns = weights.mT @ batch.returns.mT
        region = batch.region
        if batch.series is not None and not region.fully_invested:
            returns = returns + (1 - weights.sum(1))[..., None] * batch.series[:, None, :, 0]
        if region.cost is not None:  # it is annual, and is spread over a year's periods
            cost = (region.cost[:, None] @ region.segments.cut(weights))[:, 0]
            if region.fixed_cost is not None:
                cost = cost + region.fixed_cost[:, None]
            returns = returns - (cost / batch.periods_per_year[:, None])[..., None]
            returns = batch.padded(returns, 0)
        return Portfolios(batch, weights, returns, self.tail)

    def _penalty(self, weights: Tensor) -> Tensor | float:
        if (l2 := self.batch.l2) is None:
            return 0.0
        return l2[:, None] * (self.batch.squares()[..., None] * weights.square()).sum(1)

    def _as_score(self, value: Tensor, weights: Tensor) -> Tensor:
        score = value * self.unit[:, None] - self._penalty(weights)
        # A named ratio is infinite when nothing is ever lost. A user's infinity is a fault.
        infinity = -inf if self.objective.is_users else torch.finfo(value.dtype).max
        return score.nan_to_num(-inf, infinity, -inf)
