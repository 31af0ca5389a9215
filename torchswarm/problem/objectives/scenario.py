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
    returns: Tensor  # [M, X, T], net of costs

    @property
    def weights(self) -> Tensor:
        """[M, X, N], by asset."""
        return self.batch.asset_weights(self.coordinate_weights.mT)

    @property
    def periods_per_year(self) -> Tensor:
        """[M, 1]"""
        return self.batch.periods_per_year[:, None]


class ScenarioObjective(Objective):
    """Swarms search these, and gradient ascent finishes them."""

    needs_returns = True

    @abstractmethod
    def value(self, portfolios: Portfolios) -> Tensor:
        """The objective's values [M, X], in their natural sign."""

    def smoothed(self, portfolios: Portfolios, step: float) -> tuple[Tensor, Tensor]:
        """`value`, and a stand-in [M, X] with a more useful gradient for a step of that length."""
        value = self.value(portfolios)
        return value, value

    def fitness(self, batch: Batch) -> "ScenarioFitness":
        sign = torch.full_like(batch.mean[:, 0], 1.0 if self.maximises else -1.0)
        return ScenarioFitness(batch, self, sign)


@dataclass(frozen=True)
class ScenarioFitness(Fitness):
    objective: ScenarioObjective

    @property
    def numbers_per_portfolio(self) -> int:
        returns = self.batch.returns
        return max(self.batch.members.shape[1], 0 if returns is None else returns.shape[1])

    def score(self, weights: Tensor) -> Tensor:
        return self._as_score(self.objective.value(self._portfolios(weights)))

    def final_score(self, weights: Tensor) -> Tensor:
        score = self.score(weights.mT)
        return score.where(score < torch.finfo(score.dtype).max, inf)

    def smoothed(self, weights: Tensor, step: float) -> tuple[Tensor, Tensor]:
        value, stand_in = self.objective.smoothed(self._portfolios(weights), step)
        score = self._as_score(value)
        return score, score if stand_in is value else self._as_score(stand_in)

    def _portfolios(self, weights: Tensor) -> Portfolios:
        batch = self.batch
        if batch.returns is None:
            return Portfolios(batch, weights, weights.new_empty(len(weights), weights.shape[2], 0))
        returns = weights.mT @ batch.returns.mT
        if batch.region.cost is not None:  # it is annual, and is spread over a year's periods
            cost = (batch.region.cost[:, None] @ batch.region.segments.cut(weights))[:, 0]
            returns = returns - (cost / batch.periods_per_year[:, None])[..., None]
        return Portfolios(batch, weights, returns)

    def _as_score(self, value: Tensor) -> Tensor:
        # A named ratio is infinite when nothing is ever lost. A user's infinity is a fault.
        infinity = -inf if self.objective.is_users else torch.finfo(value.dtype).max
        return (value * self.unit[:, None]).nan_to_num(-inf, infinity, -inf)
