"""Kelley's cutting planes: a risk enters a program as rows, each when some point needs it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.solvers.convex.cuts.arrays import ArrayProgram, Master
from torchswarm.solvers.convex.cuts.linear import LinearProgram
from torchswarm.solvers.convex.cuts.risks import CUTS_A_ROUND, ArrayRisk

ROUNDS = 400
VIOLATED = 1e-10  # in units
CONVERGED = 1e-9

# It adds the rows that cut a point off, and says whether there were any.
Separator = Callable[[np.ndarray], bool]


def cutting_planes(
    program: ArrayProgram, master: Master, separators: Sequence[Separator], start: np.ndarray
) -> tuple[np.ndarray, Status]:
    """Solve the `master` program again and again, until nothing cuts its optimum off."""
    point = start
    for attempt in range(ROUNDS):
        is_cut_off = [separate(point) for separate in separators]
        if attempt and not any(is_cut_off):
            return point, Status.OK
        if (status := master.solve()) != Status.OK:
            return point, status
        point = program.point(master)
    return point, Status.FAILED


@dataclass(frozen=True)
class RiskCuts:
    """The separator of  risk <= cap, or else of  risk <= the master's `variable`."""

    program: ArrayProgram
    master: Master
    risk: ArrayRisk
    cap: float = 0.0
    variable: int | None = None

    def __call__(self, point: np.ndarray) -> bool:
        allowed = self.cap + VIOLATED
        if self.variable is not None:
            level = self.master.x[self.variable]
            allowed += level + CONVERGED * abs(level)
        returns = self.program.returns(point)
        prices = self.risk.prices_beyond(self.risk.linearised(returns)[0], allowed)
        if len(prices):
            self.add(prices, returns)
        return bool(len(prices))

    def add(self, prices: np.ndarray, returns: np.ndarray) -> None:
        """A row for each of `prices` [C, T], which touches the risk at these `returns`."""
        earned, slope = self.risk.linearised(returns)
        at_zero = earned + slope * (self.program.constant - returns)
        cuts = self.master.add_rows((prices * at_zero).sum(1) + self.cap)
        slopes = self.program.slopes
        cuts[: len(slopes)] = -np.einsum("jt,ct->jc", slopes, prices * slope)
        if self.variable is not None:
            cuts[self.variable] = -1


class TailCuts:
    """The separator of a tail of drawdowns, as the objective of a linear master.

    This is Chekhlov, Uryasev and Zabarankin's program: a level, and each date's excess beyond it.
    With a cut for each date it takes a quarter of the time that cuts on the whole tail would.
    """

    def __init__(self, program: ArrayProgram, master: LinearProgram, risk: ArrayRisk) -> None:
        self._program, self._master, self._risk = program, master, risk
        self._slopes = np.pad(program.slopes.cumsum(1), ((0, 0), (1, 0)))
        self._constant = np.pad((program.constant - risk.threshold).cumsum(), (1, 0))
        sizes = np.maximum(program.upper, -program.lower)
        self._deepest = (np.ptp(self._slopes, axis=1) * sizes).sum() + np.ptp(self._constant) + 1
        self._level = master.add_variables(1, 0, self._deepest, cost=1)
        self._excess = np.full(len(program.constant), -1)  # the variable of each date that has one

    def __call__(self, point: np.ndarray) -> bool:
        master, excess, count = self._master, self._excess, self._risk.periods
        depths, peaks = self._risk.losses_of(self._program.returns(point) - self._risk.threshold)
        beyond = depths - master.x[self._level] - np.where(excess >= 0, master.x[excess], 0)
        dates = np.argsort(-beyond, kind="stable")[: int(count) + CUTS_A_ROUND]
        if not len(dates := dates[beyond[dates] > VIOLATED]):
            return False
        new = dates[excess[dates] < 0]
        excess[new] = master.add_variables(len(new), 0, self._deepest, 1 / count) + np.arange(
            len(new)
        )
        assert peaks is not None
        cuts = master.add_rows(self._constant[dates + 1] - self._constant[peaks[dates]])
        cuts[: self._level] = self._slopes[:, peaks[dates]] - self._slopes[:, dates + 1]
        cuts[self._level] = cuts[excess[dates], np.arange(len(dates))] = -1
        return True
