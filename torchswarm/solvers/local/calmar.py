"""A better Calmar ratio, by Dinkelbach's method with cuts on the log growth and drawdown."""

import numpy as np

from torchswarm.problem.terms.envelopes import Largest
from torchswarm.problem.terms.losses import Losses
from torchswarm.solvers.convex.cuts.arrays import ArrayOptimum, ArrayProgram
from torchswarm.solvers.convex.cuts.planes import CONVERGED, VIOLATED, RiskCuts, cutting_planes
from torchswarm.solvers.convex.cuts.risks import ArrayRisk

_SMALLEST_BOOK = (
    1e-3  # the size of its returns, in units; the ratio may improve all the way to cash
)


def better_calmar(program: ArrayProgram, start: np.ndarray) -> ArrayOptimum:
    climb = _Climb(program, start)
    cutting_planes(program, climb.master, [climb], start)
    return ArrayOptimum(climb.best.point)


class _Logs:
    """A portfolio's growth and deepest drawdown, in logs and in units."""

    def __init__(self, program: ArrayProgram, risk: ArrayRisk, point: np.ndarray) -> None:
        self.point = point
        self.returns = program.returns(point)
        self.growth = float(risk.linearised(self.returns)[0].sum())
        self.depth = risk.level(self.returns)
        self.years = len(self.returns) / program.periods_per_year
        self.annual_return = float(np.expm1(min(program.unit * self.growth / self.years, 50)))
        if self.depth < VIOLATED:
            self.calmar = np.inf if self.growth > VIOLATED else 0.0
        elif self.returns.std() < _SMALLEST_BOOK:
            self.calmar = -np.inf
        else:
            self.calmar = self.annual_return / -np.expm1(-program.unit * self.depth)


class _Climb:
    """The separator. It also linearises both sides of the ratio at the best point so far."""

    def __init__(self, program: ArrayProgram, start: np.ndarray) -> None:
        self._program = program
        self._risk = ArrayRisk(Losses.LOG_DRAWDOWNS, Largest, 1, 0, program.unit)
        self.master = program.limits()
        deepest = len(program.constant) * program.largest_return
        # The second is the log loss over all periods: minus the growth.
        self._variables = [self.master.add_variables(1, low, deepest, 0) for low in (0, -deepest)]
        self._cuts = [
            RiskCuts(program, self.master, self._risk, variable=at) for at in self._variables
        ]
        self.best = _Logs(program, self._risk, start)

    def __call__(self, point: np.ndarray) -> bool:
        cost, best = self.master.cost[self._variables], self.best
        promised = cost @ ([best.depth, -best.growth] - self.master.x[self._variables])
        logs = _Logs(self._program, self._risk, point)
        self.best = best = max(best, logs, key=lambda each: each.calmar)
        is_over = cost.any() and promised <= CONVERGED * abs(cost[1] * best.growth) + VIOLATED
        if is_over or best.calmar == np.inf:
            return False
        self._cuts[0](point)
        self._cuts[1].add(np.ones((1, len(logs.returns))), logs.returns)
        on_growth = (1 + best.annual_return) / best.years
        on_depth = max(best.calmar, 0) * np.exp(-self._program.unit * best.depth)
        self.master.cost[self._variables] = np.array([on_depth, on_growth]) / (on_depth + on_growth)
        return True
