"""An objective, a limit, two estimators and a solver, added without touching the package."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch

import torchswarm as ts
from torchswarm.checks import number
from torchswarm.estimation.base import MeanModel, Risk, RiskModel
from torchswarm.problem.limits.base import Limit, Row
from torchswarm.problem.objectives.quadratic import QuadraticObjective, Scales
from torchswarm.problem.objectives.scenario import ScenarioObjective
from torchswarm.solvers.base import Proposal, Solver


@dataclass(frozen=True)
class WorstLoss(ScenarioObjective):
    maximises = False

    def value(self, portfolios):
        return -portfolios.returns.amin(-1)


@dataclass(frozen=True)
class Kelly(QuadraticObjective):
    """The growth rate to second order: mean - variance / 2."""

    def scales(self, mean, variance):
        return Scales(1 / mean, 1 / mean, mean)


@dataclass(frozen=True)
class BetaCap(Limit):
    """Each asset's beta is its position in the market, in tenths."""

    betas: torch.Tensor
    cap: torch.Tensor

    checks: ClassVar = {"max_beta": partial(number, low=0)}

    @classmethod
    def bind(cls, constraints, universe):
        if constraints.max_beta is None:
            return None
        betas = [at / 10 for at in range(len(universe.assets))]
        return cls(*map(universe.for_each_problem, (betas, constraints.max_beta)))

    def rows(self, layout):
        yield Row(layout.average(self.betas), -torch.inf, self.cap)


@dataclass(frozen=True, kw_only=True, repr=False)
class WithBeta(ts.Constraints):
    max_beta: float | None = None

    _kinds: ClassVar = (*ts.Constraints._kinds, BetaCap)


@dataclass(frozen=True)
class Diagonal(RiskModel):
    def fit(self, window):
        return Risk(window.returns.var(0).diag(), window.returns.new_ones(()))


@dataclass(frozen=True)
class Favourite(MeanModel):
    """Expects a gain from one asset alone, in the months given."""

    asset: str
    months: tuple[int, ...] = tuple(range(1, 13))

    def fit(self, window):
        gain = 0.002 if window.dates[-1].month in self.months else -0.002
        means = [gain if label == self.asset else 0.0005 for label in window.labels]
        return window.returns.new_tensor(means)


@dataclass(frozen=True)
class InverseVariance(Solver):
    def propose(self, fitness, relaxation, seeds, job):
        variance = fitness.batch.cov.diagonal()
        precision = torch.where(variance > 0, 1 / variance, 0)
        return Proposal((precision / precision.sum(1, keepdim=True))[:, None], "rule")
