"""The whole numbers that are nearest to some others, within linear rows.

Each number is the one below, a choice of the next, and any more steps up or down. In that form the
relaxation is whole in all but as many numbers as there are binding rows. So only those few, and a
few that are cheap to move, are then branched on. HiGHS solves the relaxations. Its own search for
whole numbers is not used, since that writes to the terminal.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

_WHOLE = 1e-7
_SEARCHED = 12  # numbers of each kind, beside the fractional ones
_FURTHER = 1.001  # what a step past either neighbour counts for, so that none is taken for nothing
_BREACH = 1e5  # in steps of distance, for a step's worth of breach
_NODES = 150
_GAP = 0.02  # of the distance, which is not worth a search


class WholeRows(NamedTuple):
    """floors <= matrix @ numbers <= caps. With `penalties` [R], each may be broken at that cost."""

    matrix: Any  # [R, n], sparse
    floors: np.ndarray
    caps: np.ndarray
    penalties: np.ndarray | None


def nearest_whole(
    exact: np.ndarray, distance: np.ndarray, fewest: np.ndarray, most: np.ndarray,
    rows: WholeRows | None,
) -> np.ndarray | None:  # fmt: skip
    """[n] from `fewest` to `most`, with the least `distance` @ |numbers - exact| that is found."""
    if rows is None:
        return exact.round().clip(fewest, most)
    if (relaxed := _relaxed(exact, distance, fewest, most, rows)) is None:
        return None
    numbers = relaxed.numbers.round()
    is_searched = np.abs(relaxed.numbers - numbers) > _WHOLE
    if not is_searched.any():
        return numbers
    to_move = distance * (1 - 2 * np.abs(numbers - exact)).clip(min=0)
    for cost in (to_move, distance, -np.abs(numbers - exact)):
        is_searched[np.where(fewest < most, cost, np.inf).argsort(kind="stable")[:_SEARCHED]] = True
    at, offset = np.flatnonzero(is_searched), rows.matrix @ (numbers * ~is_searched)
    fewer = WholeRows(rows.matrix[:, at], rows.floors - offset, rows.caps - offset, rows.penalties)
    found = _branched(exact[at], distance[at], fewest[at], most[at], fewer)
    if found is None:
        return None
    numbers[at] = found
    return numbers


class _Relaxed(NamedTuple):
    numbers: np.ndarray
    cost: float


def _branched(
    exact: np.ndarray, distance: np.ndarray, fewest: np.ndarray, most: np.ndarray, rows: WholeRows
) -> np.ndarray | None:
    """Depth first, on the number with the largest steps, since small ones can make up for it."""
    best, least, pending = None, np.inf, [(fewest, most, 0.0)]
    for _ in range(_NODES):
        if not (pending := [node for node in pending if node[2] < (1 - _GAP) * least]):
            break
        low, high, _ = pending.pop()
        if (node := _relaxed(exact, distance, low, high, rows)) is None or node.cost >= least:
            continue
        numbers, nearest = node.numbers, node.numbers.round()
        if not (is_fractional := np.abs(numbers - nearest) > _WHOLE).any():
            best, least = nearest, node.cost
            continue
        chosen = np.arange(len(exact)) == (distance * is_fractional).argmax()
        below = low, np.where(chosen, np.floor(numbers), high), node.cost
        above = np.where(chosen, np.ceil(numbers), low), high, node.cost
        pending += [below, above] if (nearest > numbers)[chosen] else [above, below]
    return best


def _relaxed(
    exact: np.ndarray, distance: np.ndarray, fewest: np.ndarray, most: np.ndarray, rows: WholeRows
) -> _Relaxed | None:
    base = np.floor(exact + _WHOLE).clip(fewest, most)
    matrix, floors, caps, penalties = _scaled(rows, base)
    gives = sparse.eye_array(len(caps), 0 if penalties is None else len(caps))
    breach = np.zeros(0) if penalties is None else _BREACH * np.tile(penalties, 2)
    of_next = distance * (np.abs(base + 1 - exact) - np.abs(base - exact))
    costs = np.r_[of_next, _FURTHER * distance, _FURTHER * distance, breach]
    room = np.r_[base < most, (most - base - 1).clip(min=0), base - fewest, breach + np.inf]
    columns = sparse.hstack([matrix, matrix, -matrix, gives, -gives], "csc")
    found = milp(costs, bounds=Bounds(0, room), constraints=LinearConstraint(columns, floors, caps))
    if found.x is None:
        return None
    following, up, down = found.x[: 3 * len(base)].reshape(3, -1)
    return _Relaxed(base + following + up - down, found.fun + distance @ np.abs(base - exact))


def _scaled(rows: WholeRows, base: np.ndarray) -> WholeRows:
    """The rows that the numbers reach, for steps from `base`, each with a largest entry of 1."""
    size = abs(rows.matrix).max(1).toarray().ravel()
    kept = np.flatnonzero(size > 0)
    matrix = sparse.diags_array(1 / size[kept]) @ rows.matrix[kept]
    floors, caps = (ends[kept] / size[kept] - matrix @ base for ends in (rows.floors, rows.caps))
    is_bound = (matrix != 0).sum(1) == 1  # whose ends are then whole too
    floors = np.where(is_bound, np.ceil(floors - _WHOLE), floors)
    caps = np.where(is_bound, np.floor(caps + _WHOLE), caps)
    return WholeRows(matrix, floors, caps, None if rows.penalties is None else rows.penalties[kept])
