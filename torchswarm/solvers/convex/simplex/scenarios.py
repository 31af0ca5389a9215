"""One problem on scenarios, as arrays: returns that are affine in x, and linear limits on x."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.program import Program
from torchswarm.problem.status import Status
from torchswarm.solvers.convex.simplex.linear import LinearProgram


class Found(NamedTuple):
    """A `point` [J], and a `bound` that the objective's value can't beat, or NaN."""

    point: np.ndarray
    bound: float = np.nan
    status: Status = Status.OK


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The portfolio x [J] earns `unit` x (x @ slopes + constant), net of costs and with its cash.

    `unit` is a typical return, which keeps the programmes' entries near 1.
    """

    slopes: np.ndarray  # [J, T]
    constant: np.ndarray  # [T]
    unit: float
    lower: np.ndarray  # [J]
    upper: np.ndarray
    rows: np.ndarray  # [R, J]
    floors: np.ndarray  # [R]
    caps: np.ndarray
    tail: float
    periods_per_year: float

    def returns(self, x: np.ndarray) -> np.ndarray:
        """[T], in units."""
        held = np.flatnonzero(x[: len(self.slopes)])
        return np.einsum("j,jt->t", x[held], self.slopes[held]) + self.constant

    def limits(self) -> LinearProgram:
        """A programme with only the limits, less the ends that no point can reach."""
        program = LinearProgram(self.lower, self.upper)
        ends = self.rows * self.lower, self.rows * self.upper
        is_equality = self.caps - self.floors < SLACK
        capped = is_equality | (np.maximum(*ends).sum(1) > self.caps)
        floored = ~is_equality & (np.minimum(*ends).sum(1) < self.floors)
        least = np.where(is_equality[capped], -np.inf, 0)
        program.add_rows(self.caps[capped], least=least)[:] = self.rows[capped].T
        if floored.any():
            program.add_rows(-self.floors[floored])[:] = -self.rows[floored].T
        return program

    def point(self, program: LinearProgram) -> np.ndarray:
        return program.x[: len(self.lower)].clip(self.lower, self.upper)

    @cached_property
    def largest_return(self) -> float:
        """No return within the bounds is larger in size."""
        steepest = max(self.slopes.max(), -self.slopes.min())
        return steepest * np.maximum(self.upper, -self.lower).sum() + abs(self.constant).max() + 1


class Problems:
    """The problems of a batch on the CPU, under the limits of `program`."""

    def __init__(self, fitness: ScenarioFitness, program: Program) -> None:
        batch = fitness.batch
        region = batch.region
        assert batch.returns is not None
        self._returns = batch.returns.cpu().numpy()
        self._periods = batch.count_periods().tolist()
        self._periods_per_year = batch.periods_per_year.tolist()
        self._tails = [np.nan] * len(batch) if fitness.tail is None else fitness.tail.tolist()
        self._owner = region.segments.owner.cpu().numpy() if region.segments.is_cut else None
        earns_interest = batch.series is not None and not region.fully_invested
        optional = region.cost, region.fixed_cost, batch.series if earns_interest else None
        self._cost, self._fixed_cost, self._series = (
            None if each is None else each.cpu().numpy() for each in optional
        )
        limits = program.lower, program.upper, program.rows, program.floors, program.caps
        self._limits = [each.cpu().numpy() for each in limits]

    def __len__(self) -> int:
        return len(self._periods)

    def __getitem__(self, at: int) -> Scenarios:
        periods = self._periods[at]
        periods_per_year = self._periods_per_year[at]
        returns = self._returns[at, :periods]
        unit = float(np.sqrt(np.einsum("tn,tn->", returns, returns) / returns.size)) or 1.0
        lower, upper, rows, floors, caps = (each[at] for each in self._limits)
        by_segment = returns.T if self._owner is None else returns.T[self._owner[at]]
        slopes = np.zeros((len(lower), periods))  # the search box's last variable earns nothing
        earning = np.divide(by_segment, unit, out=slopes[: len(by_segment)])
        constant = np.zeros(periods)
        if self._series is not None:
            constant += self._series[at, :periods, 0] / unit
            earning -= constant
        if self._cost is not None:  # it is annual, and is spread over a year's periods
            earning -= self._cost[at, :, None] / (periods_per_year * unit)
        if self._fixed_cost is not None:
            constant -= self._fixed_cost[at] / (periods_per_year * unit)
        own = self._tails[at], periods_per_year
        return Scenarios(slopes, constant, unit, lower, upper, rows, floors, caps, *own)
