"""Branch and bound over which assets are held.

The search dives by holding one more coordinate at a time, and then goes on from the open node with
the best bound. While the pool of open nodes is full it goes depth first, which needs no more room.
"""

from typing import Any, NamedTuple

import numpy as np

from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner, lazy_kernel
from torchswarm.solvers.convex.fused.active_set import (
    NO_EXCESS_RETURN,
    OK,
    RISKLESS,
    Arrays,
    one_of,
)
from torchswarm.solvers.integer.fused.choices import (
    OUT,
    SIDES,
    Choices,
    choices_of,
    copy_into,
    part,
)
from torchswarm.solvers.integer.fused.node import (
    LEFT,
    NEEDED,
    THRESHOLD,
    Node,
    solve_model,
    update_threshold,
)
from torchswarm.solvers.integer.fused.node_bound import bound_node
from torchswarm.solvers.integer.fused.sides import (
    apply_counts,
    branch,
    branching_coordinate,
    cutoff,
    is_portfolio,
)

RECENT = 4  # a coordinate that was held within this many nodes starts in the working set
SCORE, BOUND, IS_OPEN, NODES, EFFORT = range(5)  # of `Searches.totals`


class Searches(NamedTuple):
    """For each of M problems, or for one: what its search starts from, and what it finds."""

    start: Any  # [M, n], the root's optimum. It leaves as the start of the best open node
    diagonal: Any  # [M, n], which leaves P positive semidefinite when taken off it
    least_risk: Any  # [M], a floor on the volatility of a ratio's optimum
    allowance: Any  # [M, 2]: the most nodes, and the most effort
    best: Any  # [M, n]
    totals: Any  # [M, 5]. The score comes in as that of `best`, and the rest as zeros


class Pool(NamedTuple):
    """Room for the open nodes, in slots. The first `count` of `order` are in use."""

    allowed: Any  # [slots, SIDES, n]
    weights: Any  # [slots, n]
    thresholds: Any  # [slots]
    bounds: Any  # [slots], by place in `order`
    order: Any  # [slots]
    last_held: Any  # [n], the last node in which a coordinate had a weight


@lazy_kernel
def search_range(
    start: int, stop: int, batch: Arrays, ratio: bool, choices: Choices, searches: Searches,
    node: Node, pool: Pool,
) -> None:  # fmt: skip
    for m in range(start, stop):
        own = choices_of(choices, m)
        for i in range(len(node.weights)):
            node.weights[i] = searches.start[m, i]
            node.diagonal[i] = searches.diagonal[m, i]
            node.reach[i] = np.sqrt(own.sizes[i] / node.diagonal[i])
            pool.last_held[i] = -np.inf
            for side in range(SIDES):
                node.allowed[side, i] = own.allowed[side, i]
        node.figures[THRESHOLD] = 0.0
        search = Searches(
            searches.start[m], searches.diagonal[m], searches.least_risk[m], searches.allowance[m],
            searches.best[m], searches.totals[m],
        )  # fmt: skip
        _search(one_of(batch, m), ratio, own, search, node, pool)


@inner
def _search(
    given: Arrays, ratio: bool, choices: Choices, search: Searches, node: Node, pool: Pool
) -> None:
    totals = search.totals
    count = _push(node, pool, 0, np.inf)
    closed = -np.inf  # the best bound of any closed node
    room = len(pool.order) - longest_dive(len(node.weights))
    is_diving = True
    checked = 0
    while count and totals[NODES] < search.allowance[0] and totals[EFFORT] < search.allowance[1]:
        checked = check_interrupt(checked)
        bound = _pop(node, pool, count, is_diving or count > room)
        count -= 1
        i = -1
        if bound > _cutoff(ratio, totals[SCORE]):
            found, is_closed = _relax(given, ratio, choices, search, node, pool)
            bound = min(bound, found)
            i = -1 if is_closed else branching_coordinate(choices, node.allowed, node.weights)
        is_diving = i >= 0
        if is_diving:
            update_threshold(ratio, choices, node)
            other = pool.allowed[pool.order[count]]
            count = _push(node, pool, count, bound)
            branch(node.allowed, other, i, node.weights[i])
            count = _push(node, pool, count, bound)
        else:
            closed = max(closed, bound)

    still_open = -np.inf
    if count:
        still_open = _pop(node, pool, count, False)
        copy_into(search.start, node.weights)
    totals[BOUND] = max(closed, still_open, totals[SCORE])
    totals[IS_OPEN] = still_open > _cutoff(ratio, totals[SCORE])


@inner
def longest_dive(width: int) -> int:
    """The most nodes that a depth-first search leaves open. It branches twice on a coordinate."""
    return 2 * width + 2


@inner
def _cutoff(ratio: bool, score: float) -> float:
    """A ratio must be positive to be of any use."""
    return max(cutoff(score), 0.0) if ratio else cutoff(score)


@inner
def _push(node: Node, pool: Pool, count: int, bound: float) -> int:
    slot = pool.order[count]
    for side in range(SIDES):
        copy_into(pool.allowed[slot, side], node.allowed[side])
    copy_into(pool.weights[slot], node.weights)
    pool.thresholds[slot] = node.figures[THRESHOLD]
    pool.bounds[count] = bound
    return count + 1


@inner
def _pop(node: Node, pool: Pool, count: int, newest: bool) -> float:
    """Load the newest open node, or else the one with the best bound, which is returned."""
    last = count - 1
    chosen = last
    bound = pool.bounds[last]
    for place in range(0 if newest else last):
        if pool.bounds[place] > bound:
            chosen = place
            bound = pool.bounds[place]
    slot = pool.order[chosen]
    pool.order[chosen] = pool.order[last]
    pool.bounds[chosen] = pool.bounds[last]
    pool.order[last] = slot
    for side in range(SIDES):
        copy_into(node.allowed[side], pool.allowed[slot, side])
    copy_into(node.weights, pool.weights[slot])
    node.figures[THRESHOLD] = pool.thresholds[slot]
    return bound


@inner
def _relax(
    given: Arrays, ratio: bool, choices: Choices, search: Searches, node: Node, pool: Pool
) -> tuple[float, bool]:
    """Solve the node, and keep any better portfolio. Returns its bound, and whether it closes."""
    needed, left = apply_counts(choices, node.allowed)
    if needed > left:
        return -np.inf, True
    node.figures[NEEDED] = needed
    node.figures[LEFT] = left
    if left == 0:
        node.figures[THRESHOLD] = 0.0
    totals = search.totals
    totals[NODES] += 1
    x = node.weights
    for i in range(len(x)):
        is_recent = totals[NODES] - pool.last_held[i] <= RECENT
        node.is_working[i] = x[i] != 0 or is_recent or not node.allowed[OUT, i]

    tightest = np.inf
    while True:
        node.work.effort[0] = 0.0
        status, size = solve_model(given, ratio, choices, node)
        bound, claimed, joined = bound_node(
            given, ratio, choices, node, status, size, search.least_risk
        )
        tightest = min(tightest, bound)
        for i in range(len(x)):
            if x[i] != 0:
                pool.last_held[i] = totals[NODES]
        # About the nanoseconds of pricing, of stating the model and of solving it.
        totals[EFFORT] += 2000 + 60 * len(x) + 2 * size * size + node.work.effort[0] / 2
        if status in (OK, NO_EXCESS_RETURN) and is_portfolio(choices, x):
            score = _score(given, ratio, choices, x)
            if score > totals[SCORE]:
                totals[SCORE] = score
                copy_into(search.best, x)
        is_closed = min(tightest, np.inf if joined else claimed) <= _cutoff(ratio, totals[SCORE])
        if is_closed or not joined:
            return tightest, is_closed


@inner
def _score(given: Arrays, ratio: bool, choices: Choices, x: Any) -> float:
    mean = variance = 0.0
    for i in range(len(x)):
        if x[i] != 0:
            for j in range(choices.first[i], choices.first[i + 1]):
                mean += given.q[j] * part(x[i], choices.edges[j, 0], choices.edges[j, 1])
            for k in range(len(x)):
                variance += x[i] * choices.P[i, k] * x[k]
    return mean / np.sqrt(max(variance, RISKLESS)) if ratio else mean - variance / 2
