"""The basis of the dual simplex method: which rows are tight, and which variables are free.

There are as many of each, and seldom more than the assets held, so the inverse of their square
block is kept whole. Its entry [p, r] is for the free variable at place p and the tight row at r.
"""

from typing import Any, NamedTuple

from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner

SINGULAR = 1e-13


class LinearArrays(NamedTuple):
    """The arrays of a `LinearProgram`, with J variables and I rows."""

    columns: Any  # [J, I]
    b: Any  # [I], as are the next two
    least: Any
    most: Any
    cost: Any  # [J], as are the next two
    lower: Any
    upper: Any


class Basis(NamedTuple):
    """The first five fields carry over from one solve to the next. n is the most places."""

    x: Any  # [J]
    y: Any  # [I], the rows' multipliers
    size: Any  # [1]
    tight: Any  # [n]
    free: Any  # [n]
    rows: Any  # [n, J], a copy of the tight rows
    inverse: Any  # [n, n]
    block: Any  # [n, n], scratch for inverting
    small: Any  # [3, n], scratch
    by_row: Any  # [3, I]: A x - b, and what a positive and a negative one count for in pricing
    by_column: Any  # [5, J]: reduced costs, their change, steps to zero, 1 if free, perturbation


@inner
def dot(left: Any, right: Any, size: int) -> float:
    """Four sums do not wait for each other, and unlike a `reduction` they have a fixed order."""
    first = second = third = fourth = 0.0
    whole = size - size % 4
    for i in range(0, whole, 4):
        first += left[i] * right[i]
        second += left[i + 1] * right[i + 1]
        third += left[i + 2] * right[i + 2]
        fourth += left[i + 3] * right[i + 3]
    for i in range(whole, size):
        first += left[i] * right[i]
    return (first + third) + (second + fourth)


@inner
def add_multiple(target: Any, amount: float, source: Any, size: int) -> None:
    if amount != 0:
        for i in range(size):
            target[i] += amount * source[i]


@inner
def copy_row(lp: LinearArrays, basis: Basis, place: int) -> None:
    row = basis.tight[place]
    for j in range(len(lp.cost)):
        basis.rows[place, j] = lp.columns[j, row]


@inner
def invert(basis: Basis) -> bool:
    """From nothing, by Gauss-Jordan elimination with partial pivoting. False if it is singular."""
    size = basis.size[0]
    block = basis.block
    inverse = basis.inverse
    for r in range(size):
        for p in range(size):
            block[r, p] = basis.rows[r, basis.free[p]]
            inverse[r, p] = r == p
    checked = 0
    for p in range(size):
        checked = check_interrupt(checked)
        best = p
        for r in range(p, size):
            best = r if abs(block[r, p]) > abs(block[best, p]) else best
        pivot = block[best, p]
        if abs(pivot) < SINGULAR:
            return False
        for k in range(size):
            block[best, k], block[p, k] = block[p, k], block[best, k] / pivot
            inverse[best, k], inverse[p, k] = inverse[p, k], inverse[best, k] / pivot
        for r in range(size):
            if r != p:
                amount = -block[r, p]
                add_multiple(block[r], amount, block[p], size)
                add_multiple(inverse[r], amount, inverse[p], size)
    return True


@inner
def row_in_basis(lp: LinearArrays, basis: Basis, row: int, into: Any) -> None:
    """The mix of the tight rows that equals `row` on the free variables."""
    size = basis.size[0]
    for r in range(size):
        into[r] = 0.0
    for p in range(size):
        add_multiple(into, lp.columns[basis.free[p], row], basis.inverse[p], size)


@inner
def _column_in_basis(basis: Basis, column: int, mix: Any) -> None:
    """The mix of the free variables that equals `column` on the tight rows."""
    size = basis.size[0]
    entries = basis.small[1]
    for r in range(size):
        entries[r] = basis.rows[r, column]
    for p in range(size):
        mix[p] = dot(basis.inverse[p], entries, size)


@inner
def swap_column(basis: Basis, place: int, column: int) -> None:
    size = basis.size[0]
    mix = basis.small[2]
    _column_in_basis(basis, column, mix)
    scale = 1 / mix[place]
    for r in range(size):
        basis.inverse[place, r] *= scale
    for p in range(size):
        if p != place:
            add_multiple(basis.inverse[p], -mix[p], basis.inverse[place], size)
    basis.free[place] = column


@inner
def swap_row(lp: LinearArrays, basis: Basis, place: int, row: int, mix: Any) -> None:
    """`mix` is `row_in_basis`."""
    size = basis.size[0]
    for p in range(size):
        share = basis.inverse[p, place] / mix[place]
        add_multiple(basis.inverse[p], -share, mix, size)
        basis.inverse[p, place] = share
    basis.tight[place] = row
    copy_row(lp, basis, place)


@inner
def grow(lp: LinearArrays, basis: Basis, row: int, column: int, mix: Any) -> None:
    """Border the inverse, by way of the Schur complement. `mix` is `row_in_basis`."""
    size = basis.size[0]
    inverse = basis.inverse
    of_column = basis.small[2]
    _column_in_basis(basis, column, of_column)
    scale = 1 / (lp.columns[column, row] - dot(mix, basis.small[1], size))
    for p in range(size):
        add_multiple(inverse[p], of_column[p] * scale, mix, size)
        inverse[p, size] = -of_column[p] * scale
        inverse[size, p] = -mix[p] * scale
    inverse[size, size] = scale
    basis.tight[size] = row
    basis.free[size] = column
    copy_row(lp, basis, size)
    basis.size[0] += 1


@inner
def shrink(basis: Basis, of_row: int, of_column: int) -> None:
    """Remove the row and the variable at these places. The last ones take them."""
    size = basis.size[0]
    inverse = basis.inverse
    last = size - 1
    for p in range(size):
        if p != of_column:
            share = inverse[p, of_row] / inverse[of_column, of_row]
            add_multiple(inverse[p], -share, inverse[of_column], size)
    for r in range(size):
        inverse[of_column, r] = inverse[last, r]
    for p in range(size):
        inverse[p, of_row] = inverse[p, last]
    for j in range(basis.rows.shape[1]):
        basis.rows[of_row, j] = basis.rows[last, j]
    basis.tight[of_row] = basis.tight[last]
    basis.free[of_column] = basis.free[last]
    basis.size[0] = last
