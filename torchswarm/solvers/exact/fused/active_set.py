"""A primal active-set method that maximises a ratio or a quadratic directly.

With a set of variables held at their bounds, the best ratio lies on the mean-variance frontier
of the rest, at a point known in closed form. A portfolio with few free weights takes few steps.
"""

from typing import Any, NamedTuple

from torchswarm.runtime.jit import inner, kernel
from torchswarm.solvers.exact.fused.tableau import (
    BASIC,
    FREE,
    RESTING,
    Work,
    add_row_of,
    along,
    drop_free,
    extend_factor,
    pivot,
    solve_factor,
)
from torchswarm.solvers.solution import Status

LINEAR, QUADRATIC, RATIO, ANY_GAIN = range(4)
OK, NO_GAIN = int(Status.OK), int(Status.NO_EXCESS_RETURN)
INFEASIBLE, FAILED = int(Status.INFEASIBLE), int(Status.FAILED)
FEASIBLE = 1e-11
RISKLESS = 1e-14


class Arrays(NamedTuple):
    """The tensors of a `Program`, for all its problems or for one."""

    quad: Any
    gain: Any
    lower: Any
    upper: Any
    rows: Any
    floors: Any
    caps: Any


@kernel
def solve_range(
    start: int, stop: int, batch: Arrays, ratio: bool, work: Work,
    point: Any, multipliers: Any, status: Any,
) -> None:  # fmt: skip
    """Solve problems `start` to `stop`. `point` comes in as a start within the bounds."""
    size = point.shape[1]
    for m in range(start, stop):
        status[m] = solve(one_of(batch, m), size, ratio, point[m], work)[0]
        for r in range(multipliers.shape[1]):
            multipliers[m, r] = work.price[size + r]


@inner
def one_of(batch: Arrays, m: int) -> Arrays:
    quad, gain, lower, upper, rows, floors, caps = batch
    return Arrays(quad[m], gain[m], lower[m], upper[m], rows[m], floors[m], caps[m])


@inner
def solve(given: Arrays, size: int, ratio: bool, point: Any, work: Work) -> tuple[int, float]:
    """Move `point` to the optimum of the first `size` variables.

    Returns a status, and the score or, if infeasible, minus the breach.
    """
    _start(given, size, point, work)
    breach = _become_feasible(given, size, work)
    if breach > 0:
        return INFEASIBLE, -breach
    for j in range(size):
        work.gain[j] = given.gain[j]
    status = OK
    for kind in (ANY_GAIN, RATIO if ratio else QUADRATIC):
        if kind == RATIO and _dot(work.gain, work.x, size) <= 0:
            status = NO_GAIN
        elif (ratio or kind != ANY_GAIN) and not _descend(given.quad, size, kind, work):
            status = FAILED
    for j in range(size):
        point[j] = min(max(work.x[j], given.lower[j]), given.upper[j])
    for r in range(len(given.floors)):
        level = _dot(given.rows[r], point, size)
        if not given.floors[r] - 1e-10 <= level <= given.caps[r] + 1e-10:
            status = FAILED
    mean, variance = _dot(work.gain, work.x, size), _dot(work.pull, work.x, size)
    return status, mean / max(variance, RISKLESS) ** 0.5 if ratio else mean - variance / 2


@inner
def _dot(left: Any, right: Any, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += left[j] * right[j]
    return total


@inner
def _start(given: Arrays, size: int, point: Any, work: Work) -> None:
    count = len(given.floors)
    for j in range(size + count):
        work.gain[j] = work.pull[j] = work.price[j] = 0.0
        work.role[j] = RESTING if j < size else BASIC
    for j in range(size):
        work.x[j], work.lower[j], work.upper[j] = point[j], given.lower[j], given.upper[j]
        add_row_of(given.quad, j, point[j], work.pull, size)
    for r in range(count):
        work.basic[r], work.x[size + r] = size + r, _dot(given.rows[r], point, size)
        for j in range(size + count):
            work.table[r, j] = -given.rows[r, j] if j < size else j == size + r


@inner
def _become_feasible(given: Arrays, size: int, work: Work) -> float:
    """Drive the slacks of breached rows to their limits. Returns the breach that must remain."""
    before = len(given.floors) + 1
    while True:
        breach, breached = 0.0, 0
        for r in range(len(given.floors)):
            j, low, high, sign = size + r, given.floors[r], given.caps[r], 0.0
            if work.x[j] < low - FEASIBLE:
                breach, low, high, sign = breach + low - work.x[j], -1e30, low, 1.0
            elif work.x[j] > high + FEASIBLE:
                breach, low, high, sign = breach + work.x[j] - high, high, 1e30, -1.0
            work.lower[j], work.upper[j], work.gain[j] = low, high, sign
            breached += sign != 0
        if breached == 0 or breached >= before:
            return breach
        before = breached
        _descend(given.quad, size, LINEAR, work)


@inner
def _descend(quad: Any, size: int, kind: int, work: Work) -> bool:
    """Improve a feasible point until it is optimal, or for ANY_GAIN until its gain is positive."""
    variables, curved = size + len(work.basic), kind in (QUADRATIC, RATIO)
    for j in range(variables):
        work.role[j] = BASIC if work.role[j] == BASIC else RESTING
    count = factored = stuck = 0
    settled = True
    for _ in range(200 + 50 * variables):
        mean, variance = _dot(work.gain, work.x, size), _dot(work.pull, work.x, size)
        if (kind == ANY_GAIN and mean > 1e-3) or (kind == RATIO and variance < RISKLESS):
            return True
        trade_off = variance / mean if kind == RATIO else 1.0
        if settled or count == 0:
            entering = _price(work, variables, curved, trade_off, stuck)
            if entering < 0:
                return True
            if work.role[entering] == RESTING:
                work.role[entering], work.free[count] = FREE, entering
                count += 1
        for place in range(factored, count):
            extend_factor(work, quad, size, place, curved)
        settled = _direction(work, count, kind, trade_off, mean, variance)
        length, blocker = _step(work, quad, size, count)
        stuck, factored = stuck + 1 if length == 0 else 0, count
        if blocker < 0:
            continue
        place = blocker
        if blocker >= count:
            place, factored = _best_pivot(work, blocker - count, count), 1
            pivot(work, blocker - count, work.free[place], variables)
        else:
            work.role[work.free[place]] = RESTING
        drop_free(work, place, count)
        count, factored, settled = count - 1, factored - 1, False
    return False


@inner
def _price(work: Work, variables: int, curved: bool, trade_off: float, stuck: int) -> int:
    """Fill in the prices, and name the variable whose move gains most, or -1 if none gains."""
    price, scale = work.price, 1e-30
    for j in range(variables):
        pull, gain = work.pull[j] * curved, trade_off * work.gain[j]
        price[j], scale = pull - gain, max(scale, abs(pull) + abs(gain))
    for r in range(len(work.basic)):
        work.follow[r] = price[work.basic[r]]
    for r in range(len(work.basic)):
        slope = work.follow[r]
        if slope != 0:
            for j in range(variables):
                price[j] -= slope * work.table[r, j]
    entering, most = -1, 0.0
    for j in range(variables):
        room = work.upper[j] - work.x[j] if price[j] < 0 else work.x[j] - work.lower[j]
        gain = abs(price[j])
        if room > 0 and gain > 1e-11 * scale + 1e-15 and work.role[j] != BASIC:
            if stuck > 20:  # shuffle the order, or a degenerate corner can cycle
                gain = 1.0 + (j + 1) * (stuck * 2654435761) % 1021
            if gain > most:
                entering, most = j, gain
    return entering


@inner
def _direction(
    work: Work, count: int, kind: int, trade_off: float, mean: float, variance: float
) -> bool:
    """Put the free variables' step in `work.steps[0]`. Returns whether it aims at their optimum."""
    to_least_risk, per_gain = work.steps[0], work.steps[1]
    for place in range(count):
        j = work.free[place]
        per_gain[place] = along(work, work.gain, j)
        risk = along(work, work.pull, j) if kind in (QUADRATIC, RATIO) else 0.0
        to_least_risk[place] = trade_off * per_gain[place] - risk
    solve_factor(work.factor, to_least_risk, count)
    if kind != RATIO:
        return True
    # The step so far suits today's trade-off. On the frontier the best one is variance / mean
    # where the trade-off is zero, and any move towards that improves the ratio.
    solve_factor(work.factor, per_gain, count)
    for place in range(count):
        j, move = work.free[place], to_least_risk[place] - trade_off * per_gain[place]
        mean += move * along(work, work.gain, j)
        variance += move * along(work, work.pull, j)
    best = variance / mean if mean > 0 else 1e300
    taken = min(max(best, trade_off / 4), trade_off * 4)
    for place in range(count):
        to_least_risk[place] += (taken - trade_off) * per_gain[place]
    return taken == best


@inner
def _step(work: Work, quad: Any, size: int, count: int) -> tuple[float, int]:
    """Step as far as the bounds allow. Returns how far, and the place or count + row that hit."""
    step, follow, rows, largest = work.steps[0], work.follow, len(work.basic), 0.0
    for r in range(rows):
        follow[r] = 0.0
    for place in range(count):
        largest = max(largest, abs(step[place]))
        for r in range(rows):
            follow[r] -= work.table[r, work.free[place]] * step[place]
    length, blocker = 1.0, -1
    for at in range(count + rows):
        j, move = (
            (work.free[at], step[at])
            if at < count
            else (work.basic[at - count], follow[at - count])
        )
        if abs(move) > (1e-11 * largest if at >= count else 0.0):
            reach = max(((work.upper[j] if move > 0 else work.lower[j]) - work.x[j]) / move, 0.0)
            if reach < length:
                length, blocker = reach, at
    for at in range(count + rows):
        j, move = (
            (work.free[at], step[at])
            if at < count
            else (work.basic[at - count], follow[at - count])
        )
        after = work.x[j] + length * move
        if at == blocker:
            after = work.upper[j] if move > 0 else work.lower[j]
        add_row_of(quad, j, after - work.x[j], work.pull, size)
        work.x[j] = after
    return length, blocker


@inner
def _best_pivot(work: Work, row: int, count: int) -> int:
    """The free variable to become basic: a sound pivot that is far from its own bounds."""
    best, highest = 0, -1.0
    for place in range(count):
        j = work.free[place]
        room = min(work.x[j] - work.lower[j], work.upper[j] - work.x[j], 1.0)
        merit = abs(work.table[row, j]) * (max(room, 0.0) + 0.01)
        if merit > highest:
            best, highest = place, merit
    return best
