"""Newton's equations for a plan in factor form: Thomas along the steps, Woodbury over the rest.

A step's variables are its J segments, n buys and n sells, and the levels of its m rows: the
factors' exposures, the linear limits and last the turnover. Each has a diagonal curvature, whose
inverse is its `give`. The equalities tie the levels to the rows, and the trades to the weights.
`interior/condensed.py` is the general form of this, in tensors.
"""

import math
from typing import Any, NamedTuple

from torchswarm.runtime.jit import inner
from torchswarm.solvers.convex.factors.fused.vectors import add, dot

RIGID = 1e-30  # the give of a weight that can't move
PROXIMAL = 1e-9  # the least give of a trade. Stiffer ones would cost the prices their digits
DEPENDENT = 1e-14  # of its diagonal, the least that a pivot is taken for


class Plan(NamedTuple):
    """All plans, or one of them. Each asset has the same number of segments, in a row."""

    loadings: Any  # [H, k, n]
    specific: Any  # [H, n]
    rows: Any  # [H, R, J]
    slope: Any  # [H, V], of what is minimised
    lower: Any  # [H, V], infinite for an exposure
    upper: Any
    emphasis: Any  # [H, V], each bound's slack times its price at the start
    impact: Any  # [H, n]
    held: Any  # [H, n], which is 0 after the first step


class Factorised(NamedTuple):
    give: Any  # [H, V]
    share: Any  # [H, J], of a change in its asset's weight
    link: Any  # [H, n], the stiffness of a trade
    inverse: Any  # [H, H, n], of each asset's tridiagonal matrix
    border: Any  # [H, m, n], each row as a slope in the weights, or the last in the trades
    apart: Any  # [H, R, J], what a row has beside that
    schur: Any  # [H x m, H x m], and then its Cholesky factor
    flat: Any  # [H x m]
    work: Any  # [2 x H + 1, J]


class Sides(NamedTuple):
    """The right sides of the equations, or their solution: a change in the variables and prices."""

    variables: Any  # [H, V]
    trades: Any  # [H, n]
    rows: Any  # [H, m]


@inner
def factorise(plan: Plan, system: Factorised) -> None:
    """From the `give`."""
    steps, factors, n = plan.loadings.shape
    _, rows, segments = plan.rows.shape
    m, each = factors + rows + 1, segments // n
    own = system.work[:steps]
    for h in range(steps):
        give, share, border = system.give[h], system.share[h], system.border[h]
        for i in range(n):
            total = RIGID
            for j in range(i * each, (i + 1) * each):
                total += give[j]
            for j in range(i * each, (i + 1) * each):
                share[j] = give[j] / total
            own[h, i] = plan.specific[h, i] + 1 / total
            buying, selling = give[segments + i], give[segments + n + i]
            system.link[h, i] = 1 / (buying + selling + PROXIMAL)
            border[m - 1, i] = (buying - selling) * system.link[h, i]
        for r in range(rows):
            row = plan.rows[h, r]
            for i in range(n):
                first, beyond = row[i * each], 0.0
                for j in range(i * each + 1, (i + 1) * each):
                    beyond += share[j] * (row[j] - first)
                border[factors + r, i] = first + beyond
                for j in range(i * each, (i + 1) * each):
                    system.apart[h, r, j] = row[j] - first - beyond
    _invert_chains(own, system.link, system.inverse)
    _couple_steps(system)
    for h in range(steps):
        _add_corner(plan, system, h)
    _cholesky(system.schur)


@inner
def _invert_chains(own: Any, link: Any, inverse: Any) -> None:
    """Each step passes its stiffness on as springs in series do, which subtracts nothing."""
    steps, n = link.shape
    for i in range(n):
        held_back = link[0, i]
        for h in range(steps - 1):
            alone = own[h, i] + held_back
            own[h, i] = alone + link[h + 1, i]
            held_back = alone * link[h + 1, i] / own[h, i]
        inverse[steps - 1, steps - 1, i] = 1 / (own[steps - 1, i] + held_back)
        for h in range(steps - 2, -1, -1):
            follows = link[h + 1, i] / own[h, i]
            for g in range(h + 1, steps):
                inverse[h, g, i] = inverse[g, h, i] = follows * inverse[h + 1, g, i]
            inverse[h, h, i] = 1 / own[h, i] + follows * inverse[h, h + 1, i]


@inner
def _couple_steps(system: Factorised) -> None:
    """The lower triangle of  border x inverse x border'."""
    steps, m, n = system.border.shape
    for h in range(steps):
        for a in range(m):
            row, entries = system.border[h, a], system.schur[h * m + a]
            for g in range(h + 1):
                moves, inverse = system.work[g], system.inverse[h, g]
                for i in range(n):
                    moves[i] = inverse[i] * row[i]
                if h and a == m - 1:
                    for i in range(n):
                        moves[i] -= system.inverse[h - 1, g, i] * row[i]
                count = m if g < h else a + 1
                for b in range(count):
                    entries[g * m + b] = dot(moves, system.border[g, b], n)
                if g and count == m:
                    entries[g * m + m - 1] -= dot(system.work[g - 1], system.border[g, m - 1], n)


@inner
def _add_corner(plan: Plan, system: Factorised, h: int) -> None:
    """How far a row's level gives while the weights stay as they are."""
    _, factors, n = plan.loadings.shape
    _, rows, segments = plan.rows.shape
    m, give, moves = factors + rows + 1, system.give[h], system.work[0]
    corner = system.schur[h * m : (h + 1) * m]
    for a in range(m):
        corner[a, h * m + a] += give[segments + 2 * n + a]
    for r in range(rows if segments > n else 0):
        for j in range(segments):
            moves[j] = give[j] * system.apart[h, r, j]
        for other in range(r + 1 if dot(moves, system.apart[h, r], segments) else 0):
            corner[factors + r, h * m + factors + other] += dot(
                moves, system.apart[h, other], segments
            )
    for i in range(n):
        buying, selling = give[segments + i], give[segments + n + i]
        both = 4 * buying * selling + PROXIMAL * (buying + selling)
        corner[m - 1, h * m + m - 1] += both * system.link[h, i]


@inner
def _cholesky(matrix: Any) -> None:
    for a in range(len(matrix)):
        row = matrix[a]
        for b in range(a):
            row[b] = (row[b] - dot(row, matrix[b], b)) / matrix[b, b]
        row[a] = math.sqrt(max(row[a] - dot(row, row, a), DEPENDENT * row[a], RIGID))


@inner
def solve(plan: Plan, system: Factorised, right: Sides, change: Sides) -> None:
    """`right` has the pull on each variable, and by how much each equality is missed."""
    steps, factors, n = plan.loadings.shape
    _, rows, segments = plan.rows.shape
    m, each, levels = factors + rows + 1, segments // n, segments + 2 * n
    force, weights, spare = system.work[:steps], system.work[steps:-1], system.work[-1]

    # The segments and the trades are eliminated, which leaves a force on each weight.
    for h in range(steps):
        give, pull, missed = system.give[h], right.variables[h], change.rows[h]
        for a in range(m):
            missed[a] = right.rows[h, a] - give[levels + a] * pull[levels + a]
        for j in range(segments):
            spare[j] = give[j] * pull[j]
        for r in range(rows if each > 1 else 0):
            missed[factors + r] += dot(system.apart[h, r], spare, segments)
        for i in range(n):
            buy, sell = segments + i, segments + n + i
            bought, sold = give[buy] * pull[buy], give[sell] * pull[sell]
            unmet = right.trades[h, i] - bought + sold
            missed[m - 1] += system.border[h, m - 1, i] * unmet + bought + sold
            change.trades[h, i], force[h, i] = unmet, -system.link[h, i] * unmet
            if h:
                force[h - 1, i] += system.link[h, i] * unmet
            for j in range(i * each, (i + 1) * each):
                force[h, i] += system.share[h, j] * pull[j]

    # The rows' prices restore what the weights would miss under that force alone.
    _respond(system, force, weights)
    for h in range(steps):
        for a in range(m):
            level = dot(system.border[h, a], weights[h], n)
            if h and a == m - 1:
                level -= dot(system.border[h, a], weights[h - 1], n)
            change.rows[h, a] = -change.rows[h, a] - level
    _divide(system.schur, change.rows, system.flat)
    for h in range(steps):
        for a in range(m):
            add(force[h, :n], change.rows[h, a], system.border[h, a])
        if h:
            add(force[h - 1, :n], -change.rows[h, m - 1], system.border[h, m - 1])
    _respond(system, force, weights)

    for h in range(steps):
        give, pull, moves = system.give[h], right.variables[h], change.variables[h]
        prices = change.rows[h]
        for a in range(m):
            moves[levels + a] = give[levels + a] * (pull[levels + a] - prices[a])
        for j in range(segments):
            spare[j] = pull[j]
        for r in range(rows if each > 1 else 0):
            add(spare, prices[factors + r], system.apart[h, r])
        for i in range(n):
            _share_out(weights[h, i], spare, give, system.share[h], moves, i * each, each)
            traded = weights[h, i] - (weights[h - 1, i] if h else 0.0) + change.trades[h, i]
            price = system.link[h, i] * traded - system.border[h, m - 1, i] * prices[m - 1]
            buy, sell = segments + i, segments + n + i
            moves[buy] = give[buy] * (pull[buy] + price + prices[m - 1])
            moves[sell] = give[sell] * (pull[sell] - price + prices[m - 1])
            change.trades[h, i] = price


@inner
def _share_out(
    weight: float, pull: Any, give: Any, share: Any, moves: Any, first: int, count: int
) -> None:
    """A change in a weight among its segments, which also move against each other."""
    mean, left = 0.0, weight
    for j in range(first, first + count):
        mean += share[j] * pull[j]
    for j in range(first, first + count):
        moves[j] = give[j] * (pull[j] - mean)
        left -= moves[j]
    for j in range(first, first + count):
        moves[j] += share[j] * left


@inner
def _respond(system: Factorised, force: Any, weights: Any) -> None:
    steps, _, n = system.inverse.shape
    for h in range(steps):
        for i in range(n):
            weights[h, i] = 0.0
        for g in range(steps):
            for i in range(n):
                weights[h, i] += system.inverse[h, g, i] * force[g, i]


@inner
def _divide(factor: Any, right: Any, flat: Any) -> None:
    """`right` [H, m] in place, by way of a `flat` copy."""
    steps, m = right.shape
    for a in range(steps * m):
        flat[a] = (right[a // m, a % m] - dot(factor[a], flat, a)) / factor[a, a]
    for a in range(steps * m - 1, -1, -1):
        right[a // m, a % m] = flat[a] / factor[a, a]
        add(flat[:a], -right[a // m, a % m], factor[a])
