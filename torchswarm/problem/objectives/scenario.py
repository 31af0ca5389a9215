"""Objectives on scenarios: the window's own returns, with the weights restored each period."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, inf, nan

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.portfolios import Portfolios
from torchswarm.problem.program import Program
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.problem.terms.measure import Measure, ScenarioRisk


class ScenarioObjective(Objective):
    """Swarms search these, and gradient ascent finishes those that have no exact method.

    Attributes:
        adds_l2_to_risk: whether its `value` allows for that penalty, which is else taken off it.
    """

    needs_returns = True
    adds_l2_to_risk = False

    @abstractmethod
    def value(self, portfolios: Portfolios) -> Tensor:
        """The objective's values [M, X], in their natural sign."""

    @property
    def risk(self) -> Measure | None:
        """The measure that it weighs, which `Portfolios.risk` then has."""
        return None

    def tail(self, periods: Tensor) -> Tensor | None:
        """How many [M] of the `periods` it looks at, if only the worst."""
        return None

    def smoothed(self, portfolios: Portfolios, step: Tensor) -> tuple[Tensor, Tensor]:
        """`value`, and a stand-in [M, X] with a more useful gradient for a step of that length."""
        value = self.value(portfolios)
        return value, value

    def program(self, fitness: "ScenarioFitness") -> Program:
        """Unless it is convex, the limits alone."""
        return Program.over(fitness.batch)

    def fitness(self, batch: Batch) -> "ScenarioFitness":
        sign = torch.full_like(batch.periods_per_year, 1.0 if self.maximises else -1.0)
        if (scenarios := batch.scenarios) is None:  # a user's function of the weights alone
            return ScenarioFitness(batch, self, sign, None, None)
        risk = None if self.risk is None else self.risk.on(scenarios)
        return ScenarioFitness(batch, self, sign, self.tail(scenarios.count), risk)


@dataclass(frozen=True)
class ScenarioFitness(Fitness):
    objective: ScenarioObjective
    tail: Tensor | None
    risk: ScenarioRisk | None

    def program(self) -> Program:
        return self.objective.program(self)

    @property
    def typical_score(self) -> Tensor:
        scenarios = self.batch.scenarios
        return super().typical_score if scenarios is None else scenarios.unit

    def gains_nothing(self, weights: Tensor, score: Tensor) -> Tensor:
        return super().gains_nothing(weights, score + self._penalty(weights.mT))

    @property
    def numbers_per_portfolio(self) -> int:
        returns = self.batch.returns
        return max(self.batch.members.shape[1], 0 if returns is None else returns.shape[1])

    def score(self, weights: Tensor) -> Tensor:
        portfolios = self._portfolios(weights)
        score = self._as_score(self.objective.value(portfolios), weights)
        if self.objective.is_ratio and not self.batch.region.fully_invested:
            return score.masked_fill(self._is_dust(portfolios), -inf)
        return score

    def final_score(self, weights: Tensor) -> Tensor:
        """A ratio whose returns are only rounding is NaN."""
        portfolios = self._portfolios(weights.mT)
        score = self._as_score(self.objective.value(portfolios), weights.mT)
        score = score.where(score < torch.finfo(score.dtype).max, inf)
        return (
            score.masked_fill(self._is_dust(portfolios), nan) if self.objective.is_ratio else score
        )

    def smoothed(self, weights: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        value, stand_in = self.objective.smoothed(self._portfolios(weights), step)
        score = self._as_score(value, weights)
        return score, score if stand_in is value else self._as_score(stand_in, weights)

    def _portfolios(self, weights: Tensor) -> Portfolios:
        return Portfolios(self.batch, weights, self.tail, self.risk)

    def _is_dust(self, portfolios: Portfolios) -> Tensor:
        return portfolios.spread < RISKLESS * portfolios.scenarios.unit[:, None]

    def _penalty(self, weights: Tensor) -> Tensor | float:
        return 0.0 if self.objective.adds_l2_to_risk else self.batch.penalty(weights)

    def _as_score(self, value: Tensor, weights: Tensor) -> Tensor:
        score = value * self.unit[:, None] - self._penalty(weights)
        # A named ratio is infinite when nothing is ever lost. A user's infinity is a fault.
        infinity = -inf if self.objective.is_users else torch.finfo(value.dtype).max
        return score.nan_to_num(-inf, infinity, -inf)
