"""Objectives that sum each period's loss beyond some level: CVaR, the expected loss and Omega."""

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.solvers.convex.simplex.linear import LinearProgram
from torchswarm.solvers.convex.simplex.scenarios import Found, Scenarios

MARGIN = 1e-8  # a ratio is proven by showing that no portfolio beats it by this share
_ROUNDS = 60
_NO_LOSS = 1e-12  # as a share of the gains


def with_losses(scenarios: Scenarios, slope: float, *, beyond_a_level: bool) -> LinearProgram:
    """The limits, and then a hinge for each period's loss. Any level is the last variable."""
    program = scenarios.limits()
    if beyond_a_level:
        program.add_variables(1, -scenarios.largest_return, scenarios.largest_return, cost=1)
    hinges = program.add_rows(scenarios.constant, most=slope)
    np.negative(scenarios.slopes, out=hinges[: len(scenarios.slopes)])
    hinges[len(scenarios.slopes) :] = -1
    return program


def cvar_program(scenarios: Scenarios, start: np.ndarray) -> LinearProgram:
    """Rockafellar and Uryasev's programme, warm-started from the tail of the portfolio `start`."""
    program = with_losses(scenarios, 1 / scenarios.tail, beyond_a_level=True)
    returns = scenarios.returns(start)
    whole = min(int(scenarios.tail), len(returns) - 1)
    program.y[returns.argpartition(whole)[:whole] - len(returns)] = 1 / scenarios.tail
    return program


def least_cvar(scenarios: Scenarios, start: np.ndarray) -> Found:
    program = cvar_program(scenarios, start)
    status = program.solve()
    return Found(scenarios.point(program), -scenarios.unit * program.bound(), status)


def least_expected_loss(scenarios: Scenarios, start: np.ndarray) -> Found:
    program = _from_losses_of(scenarios, start)
    status = program.solve()
    bound = scenarios.unit * program.bound() / len(scenarios.constant)
    return Found(scenarios.point(program), bound, status)


def highest_mean(scenarios: Scenarios, start: np.ndarray) -> Found:
    """`start` if it gains on average, or else the portfolio that gains most, if any does."""
    if scenarios.returns(start).sum() > 0:
        return Found(start)
    program = scenarios.limits()
    program.cost[:] = -scenarios.slopes.mean(1)
    status = program.solve()
    point = scenarios.point(program)
    if status == Status.OK and scenarios.returns(point).sum() <= 0:
        status = Status.NO_EXCESS_RETURN
    return Found(point, status=status)


def best_omega(scenarios: Scenarios, start: np.ndarray) -> Found:
    """Omega is 1 + total / losses. Dinkelbach's method minimises losses - total / ratio."""
    best, _, status = highest_mean(scenarios, start)
    if status != Status.OK:
        return Found(best, status=status)
    program = _from_losses_of(scenarios, best)
    totals = scenarios.slopes.sum(1)
    ratio = _gain_over_losses(scenarios.returns(best))
    for _ in range(_ROUNDS):
        if ratio == np.inf:
            return Found(best, np.inf)
        beaten = ratio * (1 + MARGIN)
        program.cost[:] = -totals / beaten
        if program.solve() != Status.OK:
            return Found(best, status=Status.FAILED)
        point = scenarios.point(program)
        found = _gain_over_losses(scenarios.returns(point))
        if program.bound() >= scenarios.constant.sum() / beaten:
            return Found(point if found > ratio else best, 1 + beaten)
        if not found > ratio:  # only rounding stands in the way of a proof
            break
        best = point
        ratio = found
    return Found(best)


def _from_losses_of(scenarios: Scenarios, start: np.ndarray) -> LinearProgram:
    program = with_losses(scenarios, 1, beyond_a_level=False)
    program.y[-len(scenarios.constant) :] = scenarios.returns(start) < 0
    return program


def _gain_over_losses(returns: np.ndarray) -> float:
    total = float(returns.sum())
    losses = -float(returns.clip(max=0).sum())
    if total <= 0:
        return 0.0
    return total / losses if losses > _NO_LOSS * total else np.inf
