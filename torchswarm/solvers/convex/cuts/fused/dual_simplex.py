"""The dual simplex method, with the bound-flipping ratio test, for a `LinearProgram`.

Every variable is boxed, so any multipliers within their own range are dual feasible once each
variable rests on the bound that its reduced cost prefers. There is no first phase, and the method
carries on from its last basis after any change of the costs, the rows or their ranges.

The basis pairs the tight rows, which hold with equality, with as many free variables, which are off
their bounds. A row's level is A x - b, and a variable's price is its reduced cost. Each step takes
the worst violation, moves the multipliers until something blocks them, and exchanges the two.
"""

from typing import Any

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner, lazy_kernel
from torchswarm.solvers.convex.cuts.fused.basis import (
    Basis,
    LinearArrays,
    add_multiple,
    copy_row,
    dot,
    grow,
    invert,
    row_in_basis,
    shrink,
    swap_column,
    swap_row,
)

OK = int(Status.OK)
INFEASIBLE = int(Status.INFEASIBLE)
FAILED = int(Status.FAILED)
LEVEL, IF_POSITIVE, IF_NEGATIVE = range(3)  # rows of `Basis.by_row`
PRICE, CHANGE, STEP, IS_FREE, SHIFT = range(5)  # rows of `Basis.by_column`

FEASIBLE = 2e-11  # a row's violation that counts as none
WITHIN_BOUNDS = FEASIBLE / 16  # the same for a variable beyond its bound
USED_UP = WITHIN_BOUNDS / 2  # what flips of bounds may leave of the violation that they mend
SMALLEST_PIVOT = 1e-9
TIE = 1e-13  # added to each distance in the ratio test, so that a tie goes to the larger pivot
NO_PRICE = 1e-11  # a reduced cost that is too small to move a variable to its other bound
OUT_OF_RANGE = 1e-9
STEPS_BETWEEN_INVERSIONS = 300
NO_LENGTH = 1e-12
STALLED = 12  # steps of no length in a row
FIRST_SHIFT = 1e-6
GOLDEN = 0.6180339887498949  # its multiples spread evenly


@lazy_kernel
def solve(lp: LinearArrays, basis: Basis) -> int:
    return optimise(lp, basis, True)


@inner
def optimise(lp: LinearArrays, basis: Basis, confirms: bool) -> int:
    """Returns a status. If it `confirms`, an end must still stand after inverting afresh."""
    shift = basis.by_column[SHIFT]
    _clear(shift)
    size_of_shift = FIRST_SHIFT
    is_shifted = False
    stalled = 0
    checked = 0
    for _ in range(50 + (len(lp.b) + len(lp.cost)) // 10):
        _refresh(lp, basis)
        for steps in range(STEPS_BETWEEN_INVERSIONS):
            checked = check_interrupt(checked)
            row, place, violation = _most_violated(lp, basis)
            if violation == 0 and is_shifted:  # go on with the true costs
                _clear(shift)
                size_of_shift = max(size_of_shift / 10, NO_PRICE / 4)
                is_shifted = False
                break
            length = np.inf if violation == 0 else _step(lp, basis, row, place, violation)
            if length == np.inf and (steps == 0 or not confirms):
                return OK if violation == 0 else INFEASIBLE
            if length == np.inf:
                break
            stalled = stalled + 1 if length < NO_LENGTH else 0
            if stalled > STALLED:
                _shift_costs(lp, basis, size_of_shift)
                is_shifted = True
                stalled = 0
    return FAILED


@inner
def _clear(values: Any) -> None:
    for j in range(len(values)):
        values[j] = 0.0


@inner
def _shift_costs(lp: LinearArrays, basis: Basis, size: float) -> None:
    """Perturb the costs, each away from a change of bound, so that ties can't lead in circles."""
    for j in range(len(lp.cost)):
        if not basis.by_column[IS_FREE, j]:
            amount = size * (1 + j * GOLDEN % 1) * (1 if basis.x[j] < lp.upper[j] else -1)
            basis.by_column[SHIFT, j] += amount
            basis.by_column[PRICE, j] += amount


@inner
def _refresh(lp: LinearArrays, basis: Basis) -> None:
    """Work everything out again from the basis and the other rows' multipliers."""
    x = basis.x
    y = basis.y
    level = basis.by_row[LEVEL]
    price = basis.by_column[PRICE]
    for r in range(basis.size[0]):
        copy_row(lp, basis, r)
    if not invert(basis):
        basis.size[0] = 0
    for r in range(basis.size[0]):
        y[basis.tight[r]] = 0.0
    for j in range(len(x)):
        price[j] = lp.cost[j] + basis.by_column[SHIFT, j]
        basis.by_column[IS_FREE, j] = 0.0
    for i in range(len(y)):
        y[i] = min(max(y[i], lp.least[i]), lp.most[i])
        for j in range(len(x) if y[i] != 0 else 0):
            price[j] += y[i] * lp.columns[j, i]
    _price_tight_rows(lp, basis)

    for i in range(len(y)):
        level[i] = -lp.b[i]
        _mark(lp, basis, i)
    for r in range(basis.size[0]):
        basis.by_column[IS_FREE, basis.free[r]] = 1.0
        basis.by_row[IF_POSITIVE, basis.tight[r]] = basis.by_row[IF_NEGATIVE, basis.tight[r]] = 0.0
    for j in range(len(x)):
        if not basis.by_column[IS_FREE, j]:
            stays_up = x[j] >= lp.upper[j] and price[j] < NO_PRICE
            x[j] = lp.upper[j] if stays_up or price[j] < -NO_PRICE else lp.lower[j]
        add_multiple(level, x[j], lp.columns[j], len(y))
    _meet_tight_rows(lp, basis)


@inner
def _price_tight_rows(lp: LinearArrays, basis: Basis) -> None:
    """Their multipliers leave no price on a free variable. A row whose own is out of range goes."""
    price = basis.by_column[PRICE]
    found = basis.small[0]
    while True:
        size = basis.size[0]
        for r in range(size):
            found[r] = 0.0
        for p in range(size):
            add_multiple(found, -price[basis.free[p]], basis.inverse[p], size)
        worst = -1
        excess = OUT_OF_RANGE
        for r in range(size):
            i = basis.tight[r]
            if max(lp.least[i] - found[r], found[r] - lp.most[i]) > excess:
                worst = r
                excess = max(lp.least[i] - found[r], found[r] - lp.most[i])
        if worst < 0:
            break
        i = basis.tight[worst]
        basis.y[i] = min(max(found[worst], lp.least[i]), lp.most[i])
        add_multiple(price, basis.y[i], basis.rows[worst], len(price))
        pivot = 0
        for p in range(size):
            pivot = p if abs(basis.inverse[p, worst]) > abs(basis.inverse[pivot, worst]) else pivot
        shrink(basis, worst, pivot)
    for r in range(basis.size[0]):
        basis.y[basis.tight[r]] = found[r]
        add_multiple(price, found[r], basis.rows[r], len(price))


@inner
def _mark(lp: LinearArrays, basis: Basis, i: int) -> None:
    """A row that is not tight is violated on each side to which its multiplier could move."""
    basis.by_row[IF_POSITIVE, i] = 1.0 if basis.y[i] < lp.most[i] else 0.0
    basis.by_row[IF_NEGATIVE, i] = -1.0 if basis.y[i] > lp.least[i] else 0.0


@inner
def _move(lp: LinearArrays, basis: Basis, j: int, to: float) -> None:
    add_multiple(basis.by_row[LEVEL], to - basis.x[j], lp.columns[j], len(lp.b))
    basis.x[j] = to


@inner
def _meet_tight_rows(lp: LinearArrays, basis: Basis) -> None:
    size = basis.size[0]
    errors = basis.small[1]
    for r in range(size):
        errors[r] = basis.by_row[LEVEL, basis.tight[r]]
    moves = basis.small[2]
    for p in range(size):
        moves[p] = -dot(basis.inverse[p], errors, size)
        basis.x[basis.free[p]] += moves[p]
    # Most of the time goes here, so four variables share each pass over the rows.
    level = basis.by_row[LEVEL]
    free = basis.free
    for p in range(size % 4):
        add_multiple(level, moves[p], lp.columns[free[p]], len(level))
    for p in range(size % 4, size, 4):
        a, b, c, d = moves[p], moves[p + 1], moves[p + 2], moves[p + 3]
        first, second = lp.columns[free[p]], lp.columns[free[p + 1]]
        third, fourth = lp.columns[free[p + 2]], lp.columns[free[p + 3]]
        for i in range(len(level)):
            level[i] += (a * first[i] + b * second[i]) + (c * third[i] + d * fourth[i])


@inner
def _most_violated(lp: LinearArrays, basis: Basis) -> tuple[int, int, float]:
    """A row, or else the place of a free variable, with its signed violation. 0 is none.

    The worst row and all the variables compete by steepest edge: violation over length.
    """
    size = basis.size[0]
    level = basis.by_row[LEVEL]
    if_positive = basis.by_row[IF_POSITIVE]
    if_negative = basis.by_row[IF_NEGATIVE]
    row = place = -1
    largest = FEASIBLE
    for i in range(len(level)):
        violation = max(level[i] * if_positive[i], level[i] * if_negative[i])
        if violation > largest:
            row = i
            largest = violation
    steepest = found = 0.0
    if row >= 0:
        row_in_basis(lp, basis, row, basis.small[0])
        found = level[row]
        steepest = found * found / (1 + dot(basis.small[0], basis.small[0], size))
    for p in range(size):
        j = basis.free[p]
        beyond = basis.x[j] - min(max(basis.x[j], lp.lower[j]), lp.upper[j])
        if abs(beyond) > WITHIN_BOUNDS:
            steepness = beyond * beyond / dot(basis.inverse[p], basis.inverse[p], size)
            if steepness > steepest:
                row = -1
                place = p
                found = beyond
                steepest = steepness
    return row, place, found


@inner
def _step(lp: LinearArrays, basis: Basis, row: int, place: int, violation: float) -> float:
    """Move the multipliers until the violation is gone. Returns how far, which may be for ever."""
    size = basis.size[0]
    y = basis.y
    price = basis.by_column[PRICE]
    change = basis.by_column[CHANGE]
    sign = 1.0 if violation > 0 else -1.0
    # Each tight row's multiplier moves by -sign x mix, which keeps the other free prices at zero.
    mix = basis.small[0]
    for r in range(size if row < 0 else 0):
        mix[r] = basis.inverse[place, r]
    for j in range(len(price)):
        change[j] = sign * lp.columns[j, row] if row >= 0 else 0.0
    for r in range(size):
        add_multiple(change, -sign * mix[r], basis.rows[r], len(price))

    reach, blocker = _reach_of_multipliers(lp, basis, row, sign)
    entering = _flip_bounds(lp, basis, abs(violation), reach)
    if entering >= 0:
        length = max(-price[entering] / change[entering], 0.0)
    elif reach == np.inf:
        return np.inf
    else:
        i = row if blocker < 0 else basis.tight[blocker]
        speed = sign if blocker < 0 else -sign * mix[blocker]
        length = max(((lp.most[i] if speed > 0 else lp.least[i]) - y[i]) / speed, 0.0)
    add_multiple(price, length, change, len(price))
    for r in range(size):
        y[basis.tight[r]] -= length * sign * mix[r]
    if row >= 0:
        y[row] += length * sign
    _exchange(lp, basis, row, place, sign, entering, blocker)
    _meet_tight_rows(lp, basis)
    return length


@inner
def _reach_of_multipliers(
    lp: LinearArrays, basis: Basis, row: int, sign: float
) -> tuple[float, int]:
    """How far until one ends its range, and that tight row's place, or -1 for `row` itself."""
    reach = np.inf
    blocker = -1
    if row >= 0:
        reach = lp.most[row] - basis.y[row] if sign > 0 else basis.y[row] - lp.least[row]
    for r in range(basis.size[0]):
        i = basis.tight[r]
        speed = -sign * basis.small[0, r]
        if abs(speed) > SMALLEST_PIVOT:
            room = lp.most[i] - basis.y[i] if speed > 0 else basis.y[i] - lp.least[i]
            if (max(room, 0.0) + TIE) / abs(speed) < reach:
                reach = (max(room, 0.0) + TIE) / abs(speed)
                blocker = r
    return reach, blocker


@inner
def _flip_bounds(lp: LinearArrays, basis: Basis, slope: float, reach: float) -> int:
    """Pass the variables whose prices change sign, while that gains. Returns the last, or -1."""
    price = basis.by_column[PRICE]
    change = basis.by_column[CHANGE]
    step = basis.by_column[STEP]
    for j in range(len(price)):
        side = 1.0 if basis.x[j] < lp.upper[j] else -1.0
        can_enter = lp.lower[j] < lp.upper[j] and not basis.by_column[IS_FREE, j]
        step[j] = np.inf
        if can_enter and side * change[j] < -SMALLEST_PIVOT:
            step[j] = (max(side * price[j], 0.0) + TIE) / abs(change[j])
    while True:
        first = -1
        nearest = reach
        for j in range(len(price)):
            if step[j] < nearest:
                first = j
                nearest = step[j]
        if first < 0:
            return -1
        slope -= abs(change[first]) * (lp.upper[first] - lp.lower[first])
        if slope < USED_UP:
            return first
        is_low = basis.x[first] < lp.upper[first]
        _move(lp, basis, first, lp.upper[first] if is_low else lp.lower[first])
        step[first] = np.inf


@inner
def _exchange(
    lp: LinearArrays, basis: Basis, row: int, place: int, sign: float, entering: int, blocker: int
) -> None:
    """The violated row or variable trades places with whatever ended the step."""
    mix = basis.small[0]
    if entering >= 0:
        basis.by_column[PRICE, entering] = 0.0
        basis.by_column[IS_FREE, entering] = 1.0
    else:
        i = row if blocker < 0 else basis.tight[blocker]
        rises = sign > 0 if blocker < 0 else sign * mix[blocker] < 0
        basis.y[i] = lp.most[i] if rises else lp.least[i]
        _mark(lp, basis, i)
    if row < 0:
        j = basis.free[place]
        _move(lp, basis, j, lp.upper[j] if sign > 0 else lp.lower[j])
        basis.by_column[IS_FREE, j] = 0.0
        if entering >= 0:
            swap_column(basis, place, entering)
        else:
            shrink(basis, blocker, place)
    elif entering >= 0 or blocker >= 0:
        basis.by_row[IF_POSITIVE, row] = basis.by_row[IF_NEGATIVE, row] = 0.0
        if entering >= 0:
            grow(lp, basis, row, entering, mix)
        else:
            swap_row(lp, basis, blocker, row, mix)
