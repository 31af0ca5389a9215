"""A second-order estimate of what each swap of holdings would lose.

The other holdings adjust freely, at today's multipliers of the limits. With H the inverse
covariance of the holdings, selling weight s of holding i and buying b of coordinate j then loses

    price_j b - price_i s + residual_j b^2 / 2 + (hedge_i b - s)^2 / (2 H_ii)

where hedge is the regression of j on the holdings and residual_j the variance that it leaves.
"""

from typing import Any

import numpy as np

from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner
from torchswarm.solvers.convex.fused.active_set import UNBOUNDED, Arrays
from torchswarm.solvers.convex.fused.tableau import solve_factor, squared
from torchswarm.solvers.integer.fused.choices import (
    CURRENT,
    LONG,
    OUT,
    SIDES,
    TRIED,
    Choices,
    Scratch,
    assets_held,
    copy_into,
    ends_of,
)

LEAST_CURVATURE = 1e-12
LEAST_PIVOT = 1e-10


@inner
def rank_moves(given: Arrays, ratio: bool, choices: Choices, scratch: Scratch) -> int:
    """Fill `scratch.moves` with those of least estimated loss. Returns how many, or -1."""
    if not _reduced_costs(given, ratio, choices, scratch):
        return -1
    sides = scratch.sides[CURRENT]
    weight = scratch.totals[0]
    mean_price = scratch.totals[1]
    inverse = scratch.inverse[1]
    holdings = _invert_holdings(choices, scratch)
    assets = assets_held(choices, sides)
    found = 0
    checked = 0
    for added in range(-1, SIDES * len(sides)):  # -1 adds nothing
        checked = check_interrupt(checked)
        j = added // SIDES
        side = added % SIDES
        low = high = price = residual = gained = 0.0
        for a in range(holdings):
            scratch.hedge[a] = 0.0
        if added >= 0:
            if side == OUT or sides[j] == side or not choices.allowed[side, j]:
                continue
            low, high, price = _entry(choices, scratch, j, side)
            residual = _regress_on_holdings(choices, scratch, holdings, j)
            gained = choices.sizes[j] * (sides[j] == OUT)
        changes_side = added >= 0 and sides[j] != OUT

        for a in range(-1, holdings):  # -1 drops nothing
            i = -1
            sold = hedge = stiffness = lost = 0.0
            if a >= 0:
                i = scratch.held[a]
                sold = weight[i]
                hedge = scratch.hedge[a]
                stiffness = 1 / inverse[a, a]
                lost = choices.sizes[i]
            if changes_side:
                possible = i == j
            else:
                can_drop = choices.allowed[OUT, i] if a >= 0 else added >= 0
                possible = can_drop and (
                    choices.counts[0] <= assets + gained - lost <= choices.counts[1]
                )
            if not possible:
                continue
            curvature = max(residual, 0.0) + stiffness * hedge * hedge + LEAST_CURVATURE
            bought = min(max((stiffness * hedge * sold - price) / curvature, low), high)
            loss = price * bought - mean_price[i] * sold + residual * bought * bought / 2
            loss += stiffness * squared(hedge * bought - sold) / 2
            if found < len(scratch.moves) or loss < scratch.moves[found - 1, 0]:
                found = _insert(scratch.moves, found, loss, i, added)
    return found


@inner
def _reduced_costs(given: Arrays, ratio: bool, choices: Choices, scratch: Scratch) -> bool:
    """Price each segment, and total by coordinate. False for a ratio with no positive mean."""
    x = scratch.points[CURRENT]
    Px = scratch.points[TRIED]  # which is free between tries
    rows = len(given.floors)
    for j in range(len(x)):
        Px[j] = 0.0
    for i in range(len(x)):
        if x[i] != 0:
            for j in range(len(x)):
                Px[j] += x[i] * given.P[i, j]
    mean = variance = 0.0
    for j in range(len(x)):
        mean += x[j] * given.q[j]
        variance += x[j] * Px[j]
    if ratio and mean <= 0:
        return False

    weight = scratch.totals[0]
    mean_price = scratch.totals[1]
    for i in range(len(weight)):
        weight[i] = mean_price[i] = 0.0
    for j in range(len(x)):
        price = Px[j] - (variance / mean if ratio else 1.0) * given.q[j]
        for r in range(rows):
            price -= scratch.prices[r] * given.rows[r, j]
        scratch.prices[rows + j] = price
        weight[choices.owner[j]] += x[j]
        mean_price[choices.owner[j]] += x[j] * price
    for i in range(len(weight)):
        mean_price[i] = mean_price[i] / weight[i] if weight[i] != 0 else 0.0
    return True


@inner
def _entry(choices: Choices, scratch: Scratch, j: int, side: int) -> tuple[float, float, float]:
    """The range of coordinate j on a side, and its best price for entering there."""
    sign = 1.0 if side == LONG else -1.0
    best = UNBOUNDED
    rows = len(scratch.prices) - len(choices.owner)
    for k in range(choices.first[j], choices.first[j + 1]):
        start, end = ends_of(choices, k, side)
        if start != 0 or end != 0:
            best = min(best, sign * scratch.prices[rows + k])
    return choices.ranges[side, j, 0], choices.ranges[side, j, 1], sign * best


@inner
def _regress_on_holdings(choices: Choices, scratch: Scratch, holdings: int, j: int) -> float:
    """Add coordinate j's coefficients to `scratch.hedge`. Returns its residual variance."""
    held = scratch.held
    hedge = scratch.hedge
    inverse = scratch.inverse[1]
    for b in range(holdings):
        covariance = choices.P[j, held[b]]
        for a in range(holdings):
            hedge[a] += inverse[b, a] * covariance
    residual = choices.P[j, j]
    for a in range(holdings):
        residual -= hedge[a] * choices.P[j, held[a]]
    return residual


@inner
def _invert_holdings(choices: Choices, scratch: Scratch) -> int:
    """List the holdings and invert their covariance by Cholesky. Returns how many there are."""
    held = scratch.held
    factor = scratch.inverse[0]
    inverse = scratch.inverse[1]
    count = 0
    for i in range(len(choices.sizes)):
        if scratch.sides[CURRENT, i] != OUT:
            held[count] = i
            count += 1
    checked = 0
    for a in range(count):
        checked = check_interrupt(checked)
        for b in range(a + 1):
            entry = choices.P[held[a], held[b]]
            for k in range(b):
                entry -= factor[a, k] * factor[b, k]
            factor[a, b] = entry / factor[b, b] if b < a else np.sqrt(max(entry, LEAST_PIVOT))
    for a in range(count):
        checked = check_interrupt(checked)
        for b in range(count):
            inverse[a, b] = a == b
        solve_factor(factor, inverse[a], count)
    return count


@inner
def _insert(moves: Any, found: int, loss: float, dropped: int, added: int) -> int:
    """One step of an insertion sort that keeps only the best moves. Returns how many are kept."""
    at = min(found, len(moves) - 1)
    while at > 0 and moves[at - 1, 0] > loss:
        copy_into(moves[at], moves[at - 1])
        at -= 1
    moves[at, 0] = loss
    moves[at, 1] = dropped
    moves[at, 2] = added
    return min(found + 1, len(moves))
