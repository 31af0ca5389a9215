"""Kelley's cutting planes: a risk enters a program as rows, each once a point is found that needs it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.solvers.convex.cuts.arrays import ArrayProgram
from torchswarm.solvers.convex.cuts.linear import LinearProgram
from torchswarm.solvers.convex.cuts.risks import ArrayRisk

ROUNDS = 400
VIOLATED = 1e-10  # in units
CONVERGED = 1e-9

# It adds the rows that cut a point off, and says whether there were any.
Separator = Callable[[np.ndarray], bool]


def cutting_planes(
    program: ArrayProgram, master: LinearProgram, separators: Sequence[Separator], start: np.ndarray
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
    master: LinearProgram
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
