"""Hartigan's K-means on squared distances alone, so its cost is free of the series' length.

A cluster's inertia is the sum of its pairwise squared distances over its size. The state is
`labels` [n], `sizes` [k], `pairs` [k] (those sums) and `sums` [k, n] (from each point to all of
each cluster). Pricing a move then takes O(1), and making it O(n).

Each start settles at some count of clusters, merges two and settles again, down to the lowest
count wanted. One start thus serves many counts, and finds better optima than a direct one.
"""

from functools import lru_cache

import numpy as np

from torchswarm.errors import parameter
from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner, lazy_kernel
from torchswarm.runtime.memory import check_fits

_Array = np.ndarray

_LEAST_GAIN = 1e-11  # of the total scatter; a move that gains less could cycle on rounding
_SURPLUS = 6  # starts begin with up to this many clusters more than are wanted
_MERGE_CANDIDATES = 3  # always taking the cheapest merge would lead all starts to one optimum
_MOST_CACHED = 2**20  # starts x points


def partitions(
    distances: _Array, counts: range, starts: int, min_size: int
) -> tuple[_Array, _Array]:
    """The best labels [2, counts, n] found and their inertia [2, counts].

    Row 0 is the best of all. Row 1 is the best with no cluster under `min_size`, and its inertia
    is infinite if no start ended that way.
    """
    points = len(distances)
    top = min(counts[-1] + _SURPLUS, points)
    best = np.zeros((2, len(counts), points), dtype=np.int64)
    inertia = np.full((2, len(counts)), np.inf)
    squared = np.square(distances, order="C")
    # Unsigned labels spare every lookup a test for negative indices.
    state = np.zeros(points, np.uint64), np.zeros(top), np.zeros(top), np.zeros((top, points))
    orders = (_cached_orders if starts * points <= _MOST_CACHED else _orders)(starts, points)
    tolerance = _LEAST_GAIN * squared.sum() / points
    _search(
        squared, orders, counts[0], min_size, tolerance, *state, np.zeros((2, top)), best, inertia
    )
    return best, inertia


def _orders(starts: int, points: int) -> _Array:
    """Shuffles [starts, points], the same for every window so that labels depend on data alone."""
    subject = f"{starts:,} " + parameter("starts") + f" of K-means on {points:,} assets"
    check_fits(2 * 8 * starts * points, subject, "ask for fewer", by_machine=True)
    return np.random.default_rng(0).random((starts, points)).argsort()


_cached_orders = lru_cache(maxsize=16)(_orders)


@lazy_kernel
def _search(
    squared: _Array, orders: _Array, fewest: int, min_size: int, tolerance: float,
    labels: _Array, sizes: _Array, pairs: _Array, sums: _Array,
    scratch: _Array, best: _Array, least: _Array,
) -> None:  # fmt: skip
    top = len(sizes)
    checked = 0
    for start in range(len(orders)):
        count = top - start % (top - fewest + 1)
        _fill(squared, orders[start], count, labels, sizes, pairs, sums)
        while True:
            checked = check_interrupt(checked)
            _settle(squared, count, tolerance, labels, sizes, pairs, sums, scratch)
            slot = count - fewest
            if slot < least.shape[1]:
                inertia = 0.0
                rows = 2
                for c in range(count):
                    inertia += pairs[c] / sizes[c]
                    if sizes[c] < min_size:
                        rows = 1
                for row in range(rows):
                    if inertia < least[row, slot] - tolerance:
                        least[row, slot] = inertia
                        for i in range(len(labels)):
                            best[row, slot, i] = labels[i]
            if slot == 0:
                break
            _merge(orders[start, slot], count, labels, sizes, pairs, sums, scratch)
            count -= 1


@inner
def _fill(
    squared: _Array, order: _Array, count: int,
    labels: _Array, sizes: _Array, pairs: _Array, sums: _Array,
) -> None:  # fmt: skip
    """Seed the clusters with the first points in `order`; each later one joins the cheapest."""
    for rank in range(len(order)):
        point = order[rank]
        choice = rank
        if rank < count:
            sizes[rank] = pairs[rank] = 0.0
            for j in range(len(order)):
                sums[rank, j] = 0.0
        else:
            least = np.inf
            for c in range(count):
                cost = (sums[c, point] * sizes[c] - pairs[c]) / (sizes[c] * (sizes[c] + 1))
                if c == 0 or cost < least:
                    choice = c
                    least = cost
        labels[point] = choice
        sizes[choice] += 1
        pairs[choice] += sums[choice, point]
        for j in range(len(order)):
            sums[choice, j] += squared[point, j]


@inner
def _settle(
    squared: _Array, count: int, tolerance: float,
    labels: _Array, sizes: _Array, pairs: _Array, sums: _Array, prices: _Array,
) -> None:  # fmt: skip
    """Move single points for as long as that lowers the inertia."""
    points = len(labels)
    last = points - 1
    moved = True
    while True:
        for i in range(points):
            if moved:  # joining cluster c costs prices[0, c] * sums[c, i] - prices[1, c]
                for c in range(count):
                    prices[0, c] = 1 / (sizes[c] + 1)
                    prices[1, c] = pairs[c] * prices[0, c] / sizes[c]
            choice = current = labels[i]
            size = sizes[current]
            if size > 1:
                least = (sums[current, i] * size - pairs[current]) / (size * (size - 1)) - tolerance
                for c in range(count):
                    cost = prices[0, c] * sums[c, i] - prices[1, c]
                    if (cost < least) & (np.uint64(c) != current):
                        choice = np.uint64(c)
                        least = cost
            moved = choice != current
            if moved:
                last = i
                labels[i] = choice
                sizes[current] -= 1
                sizes[choice] += 1
                pairs[current] -= sums[current, i]
                pairs[choice] += sums[choice, i]
                for j in range(points):
                    sums[current, j] -= squared[i, j]
                for j in range(points):
                    sums[choice, j] += squared[i, j]
            elif i == last:
                return


@inner
def _merge(
    draw: int, count: int,
    labels: _Array, sizes: _Array, pairs: _Array, sums: _Array, scratch: _Array,
) -> None:  # fmt: skip
    """Make the cheapest merge open to a few clusters. The last cluster takes the freed number."""
    kept = 0
    freed = 1
    joint = 0.0
    least = np.inf
    for candidate in range(draw, draw + _MERGE_CANDIDATES):
        a = candidate % count
        for b in range(count):
            scratch[0, b] = pairs[a] + pairs[b]
        for i in range(len(labels)):
            scratch[0, labels[i]] += sums[a, i]
        for b in range(count):
            cost = scratch[0, b] / (sizes[a] + sizes[b]) - pairs[a] / sizes[a] - pairs[b] / sizes[b]
            if b != a and cost < least:
                kept, freed = (a, b) if a < b else (b, a)
                joint = scratch[0, b]
                least = cost
    last = count - 1
    sizes[kept] = sizes[kept] + sizes[freed]
    pairs[kept] = joint
    sizes[freed] = sizes[last]
    pairs[freed] = pairs[last]
    for i in range(len(labels)):
        sums[kept, i] += sums[freed, i]
        sums[freed, i] = sums[last, i]
        if labels[i] == freed:
            labels[i] = kept
        elif labels[i] == last:
            labels[i] = freed
