"""One problem on the CPU, solved again and again under narrower bounds on its weights."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.program import limits_alone
from torchswarm.problem.status import Status
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Job
from torchswarm.solvers.convex.fused import active_set, tableau
from torchswarm.solvers.convex.relaxation import relax
from torchswarm.solvers.convex.simplex.methods import method_of
from torchswarm.solvers.convex.simplex.scenarios import Found, Problems, Scenarios
from torchswarm.solvers.integer.choices import as_choices
from torchswarm.solvers.integer.fused.choices import choices_of
from torchswarm.solvers.integer.fused.sides import DUST

_DESCENTS = 3  # of a local method, which need only tell good holdings from poor ones


class Solved(NamedTuple):
    """The best `weights` [n] within some bounds, their `score`, and a proven `bound` or NaN.

    The score is -inf if nothing of use lies within the bounds, and NaN if the solver failed.
    """

    weights: np.ndarray
    score: float
    bound: float


class Narrowed(ABC):
    """`fitness` has one problem, whose holding limits are the `choices`."""

    def __init__(self, fitness: Fitness) -> None:
        self.fitness = fitness
        self._limits = limits_alone(fitness)
        self.choices = choices_of(as_choices(self._limits, None, fitness.batch), 0)

    @property
    @abstractmethod
    def effort(self) -> float:
        """Of one node, in the units of a `Budget`."""

    @abstractmethod
    def _solve(self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> Found:
        """The point is by coordinate, and the bound is on the score."""

    def solve(self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> Solved:
        """Within the bounds [n] and the convex limits, which `start` [n] need not meet."""
        weights, bound, status = self._solve(lower, upper, start.clip(lower, upper))
        if status == Status.INFEASIBLE:
            return Solved(start, -np.inf, -np.inf)
        if status == Status.NO_EXCESS_RETURN:
            return Solved(start, -np.inf, self.fitness.objective.break_even)
        if status != Status.OK:
            return Solved(start, np.nan, np.nan)
        weights = np.where(abs(weights) < DUST, 0, weights).clip(lower, upper)
        return Solved(weights, float(self.scores(weights[None])[0]), bound)

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """[X], of weights [X, n]."""
        return self.fitness.final_score(torch.from_numpy(weights)[None])[0].numpy()


class UnderQuadratics(Narrowed):
    """An objective of the mean and the covariance, under a cap on volatility or tracking error."""

    @property
    def effort(self) -> float:
        return 1.5e6 + 200 * self.fitness.batch.region.segments.count**2

    def _solve(self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> Found:
        batch = self.fitness.batch
        low, high = (torch.from_numpy(each)[None] for each in (lower, upper))
        batch = replace(batch, region=replace(batch.region, lower=low, upper=high))
        found = relax(replace(self.fitness, batch=batch), Job(CPU))
        return Found(found.weights[0].numpy(), float(found.dual_bound), Status(int(found.status)))


class OnScenarios(Narrowed):
    """Its method gets only the segments that can be held, and a start within the limits."""

    def __init__(self, fitness: ScenarioFitness, seed: int = 0) -> None:
        super().__init__(fitness)
        self._method = method_of(fitness.objective, seed, _DESCENTS)
        self._whole = Problems(fitness, self._limits)[0]
        self._sign = float(fitness.unit)

    @property
    def effort(self) -> float:
        return 4e5 + 30 * self._whole.slopes.size

    def _solve(self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> Found:
        owner = self.choices.owner
        left, right = self.choices.edges.T
        by_segment = np.stack([lower, upper, start])[:, owner].clip(left, right)
        by_segment -= np.clip(0, left, right)
        held = np.flatnonzero(by_segment[:2].any(0)) if by_segment[:2].any() else np.arange(1)
        low, high, point = np.ascontiguousarray(by_segment[:, held])
        whole = self._whole
        rows = np.ascontiguousarray(whole.rows[:, held])
        scenarios = replace(whole, slopes=whole.slopes[held], lower=low, upper=high, rows=rows)
        if (status := _make_feasible(scenarios, point)) != Status.OK:
            return Found(start, status=status)
        point, bound, status = self._method(scenarios, point)
        return Found(np.bincount(owner[held], point, len(start)), self._sign * bound, status)


def _make_feasible(scenarios: Scenarios, point: np.ndarray) -> Status:
    """Move `point` within the limits by the active-set method's first phase."""
    size = len(point)
    rows = len(scenarios.floors)
    limits = scenarios.lower, scenarios.upper, scenarios.rows, scenarios.floors, scenarios.caps
    each = np.zeros((size, size)), np.zeros(size), *limits
    arrays = active_set.Arrays(*(np.ascontiguousarray(array)[None] for array in each))
    status = np.zeros(1, np.int64)
    work = tableau.allocate(size, rows)
    active_set.solve_range(0, 1, arrays, False, work, point[None], np.zeros((1, rows)), status)
    return Status(status[0])
