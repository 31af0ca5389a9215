"""Local search over which assets are held, with an exact solve for each choice.

A move drops one holding, adds one, or both. A second-order estimate ranks all moves at once,
and only the most promising are solved. Seeded random swaps then restart the descent.
"""

from typing import Any, NamedTuple

import numpy as np

from torchswarm.runtime.jit import inner, kernel
from torchswarm.solvers.exact.fused.active_set import INFEASIBLE, NO_GAIN, OK, Arrays, one_of, solve
from torchswarm.solvers.exact.fused.tableau import Work, solve_factor

UNFIT = -1e9  # times one plus the breach: the merit of a choice that cannot meet the limits
TRIES = 24  # moves solved before a choice counts as locally best


class Choices(NamedTuple):
    """What may be held. The side of a coordinate is 0 (out), 1 (long) or 2 (short)."""

    cov: Any  # [M, n, n]
    owner: Any  # [M, J]
    ends: Any  # [M, 3, J, 2], each segment's bounds on each side
    allowed: Any  # [M, 3, n]
    sizes: Any  # [M, n]
    counts: Any  # [2], fewest and most assets


class Scratch(NamedTuple):
    small: Arrays  # the programme cut down to the held segments
    work: Work
    points: Any  # [3, J]: cut down, tried, current
    held: Any  # [J], indices
    sides: Any  # [2, n]: tried, current
    totals: Any  # [2, n] per coordinate: weight and mean price
    inverse: Any  # [2, n, n]: a Cholesky factor on the holdings, and its inverse's rows
    hedge: Any  # [n]
    prices: Any  # [J + R]
    moves: Any  # [TRIES, 3]: estimate, dropped, added
    random: Any  # [1], uint64


@kernel
def search_range(
    start: int, stop: int, batch: Arrays, ratio: bool, choices: Choices, restarts: int,
    seeds: Any, scratch: Scratch, sides: Any, points: Any,
) -> None:  # fmt: skip
    """Improve `sides` [M, S, n] from `points` [M, S, J] in place. No restarts: just be feasible."""
    for item in range(start, stop):
        m, s = item // sides.shape[1], item % sides.shape[1]
        own = Choices(
            choices.cov[m], choices.owner[m], choices.ends[m], choices.allowed[m],
            choices.sizes[m], choices.counts,
        )  # fmt: skip
        scratch.random[0] = seeds[m % len(seeds), s]
        _search(one_of(batch, m), ratio, own, restarts, scratch, sides[m, s], points[m, s])


@inner
def _search(
    given: Arrays, ratio: bool, choices: Choices, restarts: int, scratch: Scratch,
    best_sides: Any, best_point: Any,
) -> None:  # fmt: skip
    tried, best, quiet = scratch.sides[0], -np.inf, 0
    while quiet <= (restarts if best > UNFIT else 200):
        _copy(tried, best_sides)
        _copy(scratch.points[2], best_point)
        if best > -np.inf:
            for _ in range(2 + _below(scratch, 3)):
                _random_move(choices, scratch)
        merit = _merit(given, ratio, choices, scratch)
        _accept(scratch)
        while merit != best and (restarts or merit <= UNFIT):
            better = _improve(given, ratio, choices, scratch, merit)
            if better == merit:
                break
            merit = best if abs(better - best) < 1e-13 else better  # back where it has been
        quiet += 1
        if merit > best + 1e-12:
            best, quiet = merit, 1
            _copy(best_sides, scratch.sides[1])
            _copy(best_point, scratch.points[2])


@inner
def _improve(given: Arrays, ratio: bool, choices: Choices, scratch: Scratch, merit: float) -> float:
    """Take the first move that beats `merit`, and return the new merit."""
    tried, moves = scratch.sides[0], scratch.moves
    ranked = _rank_moves(given, ratio, choices, scratch) if merit > UNFIT else -1
    for attempt in range(ranked if ranked >= 0 else 4 * TRIES):
        _copy(tried, scratch.sides[1])
        if ranked < 0:
            _random_move(choices, scratch)
        else:
            dropped, added = int(moves[attempt, 1]), int(moves[attempt, 2])
            if dropped >= 0:
                tried[dropped] = 0
            if added >= 0:
                tried[added // 3] = added % 3
        found = _merit(given, ratio, choices, scratch)
        if found > merit + 1e-12:
            _accept(scratch)
            return found
    return merit


@inner
def _merit(given: Arrays, ratio: bool, choices: Choices, scratch: Scratch) -> float:
    """The best score with the sides being tried. Leaves the point and its multipliers behind."""
    sides, held, small, point = scratch.sides[0], scratch.held, scratch.small, scratch.points[0]
    assets = _assets_held(choices, sides)
    miscount = max(choices.counts[0] - assets, assets - choices.counts[1])
    if miscount > 0:
        return UNFIT * 1e3 * miscount
    size = 0
    for j in range(len(choices.owner)):
        scratch.points[1, j], side = 0.0, sides[choices.owner[j]]
        low, high = choices.ends[side, j, 0], choices.ends[side, j, 1]
        if low != 0 or high != 0:
            small.lower[size], small.upper[size], small.gain[size] = low, high, given.gain[j]
            held[size], point[size] = j, min(max(scratch.points[2, j], low), high)
            size += 1
    for a in range(size):
        for b in range(size):
            small.quad[a, b] = given.quad[held[a], held[b]]
        for r in range(len(given.floors)):
            small.rows[r, a] = given.rows[r, held[a]]
    _copy(small.floors, given.floors)
    _copy(small.caps, given.caps)
    status, score = solve(small, size, ratio, point, scratch.work)
    for a in range(size):
        scratch.points[1, held[a]] = point[a]
    for r in range(len(given.floors)):
        scratch.prices[r] = scratch.work.price[size + r]
    if status in (OK, NO_GAIN):
        return score
    return UNFIT * (1 - score if status == INFEASIBLE else 2)


@inner
def _rank_moves(given: Arrays, ratio: bool, choices: Choices, scratch: Scratch) -> int:
    """Fill `scratch.moves` with those of least estimated loss, or return -1 if none can be made.

    The estimate lets the other holdings adjust freely, at today's prices of the limits.
    """
    if not _slopes(given, ratio, choices, scratch):
        return -1
    sides, held, cov, moves = scratch.sides[1], scratch.held, choices.cov, scratch.moves
    weight, slope = scratch.totals[0], scratch.totals[1]
    count = _invert_holdings(choices, scratch)
    inverse, hedge, assets = scratch.inverse[1], scratch.hedge, _assets_held(choices, sides)
    found = 0
    for added in range(-1, 3 * len(sides)):
        j, side = added // 3, added % 3
        if added >= 0 and (side == 0 or sides[j] == side or not choices.allowed[side, j]):
            continue
        low = high = rate = residual = gained = 0.0
        if added >= 0:
            low, high, rate = _entry(choices, scratch, j, side)
            residual, gained = cov[j, j], choices.sizes[j] * (sides[j] == 0)
        for a in range(count):
            hedge[a] = 0.0
        for b in range(count if added >= 0 else 0):
            shared = cov[j, held[b]]
            for a in range(count):
                hedge[a] += inverse[b, a] * shared
        for a in range(count if added >= 0 else 0):
            residual -= hedge[a] * cov[j, held[a]]
        for a in range(-1, count):
            i = held[a] if a >= 0 else -1
            after = assets + gained - (choices.sizes[i] if a >= 0 else 0.0)
            flips = added >= 0 and sides[j] != 0
            if (flips and i != j) or (not flips and a >= 0 and not choices.allowed[0, i]):
                continue
            if (a < 0 and added < 0) or not (
                flips or choices.counts[0] <= after <= choices.counts[1]
            ):
                continue
            stiffness, sold, link = (
                (1 / inverse[a, a], weight[i], hedge[a]) if a >= 0 else (0.0, 0.0, 0.0)
            )
            curvature = max(residual, 0.0) + stiffness * link * link + 1e-12
            bought = min(max((stiffness * link * sold - rate) / curvature, low), high)
            loss = rate * bought - slope[i] * sold + residual * bought * bought / 2
            loss += stiffness * (link * bought - sold) ** 2 / 2
            if found < len(moves) or loss < moves[found - 1, 0]:
                found = _insert(moves, found, loss, i, added)
    return found


@inner
def _slopes(given: Arrays, ratio: bool, choices: Choices, scratch: Scratch) -> bool:
    """Price each segment, and total each coordinate's weight and mean price."""
    x, pull, count = scratch.points[2], scratch.points[1], len(given.floors)
    mean = variance = 0.0
    for j in range(len(x)):
        pull[j] = 0.0
    for i in range(len(x)):
        if x[i] != 0:
            for j in range(len(x)):
                pull[j] += x[i] * given.quad[i, j]
    for j in range(len(x)):
        mean, variance = mean + x[j] * given.gain[j], variance + x[j] * pull[j]
    if ratio and mean <= 0:
        return False
    weight, slope = scratch.totals[0], scratch.totals[1]
    for i in range(len(weight)):
        weight[i] = slope[i] = 0.0
    for j in range(len(x)):
        price = pull[j] - (variance / mean if ratio else 1.0) * given.gain[j]
        for r in range(count):
            price -= scratch.prices[r] * given.rows[r, j]
        scratch.prices[count + j] = price
        weight[choices.owner[j]] += x[j]
        slope[choices.owner[j]] += x[j] * price
    for i in range(len(weight)):
        slope[i] = slope[i] / weight[i] if weight[i] != 0 else 0.0
    return True


@inner
def _entry(choices: Choices, scratch: Scratch, j: int, side: int) -> tuple[float, float, float]:
    """The range of coordinate j on a side, and its best price for entering there."""
    low = high = 0.0
    sign, rate, rows = 1.0 if side == 1 else -1.0, 1e30, len(scratch.prices) - len(choices.owner)
    for k in range(j, len(choices.owner)):  # segments are sorted by owner
        if choices.owner[k] > j:
            break
        start, end = choices.ends[side, k, 0], choices.ends[side, k, 1]
        if choices.owner[k] == j and (start != 0 or end != 0):
            low, high, rate = low + start, high + end, min(rate, sign * scratch.prices[rows + k])
    return low, high, sign * rate


@inner
def _invert_holdings(choices: Choices, scratch: Scratch) -> int:
    """List the holdings and invert their covariance. Returns how many there are."""
    held, factor, inverse, count = scratch.held, scratch.inverse[0], scratch.inverse[1], 0
    for i in range(len(choices.sizes)):
        if scratch.sides[1, i]:
            held[count] = i
            count += 1
    for a in range(count):
        for b in range(a + 1):
            entry = choices.cov[held[a], held[b]]
            for k in range(b):
                entry -= factor[a, k] * factor[b, k]
            factor[a, b] = entry / factor[b, b] if b < a else np.sqrt(max(entry, 1e-10))
    for a in range(count):
        for b in range(count):
            inverse[a, b] = a == b
        solve_factor(factor, inverse[a], count)
    return count


@inner
def _insert(moves: Any, found: int, loss: float, dropped: int, added: int) -> int:
    at = min(found, len(moves) - 1)
    while at > 0 and moves[at - 1, 0] > loss:
        _copy(moves[at], moves[at - 1])
        at -= 1
    moves[at, 0], moves[at, 1], moves[at, 2] = loss, dropped, added
    return min(found + 1, len(moves))


@inner
def _random_move(choices: Choices, scratch: Scratch) -> None:
    """Swap two coordinates at random or, now and then, only drop or only add."""
    sides, kind = scratch.sides[0], _below(scratch, 6)
    assets, dropped, added, drops, adds = _assets_held(choices, sides), -1, -1, 0, 0
    for i in range(len(sides)):
        if sides[i] and choices.allowed[0, i]:
            drops += 1
            dropped = i if _below(scratch, drops) == 0 else dropped
        for side in (1, 2):
            if sides[i] != side and choices.allowed[side, i]:
                adds += 1
                added = 3 * i + side if _below(scratch, adds) == 0 else added
    if dropped >= 0 and (kind != 0 or assets >= choices.counts[1]):
        sides[dropped] = 0
    if added >= 0 and (kind != 1 or assets <= choices.counts[0]):
        sides[added // 3] = added % 3


@inner
def _assets_held(choices: Choices, sides: Any) -> float:
    total = 0.0
    for i in range(len(sides)):
        total += choices.sizes[i] if sides[i] else 0.0
    return total


@inner
def _accept(scratch: Scratch) -> None:
    _copy(scratch.sides[1], scratch.sides[0])
    _copy(scratch.points[2], scratch.points[1])


@inner
def _below(scratch: Scratch, limit: int) -> int:
    """A draw from the seed's own linear congruential stream (Knuth's 64-bit constants)."""
    state = scratch.random[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    scratch.random[0] = state
    return int(np.int64(state >> np.uint64(33)) * limit >> 31)


@inner
def _copy(target: Any, source: Any) -> None:
    for i in range(len(source)):
        target[i] = source[i]
