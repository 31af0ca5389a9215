"""Mehrotra's interior-point method for plans in factor form. `plan_system.py` has their layout."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchswarm.measures import IMPACT_POWER
from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.status import Status
from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner, kernel
from torchswarm.solvers.convex.factors.fused.plan_system import (
    Factorised,
    Plan,
    Sides,
    factorise,
    solve,
)
from torchswarm.solvers.convex.factors.fused.vectors import add, dot

OK, FAILED = int(Status.OK), int(Status.FAILED)
ITERATIONS = 60
CONVERGED = 2e-10  # the duality gap, as a share of the objective
SMALLEST_SCALE = 1e-4
FEASIBLE = 1e-11
TO_BOUNDARY = 0.99
TRUST = 3  # as in `interior/mehrotra.py`


class Barrier(NamedTuple):
    """Each is [2, H, V], for the lower and the upper bounds. An absent one has a price of 0."""

    slack: Any
    price: Any
    target: Any  # for the product of the two
    change: Any  # in the price


class Scratch(NamedTuple):
    system: Factorised
    barrier: Barrier
    right: Sides
    change: Sides
    slope: Any  # [H, V], of the Lagrangian without the bounds
    weights: Any  # [H, n]


def allocate(plans: Plan) -> Scratch:
    _, steps, factors, n = plans.loadings.shape
    rows, segments = plans.rows.shape[2:]
    m, variables = factors + rows + 1, plans.slope.shape[2]

    def by_step(*shapes: Any) -> list[Any]:
        return [np.zeros((steps, *np.atleast_1d(shape))) for shape in shapes]

    parts = by_step(variables, segments, n, (steps, n), (m, n), (rows, segments))
    squares = np.zeros((steps * m, steps * m)), np.zeros(steps * m)
    system = Factorised._make([*parts, *squares, np.zeros((2 * steps + 1, segments))])
    right, change = (Sides._make(by_step(variables, n, m)) for _ in range(2))
    barrier = Barrier._make(np.zeros((2, steps, variables)) for _ in range(4))
    return Scratch(system, barrier, right, change, *by_step(variables, n))


@kernel
def solve_range(
    start: int, stop: int, plans: Plan, work: Scratch, found: Sides, status: Any
) -> None:
    """`found` comes with variables that are inside their bounds, and leaves with the optimum."""
    for p in range(start, stop):
        plan = Plan(
            plans.loadings[p], plans.specific[p], plans.rows[p], plans.slope[p], plans.lower[p],
            plans.upper[p], plans.emphasis[p], plans.impact[p], plans.held[p],
        )  # fmt: skip
        status[p] = _minimise(plan, work, Sides(found.variables[p], found.trades[p], found.rows[p]))


@inner
def _minimise(plan: Plan, work: Scratch, now: Sides) -> int:
    barrier, checked = work.barrier, 0
    first_gap = _start(plan, work, now)
    for _ in range(ITERATIONS):
        checked = check_interrupt(checked)
        objective, missed = _residuals(plan, work, now)
        gap = _gap_after(0.0, barrier, work.change.variables)
        if not gap < np.inf:
            break
        if gap < CONVERGED * max(abs(objective), SMALLEST_SCALE) and missed < FEASIBLE:
            return OK
        factorise(plan, work.system)
        _aim(plan, barrier, work.change.variables, 0.0, 0.0)
        length = _newton(plan, work)
        centring = (_gap_after(length, barrier, work.change.variables) / gap) ** 3
        _aim(
            plan,
            barrier,
            work.change.variables,
            centring * gap / first_gap,
            min(TRUST * length, 1.0),
        )
        length = _newton(plan, work)
        for h in range(len(now.variables)):
            add(now.variables[h], length, work.change.variables[h])
            add(now.trades[h], length, work.change.trades[h])
            add(now.rows[h], length, work.change.rows[h])
            for side in range(2):
                add(barrier.slack[side, h], length * (1 - 2 * side), work.change.variables[h])
                add(barrier.price[side, h], length, barrier.change[side, h])
    return FAILED


@inner
def _start(plan: Plan, work: Scratch, now: Sides) -> float:
    """On the central path. Returns the duality gap."""
    steps, factors, n = plan.loadings.shape
    gap, barrier = 0.0, work.barrier
    for h in range(steps):
        for a in range(factors):
            for i in range(n):
                work.system.border[h, a, i] = plan.loadings[h, a, i]
        for v in range(plan.lower.shape[1]):
            is_trade = 0 <= v - plan.rows.shape[2] < 2 * n
            is_bounded = is_trade or SLACK < plan.upper[h, v] - plan.lower[h, v] < np.inf
            gap += 2 * is_bounded * plan.emphasis[h, v]
            work.change.variables[h, v] = 0.0
            for side in range(2):
                end = plan.upper[h, v] if side else plan.lower[h, v]
                slack = abs(now.variables[h, v] - end) if is_bounded else np.inf
                barrier.slack[side, h, v] = slack
                barrier.price[side, h, v] = plan.emphasis[h, v] / slack
                barrier.change[side, h, v] = 0.0
    return gap


@inner
def _residuals(plan: Plan, work: Scratch, now: Sides) -> tuple[float, float]:
    """The slopes, the gives and the misses. Returns the objective and the largest miss."""
    steps, factors, n = plan.loadings.shape
    _, rows, segments = plan.rows.shape
    m, each, levels = factors + rows + 1, segments // n, segments + 2 * n
    objective, largest = 0.0, 0.0
    for h in range(steps):
        v, slope, give = now.variables[h], work.slope[h], work.system.give[h]
        weights, prices, missed = work.weights[h], now.rows[h], work.right.rows[h]
        objective += dot(plan.slope[h], v, len(v))
        for at in range(len(v)):
            slope[at] = plan.slope[h, at]
            give[at] = 0.0  # first its curvature
            for side in range(2):
                give[at] += work.barrier.price[side, h, at] / work.barrier.slack[side, h, at]
        by_asset = work.system.work[0, :n]
        missed[m - 1] = 0.0
        for i in range(n):
            weights[i] = 0.0
            for j in range(i * each, (i + 1) * each):
                weights[i] += v[j]
            objective += plan.specific[h, i] * weights[i] * weights[i] / 2
            by_asset[i] = plan.specific[h, i] * weights[i] + now.trades[h, i]
            by_asset[i] -= now.trades[h + 1, i] if h + 1 < steps else 0.0
            unmet = weights[i] - (work.weights[h - 1, i] if h else 0.0) - plan.held[h, i]
            for side in range(2):
                at, sign = segments + side * n + i, 1 - 2 * side
                size = work.barrier.slack[0, h, at]
                marginal = IMPACT_POWER * plan.impact[h, i] * math.sqrt(size)
                objective += marginal * size / IMPACT_POWER
                slope[at] += marginal - sign * now.trades[h, i] - prices[m - 1]
                give[at] += (IMPACT_POWER - 1) * marginal / size
                unmet -= sign * size
                missed[m - 1] += size
            work.right.trades[h, i], largest = unmet, max(largest, abs(unmet))
        for a in range(factors):
            missed[a] = dot(plan.loadings[h, a], weights, n)
            add(by_asset, -prices[a], plan.loadings[h, a])
            objective += missed[a] * missed[a] / 2
            slope[levels + a] += v[levels + a]
            give[levels + a] = 1.0
        for j in range(segments):
            slope[j] += by_asset[j // each]
        for r in range(rows):
            missed[factors + r] = dot(plan.rows[h, r], v, segments)
            add(slope[:segments], -prices[factors + r], plan.rows[h, r])
        for a in range(m):
            missed[a] -= v[levels + a]
            slope[levels + a] += prices[a]
            largest = max(largest, abs(missed[a]))
        for at in range(len(v)):
            give[at] = 1 / give[at] if give[at] else 0.0
    return objective, largest


@inner
def _aim(plan: Plan, barrier: Barrier, moves: Any, centre: float, trust: float) -> None:
    """At that multiple of the first products, less some of the last second-order error."""
    for side in range(2):
        sign = trust * (1 - 2 * side)
        for h in range(len(moves)):
            for v in range(moves.shape[1]):
                error = sign * moves[h, v] * barrier.change[side, h, v]
                barrier.target[side, h, v] = centre * plan.emphasis[h, v] - error


@inner
def _newton(plan: Plan, work: Scratch) -> float:
    """The direction towards the targets. Returns how far it can be followed."""
    barrier, pull, moves = work.barrier, work.right.variables, work.change.variables
    steps, variables = pull.shape
    for h in range(steps):
        for v in range(variables):
            of_bounds = barrier.target[0, h, v] / barrier.slack[0, h, v]
            of_bounds -= barrier.target[1, h, v] / barrier.slack[1, h, v]
            pull[h, v] = of_bounds - work.slope[h, v]
    solve(plan, work.system, work.right, work.change)
    shrinkage = TO_BOUNDARY
    for side in range(2):
        for h in range(steps):
            for v in range(variables):
                slack, price = barrier.slack[side, h, v], barrier.price[side, h, v]
                growth = (1 - 2 * side) * moves[h, v] / slack
                change = barrier.target[side, h, v] / slack - price * (1 + growth)
                barrier.change[side, h, v] = change
                shrinkage = max(shrinkage, -growth, -change / price if price else 0.0)
    return TO_BOUNDARY / shrinkage


@inner
def _gap_after(length: float, barrier: Barrier, moves: Any) -> float:
    gap = 0.0
    for side in range(2):
        for h in range(len(moves)):
            for v in range(moves.shape[1]):
                price = barrier.price[side, h, v]
                if price != 0:
                    slack = barrier.slack[side, h, v] + length * (1 - 2 * side) * moves[h, v]
                    gap += slack * (price + length * barrier.change[side, h, v])
    return gap
