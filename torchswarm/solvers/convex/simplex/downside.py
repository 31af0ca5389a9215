"""The downside deviation and the Sortino ratio, by Newton's method.

On the periods in which a portfolio loses, its squared downside is a quadratic. Each step solves
that quadratic's programme, and goes as far towards the answer as the true objective gains.
"""

import numpy as np
import torch

from torchswarm.problem.status import Status
from torchswarm.runtime.products import matmul
from torchswarm.solvers.convex.simplex.scenarios import Found, Scenarios
from torchswarm.solvers.convex.simplex.shortfall import MARGIN, highest_mean

_STEPS = 100
_LENGTHS = 0.5 ** np.arange(24)[:, None]
_NO_LOSS = 1e-9  # a downside deviation, in units


def best_sortino(scenarios: Scenarios, start: np.ndarray) -> Found:
    start, _, status = highest_mean(scenarios, start)
    if status != Status.OK:
        return Found(start, status=status)
    point = _descend(scenarios, start, ratio=True)
    returns = scenarios.returns(point)
    if _downside(returns) < _NO_LOSS:
        return Found(point, np.inf)
    # Any downside is at least its tangent here. So if the mean never exceeds `beaten` times that
    # tangent by more than `slack`, no ratio is above beaten + slack / downside.
    beaten = returns.mean() / _downside(returns) * (1 + MARGIN)
    slack = -_least(scenarios, beaten * _tangent(returns) - 1 / len(returns))
    per_year = scenarios.periods_per_year**0.5
    if slack <= 0:
        return Found(point, beaten * per_year)
    least = least_downside(scenarios, point).bound / (scenarios.unit * per_year)
    return Found(point, (beaten + slack / least) * per_year if least > 0 else np.nan)


def least_downside(scenarios: Scenarios, start: np.ndarray) -> Found:
    point = _descend(scenarios, start, ratio=False)
    returns = scenarios.returns(point)
    bound = 0.0 if _downside(returns) < _NO_LOSS else _least(scenarios, _tangent(returns))
    return Found(point, bound * scenarios.unit * scenarios.periods_per_year**0.5)


def _descend(scenarios: Scenarios, point: np.ndarray, *, ratio: bool) -> np.ndarray:
    from torchswarm.solvers.convex.fused import active_set, tableau  # Numba imports slowly

    def merit(returns: np.ndarray) -> np.ndarray:
        downside = _downside(returns)
        return returns.mean(-1) / downside.clip(min=_NO_LOSS / 2) if ratio else -downside

    # The constant is a last variable, which is fixed at 1.
    slopes = np.vstack([scenarios.slopes, scenarios.constant])
    means = slopes.mean(1)
    q = means / abs(means).max() if ratio else np.zeros_like(means)
    bounds = np.append(scenarios.lower, 1), np.append(scenarios.upper, 1)
    limits = *bounds, np.pad(scenarios.rows, ((0, 0), (0, 1))), scenarios.floors, scenarios.caps
    work = tableau.allocate(len(q), len(scenarios.floors))
    outputs = np.zeros((1, len(scenarios.floors))), np.zeros(1, np.int64)
    aim = np.append(point, 1)[None]
    returns = scenarios.returns(point)
    for _ in range(_STEPS):
        if _downside(returns) < _NO_LOSS:
            break
        losing = torch.from_numpy(slopes[:, returns < 0])
        P = matmul(losing, losing.T).numpy() / len(returns)
        arrays = active_set.Arrays(*(np.ascontiguousarray(each)[None] for each in (P, q, *limits)))
        active_set.solve_range(0, 1, arrays, ratio, work, aim, *outputs)
        there = scenarios.returns(aim[0])
        merits = merit(returns + _LENGTHS * (there - returns))
        is_settled = ((there < 0) == (returns < 0)).all()
        if outputs[1][0] != Status.OK or not (is_settled or merits.max() > merit(returns)):
            break
        length = 1.0 if is_settled else _LENGTHS[merits.argmax(), 0]
        point = aim[0, :-1].copy() if length == 1 else point + length * (aim[0, :-1] - point)
        returns = scenarios.returns(point)
        if is_settled:
            break
    return point


def _downside(returns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(returns.clip(max=0)).mean(-1))


def _tangent(returns: np.ndarray) -> np.ndarray:
    """Weights [T] on the periods, whose product with any returns is at most their downside."""
    return returns.clip(max=0) / (len(returns) * _downside(returns))


def _least(scenarios: Scenarios, weights: np.ndarray) -> float:
    """A lower bound on weights . returns within the limits."""
    program = scenarios.limits()
    program.cost[:] = np.einsum("jt,t->j", scenarios.slopes, weights)
    program.solve()
    return program.bound() + float((scenarios.constant * weights).sum())
