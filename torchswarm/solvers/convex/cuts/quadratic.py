"""Programs with a quadratic term, by the active-set method with cutting planes for their risks."""

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.solvers.convex.cuts.arrays import ArrayOptimum, ArrayProgram
from torchswarm.solvers.convex.cuts.planes import RiskCuts, cutting_planes

_IDLE = 8  # solves in a row without a price, after which a cut is dropped
_NO_FLOOR = -1e9


def solve(program: ArrayProgram, start: np.ndarray) -> ArrayOptimum:
    """For caps on risk alone: the objective has none."""
    master = _Master(program, start)
    separators = [RiskCuts(program, master, *each) for each in program.risk_caps]
    point, status = cutting_planes(program, master, separators, start)
    return (
        ArrayOptimum(point, *master.proof(), status)
        if status == Status.OK
        else ArrayOptimum(point, status=status)
    )


class _Master:
    """The constant is a last variable, which is fixed at 1. Cuts follow the program's own rows."""

    def __init__(self, program: ArrayProgram, start: np.ndarray) -> None:
        assert program.P is not None
        self._ratio = program.ratio
        self._P = np.pad(program.P, (0, 1))
        self._q = np.append(program.q, program.gain_at_zero)
        self._lower, self._upper, self.x = (
            np.append(each, 1) for each in (program.lower, program.upper, start)
        )
        self._rows = np.pad(program.rows, ((0, 0), (0, 1)))
        self._floors, self._caps = program.floors, program.caps
        self._own_rows = len(program.floors)
        self._idle = self._multipliers = np.zeros(self._own_rows)

    def add_rows(self, b: np.ndarray) -> np.ndarray:
        """Returns their coefficients [J, rows], as zeros to be filled in."""
        self._rows = np.concatenate([self._rows, np.zeros((len(b), len(self.x)))])
        self._floors = np.concatenate([self._floors, np.full(len(b), _NO_FLOOR)])
        self._caps = np.concatenate([self._caps, b])
        self._idle = np.concatenate([self._idle, np.zeros(len(b))])
        return self._rows[-len(b) :].T

    def solve(self) -> Status:
        from torchswarm.solvers.convex.fused import active_set  # Numba imports slowly

        self._idle[: self._own_rows] = 0
        if not (kept := self._idle < _IDLE).all():
            by_row = self._rows, self._floors, self._caps, self._idle
            self._rows, self._floors, self._caps, self._idle = (each[kept] for each in by_row)
        given = self._P, self._q, self._lower, self._upper, self._rows, self._floors, self._caps
        status, self._multipliers = active_set.solve_one(
            active_set.Arrays(*given), self._ratio, self.x
        )
        self._idle = (self._idle + 1) * (self._multipliers == 0)
        return status

    def proof(self) -> tuple[float, float]:
        """The score, and a bound as in `certificate.py`. Every cut holds within the caps."""
        x, multipliers = self.x, self._multipliers.copy()
        multipliers[self._own_rows :] = multipliers[self._own_rows :].clip(max=0)
        marginal = np.einsum("ij,j->i", self._P, x)
        variance, gain = max((marginal * x).sum(), 1e-300), (self._q * x).sum()
        trade_off = variance / gain if self._ratio else 1.0
        reduced = marginal - trade_off * self._q - np.einsum("r,rj->j", multipliers, self._rows)
        least = np.minimum(reduced * self._lower, reduced * self._upper).sum()
        least += np.minimum(multipliers * self._floors, multipliers * self._caps).sum()
        if not self._ratio:
            return gain - variance / 2, variance / 2 - least
        score = gain / variance**0.5
        return score, score + max(-least, 0) / (trade_off * RISKLESS)
