"""Objectives on drawdowns, by cutting planes.

A drawdown is the largest loss over the stretches that end on a date. A stretch becomes a row of
the programme only once a portfolio is found for which it matters.
"""

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.solvers.convex.simplex.linear import LinearProgram
from torchswarm.solvers.convex.simplex.scenarios import Found, Scenarios

_ROUNDS = 400
_CUTS_A_ROUND = 24
_VIOLATED = 1e-10  # in units
_CONVERGED = 1e-9
_RUINED = 1e-3  # a period's growth below this is linearised here, which still bounds its log


def least_cdar(scenarios: Scenarios, start: np.ndarray) -> Found:
    """Chekhlov, Uryasev and Zabarankin's programme: a level, and each date's drawdown beyond it."""
    periods = len(scenarios.constant)
    slopes = np.pad(scenarios.slopes.cumsum(1), ((0, 0), (1, 0)))
    constant = np.pad(scenarios.constant.cumsum(), (1, 0))
    deepest = 1 + _depths(scenarios.returns(start))[0].max()  # the optimum is no worse than this
    program = scenarios.limits()
    level = program.add_variables(1, 0, deepest, cost=1)
    excess = np.full(periods + 1, -1)  # the variable of each date that has one
    point = start
    for attempt in range(_ROUNDS):
        depths, peaks = _depths(scenarios.returns(point))
        if depths.max() < _VIOLATED:  # which countless portfolios may share, and none can beat
            return Found(point, 0.0)
        beyond = depths - program.x[level] - np.where(excess >= 0, program.x[excess], 0)
        dates = _largest(beyond, int(scenarios.tail) + _CUTS_A_ROUND)
        if attempt and not len(dates):
            break
        new = dates[excess[dates] < 0]
        excess[new] = program.add_variables(
            len(new), 0, deepest * max(scenarios.tail, 1), 1 / scenarios.tail
        ) + np.arange(len(new))
        cuts = program.add_rows(constant[dates] - constant[peaks[dates]])
        cuts[:level] = slopes[:, peaks[dates]] - slopes[:, dates]
        cuts[level] = cuts[excess[dates], np.arange(len(dates))] = -1
        if (status := program.solve()) != Status.OK:
            return Found(point, status=status)
        point = scenarios.point(program)
    return Found(point, scenarios.unit * program.bound())


def least_drawdown(scenarios: Scenarios, start: np.ndarray) -> Found:
    """The compounded drawdown is convex in logs, so Kelley's method closes in on it."""
    program = scenarios.limits()
    depth = program.add_variables(1, 0, 1 + _Logs(scenarios, start).depths.max(), cost=1)
    best = point = start
    least = np.inf
    for attempt in range(_ROUNDS):
        logs = _Logs(scenarios, point)
        if logs.depths.max() < _VIOLATED:
            return Found(point, 0.0)
        if attempt and logs.depths.max() <= least:
            best = point
            least = logs.depths.max()
        if least < np.inf and least - program.x[depth] <= _CONVERGED * least + _VIOLATED:
            break
        logs.cut_drawdowns(program, depth)
        if (status := program.solve()) != Status.OK:
            return Found(best, status=status)
        point = scenarios.point(program)
    return Found(best, -np.expm1(-scenarios.unit * program.bound()))


def better_calmar(scenarios: Scenarios, start: np.ndarray) -> Found:
    """Climb from `start` by Dinkelbach's method, with cuts on the log growth and drawdown.

    Both sides of the ratio are linearised in those two logs at the best point so far.
    """
    program = scenarios.limits()
    deepest = len(scenarios.constant) * scenarios.largest_return
    depth = program.add_variables(1, 0, deepest, cost=1)
    growth = program.add_variables(1, -deepest, deepest, cost=0)
    best = logs = _Logs(scenarios, start)
    for _ in range(_ROUNDS):
        if best.calmar() == np.inf:
            break
        logs.cut_drawdowns(program, depth)
        logs.cut(program, np.array([0]), np.array([len(scenarios.constant)]))[growth] = 1
        on_growth = best.years**-1 * (1 + best.annual_return())
        on_depth = max(best.calmar(), 0) * np.exp(-scenarios.unit * best.depths.max())
        program.cost[[depth, growth]] = np.array([on_depth, -on_growth]) / (on_depth + on_growth)
        if program.solve() != Status.OK:
            break
        reached = program.cost[[depth, growth]] @ [best.depths.max(), best.total]
        promised = reached - program.cost @ program.x
        logs = _Logs(scenarios, scenarios.point(program))
        best = max(best, logs, key=_Logs.calmar)
        if promised <= _CONVERGED * abs(program.cost[growth] * best.total) + _VIOLATED:
            break
    return Found(best.point)


class _Logs:
    """A portfolio's log returns, in units, and the tangents to their sums."""

    def __init__(self, scenarios: Scenarios, point: np.ndarray) -> None:
        unit = scenarios.unit
        returns = scenarios.returns(point)
        self._scenarios = scenarios
        self._returns = returns.clip(min=(_RUINED - 1) / unit)
        self._logs = np.log1p(unit * self._returns) / unit
        self.point = point
        self.years = len(returns) / scenarios.periods_per_year
        reached = self._logs + (returns - self._returns) / _RUINED
        self.total = float(reached.sum())
        self.depths, self._peaks = _depths(reached)

    def annual_return(self) -> float:
        return float(np.expm1(min(self._scenarios.unit * self.total / self.years, 50)))

    def calmar(self) -> float:
        drawdown = -np.expm1(-self._scenarios.unit * self.depths.max())
        if self.depths.max() < _VIOLATED:
            return np.inf if self.total > _VIOLATED else 0.0
        return self.annual_return() / drawdown

    def cut_drawdowns(self, program: LinearProgram, depth: int) -> None:
        """At the troughs that are deepest, and deeper than the variable `depth` allows."""
        depths = self.depths
        is_trough = (depths >= np.roll(depths, 1)) & (depths >= np.roll(depths, -1))
        dates = _largest((depths - program.x[depth]) * is_trough, _CUTS_A_ROUND)
        self.cut(program, self._peaks[dates], dates)[depth] = -1

    def cut(self, program: LinearProgram, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Add the tangents of the log losses over some stretches. Returns the new coefficients."""
        scenarios = self._scenarios
        growth = 1 + scenarios.unit * self._returns
        periods = np.arange(len(growth))
        inside = (periods >= firsts[:, None]) & (periods < stops[:, None])
        at_zero = self._logs + (scenarios.constant - self._returns) / growth
        cuts = program.add_rows((inside * at_zero).sum(1))
        cuts[: len(scenarios.slopes)] = -np.einsum("jt,ct->jc", scenarios.slopes, inside / growth)
        return cuts


def _depths(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the start and after each period: the fall of the running sum, and where it peaked."""
    level = np.concatenate([[0], returns.cumsum()])
    highest = np.maximum.accumulate(level)
    return highest - level, np.maximum.accumulate(np.arange(len(level)) * (level == highest))


def _largest(violations: np.ndarray, most: int) -> np.ndarray:
    order = np.argsort(-violations, kind="stable")[:most]
    return order[violations[order] > _VIOLATED]
