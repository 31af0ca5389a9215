"""The downside deviation and the Sortino ratio, by Newton's method.

On the periods in which a portfolio loses, its squared downside is a quadratic. Each step solves
that quadratic's program, and goes as far towards the answer as the true objective gains.
"""

from dataclasses import replace

import numpy as np
import torch

from torchswarm.problem.status import Status
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.runtime.products import matmul
from torchswarm.solvers.convex.cuts.arrays import ArrayOptimum, ArrayProgram
from torchswarm.solvers.convex.cuts.simplex import MARGIN, with_a_gain

_STEPS = 100
_LENGTHS = 0.5 ** np.arange(24)[:, None]
_NO_LOSS = 1e-9  # a downside deviation, in units


def solve(program: ArrayProgram, start: np.ndarray) -> ArrayOptimum:
    """For a ratio, or for the risk alone."""
    assert program.risk is not None
    if program.ratio:
        start, _, _, status = with_a_gain(program, start)
        if status != Status.OK:
            return ArrayOptimum(start, status=status)
    over_threshold = replace(program, constant=program.constant - program.risk.threshold)
    point = _descend(over_threshold, start)
    score = program.score(point)
    returns = over_threshold.returns(point)
    if _downside(returns) < _NO_LOSS:  # where the tangent is flat
        is_sound = not program.ratio or score == np.inf
        bound = np.inf if program.ratio else 0.0
        return ArrayOptimum(point, score, bound, Status.OK if is_sound else Status.FAILED)
    if not program.ratio:
        return ArrayOptimum(point, score, -program.aversion * _least(over_threshold, returns, 0))
    # Any downside is at least its tangent here. So if the gain never exceeds `beaten` times that
    # tangent by more than a slack, no ratio is above beaten (1 + slack / downside).
    beaten = score * (1 + MARGIN)
    slack = max(-_least(over_threshold, returns, 1 / (beaten * program.aversion)), 0)
    return ArrayOptimum(point, score, beaten * (1 + slack / RISKLESS))


def _descend(program: ArrayProgram, point: np.ndarray) -> np.ndarray:
    from torchswarm.solvers.convex.fused import active_set  # Numba imports slowly

    def merit(returns: np.ndarray, gain: np.ndarray | float) -> np.ndarray:
        downside = _downside(returns)
        return gain / downside.clip(min=_NO_LOSS / 2) if program.ratio else -downside

    # The constant is a last variable, which is fixed at 1.
    slopes = np.vstack([program.slopes, program.constant])
    q = np.append(program.q, program.gain_at_zero)
    q /= abs(q).max() or 1
    bounds = np.append(program.lower, 1), np.append(program.upper, 1)
    limits = *bounds, np.pad(program.rows, ((0, 0), (0, 1))), program.floors, program.caps
    aim = np.append(point, 1)
    returns = program.returns(point)
    for _ in range(_STEPS):
        if _downside(returns) < _NO_LOSS:
            break
        losing = torch.from_numpy(slopes[:, returns < 0])
        P = matmul(losing, losing.T).numpy() / len(returns)
        status, _ = active_set.solve_one(active_set.Arrays(P, q, *limits), program.ratio, aim)
        there, gain = program.returns(aim), program.gain(point)
        gains = gain + _LENGTHS[:, 0] * (program.gain(aim[:-1]) - gain)
        merits = merit(returns + _LENGTHS * (there - returns), gains)
        is_settled = ((there < 0) == (returns < 0)).all()
        if status != Status.OK or not (is_settled or merits.max() > merit(returns, gain)):
            break
        length = 1.0 if is_settled else _LENGTHS[merits.argmax(), 0]
        point = aim[:-1].copy() if length == 1 else point + length * (aim[:-1] - point)
        returns = program.returns(point)
        if is_settled:
            break
    return point


def _downside(returns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(returns.clip(max=0)).mean(-1))


def _least(program: ArrayProgram, returns: np.ndarray, on_gain: float) -> float:
    """A floor on the downside's tangent at these `returns`, less `on_gain` times the gain."""
    tangent = returns.clip(max=0) / (len(returns) * _downside(returns))
    linear = program.limits()
    linear.cost[:] = np.einsum("jt,t->j", program.slopes, tangent) - on_gain * program.q
    linear.solve()
    return (
        linear.bound() + float((program.constant * tangent).sum()) - on_gain * program.gain_at_zero
    )
