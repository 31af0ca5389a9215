"""A proven bound on a node. As in `certificate.py`, it holds for any point and any multipliers.

The variance is replaced by its tangent, and the rows by their multipliers. What is left splits by
coordinate, and each takes the best of its sides. One that would rather be held, but is outside the
working set, joins it. For a ratio, the tangent gives a bound by the Cauchy-Schwarz inequality, in
which only as many undecided coordinates count as may be held: the k-support norm.
"""

import numpy as np

from torchswarm.runtime.jit import inner
from torchswarm.solvers.convex.fused.active_set import (
    FAILED,
    NO_EXCESS_RETURN,
    OK,
    RISKLESS,
    Arrays,
    dot,
)
from torchswarm.solvers.convex.fused.tableau import add_row_of, squared
from torchswarm.solvers.integer.fused.choices import LONG, OUT, SHORT, Choices, ends_of
from torchswarm.solvers.integer.fused.node import (
    LEFT,
    NEEDED,
    THRESHOLD,
    Node,
    counts_up,
    curvature_of,
    knee_of,
)
from torchswarm.solvers.integer.fused.sides import is_undecided

WORTH_HOLDING = -1e-13  # the term of a coordinate that joins the working set
NO_MEAN = 1e-12
LIKELY_RISK = 1e-3  # of the node's own volatility: a floor to go by where none can be proven


@inner
def bound_node(
    given: Arrays, ratio: bool, choices: Choices, node: Node, status: int, size: int,
    least_risk: float,
) -> tuple[float, float, int]:  # fmt: skip
    """After `solve_model`: a proven bound, one to close the node by, and how many joined."""
    x = node.weights
    rows = len(given.floors)
    work = node.work
    variance = dot(work.Px, work.x, size)
    if status == FAILED or (ratio and status == OK and variance < RISKLESS):
        return np.inf, np.inf, 0
    # Without a feasible point or a positive mean, the multipliers are to prove just that.
    on_risk = 1.0 if status == OK else 0.0
    on_mean = 1.0 if status in (OK, NO_EXCESS_RETURN) else 0.0
    if ratio and status == OK:
        on_mean = variance / dot(work.q, work.x, size)
    charge = on_risk * squared(node.figures[THRESHOLD]) / 2
    on_fewest = max(_multiplier(node, size, rows), 0.0) if counts_up(node) else 0.0
    on_most = min(_multiplier(node, size, rows + 1), 0.0)

    # The Lagrangian's slopes: of the shared risk M by coordinate, and of the rest by segment.
    for i in range(len(x)):
        node.Mx[i] = -on_risk * curvature_of(ratio, node, i) * x[i]
    for i in range(len(x)):
        add_row_of(choices.P, i, on_risk * x[i], node.Mx, len(x))
    for j in range(len(node.slopes)):
        node.slopes[j] = -on_mean * given.q[j]
    linear = on_fewest * node.figures[NEEDED] + on_most * node.figures[LEFT]
    for r in range(rows):
        multiplier = _multiplier(node, size, r)
        linear += min(multiplier * given.floors[r], multiplier * given.caps[r])
        add_row_of(given.rows, r, -multiplier, node.slopes, len(node.slopes))
    half_norm = dot(node.Mx, x, len(x)) / 2 + charge * node.figures[LEFT]

    # Each coordinate takes its best side. `linear` becomes the Lagrangian's least linear part.
    joined = 0
    for i in range(len(x)):
        if not (node.allowed[LONG, i] or node.allowed[SHORT, i]):
            continue
        least, most = _held_terms(ratio, choices, node, i, on_risk, charge, on_fewest + on_most)
        if node.allowed[OUT, i]:
            if least < WORTH_HOLDING and not node.is_working[i]:
                node.is_working[i] = True
                joined += 1
            least = min(least, 0.0)
        linear += least
        half_norm += most

    if not np.isfinite(linear + half_norm):
        return np.inf, np.inf, 0
    if status == OK and ratio:  # as in `certificate.dual_bound`, a floor on risk prices the slack
        ideal = np.sqrt(2 * half_norm) / on_mean
        slack = max(-linear, 0.0) / on_mean
        likely_risk = max(least_risk, LIKELY_RISK * np.sqrt(variance))
        return ideal + slack / least_risk, ideal + slack / likely_risk, joined
    if status == OK:
        return half_norm - linear, half_norm - linear, joined
    if status == NO_EXCESS_RETURN:  # `linear` bounds minus the mean
        return 0.0 if linear > -NO_MEAN else np.inf, 0.0, joined
    return -np.inf if linear > 0 else np.inf, -np.inf, joined  # infeasible, by Farkas's lemma


@inner
def _multiplier(node: Node, size: int, row: int) -> float:
    """Its slack's reduced cost. The slack of a violated row also has a reward of its own."""
    return node.work.price[size + row] + node.work.q[size + row]


@inner
def _held_terms(
    ratio: bool, choices: Choices, node: Node, i: int, on_risk: float, charge: float, reward: float
) -> tuple[float, float]:
    """The least that holding coordinate i adds to the linear part, and the most to the norm."""
    curvature = on_risk * curvature_of(ratio, node, i)
    undecided = is_undecided(node.allowed, i)
    assets = choices.sizes[i] if undecided else 0.0
    least = np.inf
    most = 0.0
    for side in (LONG, SHORT):
        if not node.allowed[side, i]:
            continue
        touch = node.weights[i]  # where the tangent to d w^2 / 2 is taken
        if undecided and curvature > 0:
            knee = knee_of(ratio, choices, node, i, side)
            touch = max(knee + node.beyond[i], knee)
            if side == SHORT:
                touch = min(node.beyond[i] - knee, -knee)
        term = -reward * assets
        for j in range(choices.first[i], choices.first[i + 1]):
            low, high = ends_of(choices, j, side)
            slope = node.slopes[j] + node.Mx[i] + curvature * touch
            term += min(slope * low, slope * high)
        in_norm = curvature * touch * touch / 2 - charge * assets
        least = min(least, term if ratio else term - in_norm)
        most = max(most, in_norm if ratio else 0.0)
    return least, most
