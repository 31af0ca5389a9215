"""Semismooth Newton on the dual of a program in factor form (Qi and Sun, 1993).

At a trade-off t, it minimises

    |L w|^2 / 2 + the sum of (specific w^2 / 2 + t impact |w - held|^1.5) - t q.x

Put a price on each factor's exposure and on each row, and every asset has a problem of its own,
with a formula for its answer. The dual is smooth and concave in those few prices, and each step
solves for them alone. Outermost, a ratio looks for t = variance / gain, and a cap on volatility for
the t at which the variance is 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchswarm.measures import IMPACT_POWER
from torchswarm.problem.status import Status
from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inlined, inner, kernel
from torchswarm.solvers.convex.factors.fused.vectors import add, dot
from torchswarm.solvers.convex.fused.roots import AT, ENDED, FIELDS, advance, restart

OK, FAILED = int(Status.OK), int(Status.FAILED)
AS_STATED, BEST_RATIO, AT_CAP = range(3)  # how t is chosen
MOST_STEPS = 400
MOST_TRIALS = 60  # of a step's length, or of a ratio's trade-off
CONVERGED = 1e-14  # the largest slope of the dual, which is by how much a row is missed
FEASIBLE = 3e-11  # below this, a step that gains nothing is the last
AT_OPTIMUM = 1e-12  # of a trade-off's log
FLAT_ENOUGH = 0.1  # of the slope at the start of a line search
DAMPING = 1e-10  # of a row's curvature if all assets were free, for when none of them is
DIVERGED = 1e9  # a price, or a trade-off
BLOCK = 128  # free assets whose columns stay in the cache


class Book(NamedTuple):
    """All problems, or one of them. Asset i has the segments from `first[i]` to `first[i + 1]`."""

    loadings: Any  # [k, n]
    specific: Any  # [n]
    impact: Any  # [n]
    held: Any  # [n]
    first: Any  # [n + 1]
    q: Any  # [J]
    lower: Any
    upper: Any
    rows: Any  # [R, J]
    floors: Any  # [R], each infinite if no point can reach it
    caps: Any


class Scratch(NamedTuple):
    prices: Any  # [k + R]: of the exposures, and then the rows' multipliers
    slope: Any  # of the dual in each of those
    ends: Any  # the floor or cap that each row is held to, or NaN
    direction: Any
    damping: Any
    hessian: Any  # [k + R, k + R], a lower triangle
    factor: Any  # its Cholesky factor
    columns: Any  # [k + R, BLOCK]
    reward: Any  # [J], for each segment at these prices
    change: Any  # [J], in that along the direction
    weights: Any  # [n]
    give: Any  # [n], the derivative of each weight in its reward
    free: Any  # [n], the segment that has it
    chosen: Any  # [BLOCK]
    search: Any


def allocate(factors: int, assets: int, rows: int, segments: int) -> Scratch:
    order = factors + rows
    shapes = [*[order] * 5, *[(order, order)] * 2, (order, BLOCK), *[segments] * 2, *[assets] * 2]
    places = np.zeros(assets, np.int64), np.zeros(BLOCK, np.int64)
    arrays: list[Any] = [np.zeros(shape) for shape in shapes]
    return Scratch._make([*arrays, *places, np.zeros(FIELDS)])


@kernel
def solve_range(
    start: int, stop: int, books: Book, goal: int, constant: Any, work: Scratch, point: Any,
    multipliers: Any, status: Any, trade_offs: Any,
) -> None:  # fmt: skip
    checked = 0
    for m in range(start, stop):
        checked = check_interrupt(checked)
        book = Book(
            books.loadings[m], books.specific[m], books.impact[m], books.held[m], books.first[m],
            books.q[m], books.lower[m], books.upper[m], books.rows[m], books.floors[m],
            books.caps[m],
        )  # fmt: skip
        status[m] = _solve(book, goal, constant[m], work, point[m])
        trade_offs[m] = math.exp(work.search[AT])
        for r in range(len(book.rows)):
            multipliers[m, r] = work.prices[len(book.loadings) + r]


@inner
def _solve(book: Book, goal: int, constant: float, work: Scratch, x: Any) -> int:
    if not _start(book, work):
        return FAILED
    search = work.search
    search[AT] = 0.0 if goal == AS_STATED else -1.0
    restart(search)
    for _ in range(MOST_TRIALS):
        trade_off = math.exp(search[AT])
        if not 1 / DIVERGED < trade_off < DIVERGED or not _maximise_dual(book, trade_off, work, x):
            return FAILED
        if goal == AS_STATED:
            return OK
        gain, variance = _moments(book, work, x)
        gain += constant
        if goal == AT_CAP:
            excess = -math.log(max(variance, 1 / DIVERGED)) / 2
        else:
            excess = math.log(variance / gain) - search[AT] if gain > 0 else 2.0
        if abs(excess) < AT_OPTIMUM or search[ENDED]:
            return OK
        advance(search, excess)
        for at in range(len(work.prices)):
            work.prices[at] *= min(math.exp(search[AT]) / trade_off, 1.0)
    return FAILED


@inner
def _start(book: Book, work: Scratch) -> bool:
    """Whether every asset that can move has some curvature, without which the dual has kinks."""
    factors = len(book.loadings)
    for at in range(len(work.prices)):
        work.prices[at] = 0.0
        work.damping[at] = 1.0 if at < factors else DAMPING
    for i in range(len(book.specific)):
        for j in range(book.first[i], book.first[i + 1]):
            if book.upper[j] > book.lower[j]:
                if not book.specific[i] + book.impact[i] > 0:
                    return False
                give = DAMPING / (book.specific[i] + book.impact[i])
                for r in range(len(book.rows)):
                    work.damping[factors + r] += give * book.rows[r, j] * book.rows[r, j]
    return True


@inner
def _maximise_dual(book: Book, trade_off: float, work: Scratch, x: Any) -> bool:
    """From the prices in `work`. It leaves the optimum in `x`."""
    last, checked = np.inf, 0
    for _ in range(MOST_STEPS):
        checked = check_interrupt(checked)
        _rewards(book, work.prices, trade_off, work, work.reward)
        _respond(book, trade_off, 0.0, work, x)
        error = _dual_slope(book, work, x)
        if error < CONVERGED or last / 2 < error < FEASIBLE:
            return True
        last = error
        _curvature(book, work)
        _direction(len(book.loadings), book, work)
        if not _step(book, trade_off, work, x):
            return False
    return False


@inner
def _rewards(book: Book, prices: Any, on_q: float, work: Scratch, rewards: Any) -> None:
    factors, by_asset = len(book.loadings), work.weights
    for i in range(len(by_asset)):
        by_asset[i] = 0.0
    for f in range(factors):
        add(by_asset, -prices[f], book.loadings[f])
    for i in range(len(by_asset)):
        for j in range(book.first[i], book.first[i + 1]):
            rewards[j] = on_q * book.q[j] + by_asset[i]
    for r in range(len(book.rows)):
        if prices[factors + r] != 0:
            add(rewards, prices[factors + r], book.rows[r])


@inner
def _respond(book: Book, trade_off: float, length: float, work: Scratch, x: Any) -> None:
    """Each asset's best weight, so far along the direction. Its segments fill in their order."""
    for i in range(len(book.specific)):
        weight = 0.0
        for j in range(book.first[i], book.first[i + 1]):
            x[j] = book.lower[j]
            weight += x[j]
        specific, impact = book.specific[i], IMPACT_POWER * trade_off * book.impact[i]
        work.give[i] = 0.0
        for j in range(book.first[i], book.first[i + 1]):
            room = book.upper[j] - book.lower[j]
            if room <= 0:
                continue
            reward = work.reward[j] + length * work.change[j] if length else work.reward[j]
            best, give = _best_weight(reward, specific, impact, book.held[i])
            if best < weight:
                break
            if best - weight < room:
                x[j] += best - weight
                weight, work.give[i], work.free[i] = best, give, j
                break
            x[j] = book.upper[j]
            weight += room
        work.weights[i] = weight


@inlined
def _best_weight(reward: float, specific: float, impact: float, held: float) -> tuple[float, float]:
    """The w of  specific w + impact sqrt(w - held) = reward,  and its derivative in the reward."""
    if impact == 0:
        return reward / specific, 1 / specific
    pull = reward - specific * held
    divisor = math.sqrt(impact * impact + 4 * specific * abs(pull))
    root = 2 * pull / (impact + divisor)
    return held + root * abs(root), 2 * abs(root) / divisor


@inner
def _dual_slope(book: Book, work: Scratch, x: Any) -> float:
    """Returns its largest entry. A row is held to an end if it has a price, or is beyond that."""
    factors, largest = len(book.loadings), 0.0
    for f in range(factors):
        work.slope[f] = dot(book.loadings[f], work.weights, len(work.weights)) - work.prices[f]
        work.ends[f] = 0.0
    for r in range(len(book.rows)):
        at, level = factors + r, dot(book.rows[r], x, len(x))
        price, end = work.prices[at], np.nan
        if price > 0 or (price == 0 and level <= book.floors[r]):
            end = book.floors[r]
        elif price < 0 or level >= book.caps[r]:
            end = book.caps[r]
        work.ends[at], work.slope[at] = end, 0.0 if np.isnan(end) else end - level
    for at in range(len(work.slope)):
        largest = max(largest, abs(work.slope[at]))
    return largest


@inner
def _curvature(book: Book, work: Scratch) -> None:
    """Minus the dual's Hessian, to which only the assets that are free add."""
    factors, order, assets = len(book.loadings), len(work.prices), len(work.weights)
    for a in range(order):
        for b in range(a + 1):
            work.hessian[a, b] = work.damping[a] if a == b else 0.0
    count = 0
    for i in range(assets):
        if work.give[i] > 0:
            work.give[i] = math.sqrt(work.give[i])
            work.chosen[count] = i
            count += 1
        if count < BLOCK and (i < assets - 1 or not count):
            continue
        for a in range(order):
            if np.isnan(work.ends[a]):
                continue
            for c in range(count):
                its = work.chosen[c]
                entry = (
                    -book.loadings[a, its]
                    if a < factors
                    else book.rows[a - factors, work.free[its]]
                )
                work.columns[a, c] = entry * work.give[its]
            for b in range(a + 1):
                if not np.isnan(work.ends[b]):
                    work.hessian[a, b] += dot(work.columns[a], work.columns[b], count)
        count = 0


@inner
def _direction(factors: int, book: Book, work: Scratch) -> None:
    """Newton's. A row whose price would start out with the wrong sign is let go."""
    factor, direction, order = work.factor, work.direction, len(work.prices)
    first = 0
    while first < order:
        for a in range(first, order):
            is_held = not np.isnan(work.ends[a])
            for b in range(a):
                entry = work.hessian[a, b] - dot(factor[a], factor[b], b)
                factor[a, b] = entry / factor[b, b] if is_held and not np.isnan(work.ends[b]) else 0
            pivot = work.hessian[a, a] - dot(factor[a], factor[a], a)
            factor[a, a] = math.sqrt(max(pivot, work.damping[a]))
        for a in range(order):
            slope = 0.0 if np.isnan(work.ends[a]) else work.slope[a]
            direction[a] = (slope - dot(factor[a], direction, a)) / factor[a, a]
        for a in range(order - 1, -1, -1):
            direction[a] /= factor[a, a]
            for b in range(a):
                direction[b] -= factor[a, b] * direction[a]
        first = order
        for a in range(order - 1, factors - 1, -1):
            floor, cap = book.floors[a - factors], book.caps[a - factors]
            is_wrong = direction[a] < 0 if work.ends[a] == floor else direction[a] > 0
            if is_wrong and work.prices[a] == 0 and floor < cap:
                work.ends[a], first = np.nan, a


@inner
def _step(book: Book, trade_off: float, work: Scratch, x: Any) -> bool:
    """To where the dual is nearly flat, or a row's price is 0. False if it rises without end."""
    factors, prices, direction = len(book.loadings), work.prices, work.direction
    _rewards(book, direction, 0.0, work, work.change)
    at_start, linear, longest, blocking = 0.0, 0.0, np.inf, -1
    for a in range(len(prices)):
        if direction[a] == 0:
            continue
        at_start += direction[a] * work.slope[a]
        linear += direction[a] * (-prices[a] if a < factors else work.ends[a])
        has_kink = a >= factors and book.floors[a - factors] < book.caps[a - factors]
        if has_kink and 0 < -prices[a] / direction[a] < longest:
            longest, blocking = -prices[a] / direction[a], a
    bend = dot(direction, direction, factors)

    # Along the line the slope only falls. Regula falsi finds its root, kept off the bracket's ends.
    low, at_low, high, at_high = 0.0, at_start, np.inf, 0.0
    length = min(1.0, longest)
    for _ in range(
        MOST_TRIALS
        if at_start > CONVERGED * math.sqrt(dot(direction, direction, len(direction)))
        else 0
    ):
        _respond(book, trade_off, length, work, x)
        slope = linear - length * bend - dot(work.change, x, len(x))
        if abs(slope) <= FLAT_ENOUGH * at_start or (slope > 0 and length == longest):
            break
        if slope > 0:
            low, at_low = length, slope
        else:
            high, at_high = length, slope
        if high == np.inf:
            length = min(4 * length, longest)
        else:
            length = low + (high - low) * min(max(at_low / (at_low - at_high), 0.05), 0.7)
    add(prices, length, direction)
    if length == longest:
        prices[blocking] = 0.0
    return dot(prices, prices, len(prices)) < DIVERGED * DIVERGED


@inner
def _moments(book: Book, work: Scratch, x: Any) -> tuple[float, float]:
    """The gain but for its constant, and the variance, at the optimum."""
    gain, variance = dot(book.q, x, len(x)), dot(work.prices, work.prices, len(book.loadings))
    for i in range(len(book.specific)):
        size = abs(work.weights[i] - book.held[i])
        gain -= book.impact[i] * size * math.sqrt(size)
        variance += book.specific[i] * work.weights[i] * work.weights[i]
    return gain, variance
