"""Branch and bound around any convex solver. It branches as the compiled search does."""

import heapq
from itertools import count

import numpy as np

from torchswarm.solvers.convex.cuts.arrays import ArrayOptimum
from torchswarm.solvers.integer.fused import sides
from torchswarm.solvers.integer.incumbent import SearchLimit
from torchswarm.solvers.integer.nodes import Nodes


def search(
    problem: Nodes, best: ArrayOptimum, start: np.ndarray, limit: SearchLimit
) -> tuple[ArrayOptimum, bool]:
    """Improve on `best`, whose bound is the root's. Also returns whether nodes are still open."""
    choices = problem.choices
    ranges = choices.ranges
    nodes = min(limit.nodes, limit.effort // problem.effort)
    order = count()
    closed = -np.inf  # the best bound of any closed node
    root = np.inf if np.isnan(best.bound) else best.bound
    waiting = [(-root, next(order), choices.allowed.copy(), start)]
    while waiting and nodes > 0:
        key, _, allowed, weights = heapq.heappop(waiting)
        bound = -key
        node = None
        while bound > sides.cutoff(best.score):  # a dive, which holds one more coordinate a step
            needed, left = sides.apply_counts(choices, allowed)
            lower = np.where(allowed, ranges[..., 0], np.inf).min(0)
            upper = np.where(allowed, ranges[..., 1], -np.inf).max(0)
            if needed > left:
                bound = -np.inf
                break
            # A child keeps its parent's optimum, if that lies within its own bounds.
            is_outside = ((weights < lower) | (weights > upper)).any()
            if node is None or np.isnan(node.score) or is_outside:
                if nodes <= 0:
                    heapq.heappush(waiting, (-bound, next(order), allowed, weights))
                    bound = -np.inf
                    break
                nodes -= 1
                node = problem.solve(lower, upper, weights)
                weights = node.point
                bound = float(np.fmin(bound, node.bound))
                if node.score > best.score and sides.is_portfolio(choices, weights):
                    best = node
            i = sides.branching_coordinate(choices, allowed, weights)
            if node.score <= sides.cutoff(best.score) or i < 0:
                break
            other = allowed.copy()
            sides.branch(allowed, other, i, weights[i])
            heapq.heappush(waiting, (-bound, next(order), other, weights))
        closed = max(closed, bound)
    still_open = -waiting[0][0] if waiting else -np.inf
    proven = best._replace(bound=max(closed, still_open, best.score))
    return proven, bool(still_open > sides.cutoff(best.score))
