"""Programs without a quadratic term, by the dual simplex method."""

from dataclasses import replace

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.problem.terms.envelopes import MeanLoss, TailMean
from torchswarm.problem.terms.losses import Losses
from torchswarm.solvers.convex.cuts.arrays import ArrayOptimum, ArrayProgram
from torchswarm.solvers.convex.cuts.linear import LinearProgram
from torchswarm.solvers.convex.cuts.planes import RiskCuts, cutting_planes
from torchswarm.solvers.convex.cuts.risks import ArrayRisk

MARGIN = 1e-8  # a ratio is proven by showing that no portfolio beats it by this share
NO_GAIN = 1e-9  # of the steepest slope
_ROUNDS = 60


def solve(program: ArrayProgram, start: np.ndarray) -> ArrayOptimum:
    if program.ratio:
        return _dinkelbach(program, start)
    if program.aversion:
        weight = program.aversion
    else:
        program, weight = replace(program, risk=None), abs(program.q).max() or 1.0
    point, least, status = _Master(program, start).minimise(weight, start)
    return ArrayOptimum(point, program.score(point), -weight * least, status)


def with_a_gain(program: ArrayProgram, start: np.ndarray) -> ArrayOptimum:
    """For a ratio: `start` if it is a portfolio that gains, or else the one that gains most."""
    if (score := program.score(start)) > 0:
        returns = program.returns(start) if program.risk_caps else start
        if all(risk.level(returns) <= cap for risk, cap in program.risk_caps):
            return ArrayOptimum(start, score)
    point, gain, _, status = solve(replace(program, ratio=False, aversion=0.0), start)
    score = program.score(point)
    if status == Status.OK and not (score > 0 and gain > NO_GAIN * abs(program.q).max()):
        status = Status.FAILED if gain > NO_GAIN * abs(program.q).max() else Status.NO_EXCESS_RETURN
    return ArrayOptimum(point, score, status=status)


def add_hinges(
    master: LinearProgram, program: ArrayProgram, risk: ArrayRisk, start: np.ndarray
) -> None:
    """Rockafellar and Uryasev's form: a hinge for each period's loss, beyond a level for a tail.

    The periods that count for the portfolio `start` are a warm start.
    """
    if risk.envelope is TailMean:
        reach = program.largest_return + abs(risk.threshold)
        master.add_variables(1, -reach, reach, cost=1)
    hinges = master.add_rows(program.constant - risk.threshold, most=1 / risk.count)
    np.negative(program.slopes, out=hinges[: len(program.slopes)])
    hinges[len(program.slopes) :] = -1
    returns = program.returns(start)
    if risk.envelope is TailMean:
        whole = min(int(risk.count), len(returns) - 1)
        master.y[returns.argpartition(whole)[:whole] - len(returns)] = 1 / risk.count
    else:
        master.y[-len(returns) :] = (returns < risk.threshold) / risk.count


class _Master:
    """The linear program of  risk - gain / weight, which keeps its cuts from one weight to the next."""

    def __init__(self, program: ArrayProgram, start: np.ndarray) -> None:
        self._program = program
        self._linear = linear = program.limits()
        self._cuts = [RiskCuts(program, linear, *each) for each in program.risk_caps]
        if (risk := program.risk) is None:
            return
        if risk.losses is Losses.RETURNS and risk.envelope in (TailMean, MeanLoss):
            add_hinges(linear, program, risk, start)
            return
        reach = program.largest_return + abs(risk.threshold)
        ends = (
            (-reach, reach) if risk.losses is Losses.RETURNS else (0, reach * len(program.constant))
        )
        self._cuts.append(
            RiskCuts(program, linear, risk, variable=linear.add_variables(1, *ends, 1))
        )

    def minimise(self, weight: float, start: np.ndarray) -> tuple[np.ndarray, float, Status]:
        """The point, a proven floor on the minimum, and the status."""
        program, linear = self._program, self._linear
        linear.cost[: len(program.q)] = -program.q / weight
        point, status = cutting_planes(program, linear, self._cuts, start)
        return point, linear.bound() - program.gain_at_zero / weight, status


def _dinkelbach(program: ArrayProgram, start: np.ndarray) -> ArrayOptimum:
    """No portfolio beats a ratio if the least of  loss - gain / ratio  is 0."""
    best, ratio, _, status = with_a_gain(program, start)
    if status != Status.OK:
        return ArrayOptimum(best, status=status)
    master = _Master(program, best)
    for _ in range(_ROUNDS):
        if ratio == np.inf:
            return ArrayOptimum(best, np.inf, np.inf)
        beaten = ratio * (1 + MARGIN)
        point, least, status = master.minimise(program.aversion * beaten, best)
        if status != Status.OK:
            break
        if (found := program.score(point)) > ratio:
            best, ratio = point, found
        if found <= beaten:
            return ArrayOptimum(best, ratio, beaten * (1 + max(-least, 0) / RISKLESS))
    return ArrayOptimum(best, ratio, status=Status.FAILED)
