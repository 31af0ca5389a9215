"""The whole numbers that are nearest to some others, within linear rows. HiGHS does the solving.

Each number is the one below, a choice of the next, and any more steps up or down. In that form the
relaxation is whole in all but as many numbers as there are binding rows. So only those few, and a
few that are cheap to move, are then searched over.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

_WHOLE = 1e-9
_SEARCHED = 12  # numbers of each kind, beside the fractional ones
_FURTHER = 1.001  # what a step past either neighbour counts for, so that none is taken for nothing
_BREACH = 1e5  # in steps of distance, for a step's worth of breach
_HIGHS = {"node_limit": 200, "mip_rel_gap": 0.02}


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
    if (relaxed := _solved(exact, distance, fewest, most, rows, whole=False)) is None:
        return None
    numbers = relaxed.round()
    is_searched = np.abs(relaxed - numbers) > _WHOLE
    if not is_searched.any():
        return numbers
    to_move = distance * (1 - 2 * np.abs(numbers - exact)).clip(min=0)
    for cost in (to_move, distance, -np.abs(numbers - exact)):
        is_searched[np.where(fewest < most, cost, np.inf).argsort(kind="stable")[:_SEARCHED]] = True
    at, offset = np.flatnonzero(is_searched), rows.matrix @ (numbers * ~is_searched)
    fewer = WholeRows(rows.matrix[:, at], rows.floors - offset, rows.caps - offset, rows.penalties)
    found = _solved(exact[at], distance[at], fewest[at], most[at], fewer, whole=True)
    if found is None:
        return None
    numbers[at] = found.round()
    return numbers


def _solved(
    exact: np.ndarray, distance: np.ndarray, fewest: np.ndarray, most: np.ndarray, rows: WholeRows,
    *, whole: bool,
) -> np.ndarray | None:  # fmt: skip
    base = np.floor(exact + _WHOLE).clip(fewest, most)
    matrix, floors, caps, penalties = _scaled(rows, base)
    gives = sparse.eye_array(len(caps), 0 if penalties is None else len(caps))
    breach = np.zeros(0) if penalties is None else _BREACH * np.tile(penalties, 2)
    of_next = distance * (np.abs(base + 1 - exact) - np.abs(base - exact))
    costs = np.r_[of_next, _FURTHER * distance, _FURTHER * distance, breach]
    room = np.r_[base < most, (most - base - 1).clip(min=0), base - fewest, breach + np.inf]
    # A last variable of 1 makes the objective the distance, to which HiGHS's gap then refers.
    blocks = [matrix, matrix, -matrix, gives, -gives, sparse.csr_array((len(caps), 1))]
    found = milp(
        np.r_[costs, distance @ np.abs(base - exact)],
        integrality=(np.arange(len(costs) + 1) < 3 * len(base)) * int(whole),
        bounds=Bounds(np.r_[np.zeros_like(room), 1], np.r_[room, 1]),
        constraints=LinearConstraint(sparse.hstack(blocks, "csc"), floors, caps),
        options=_HIGHS | {"presolve": not whole},  # whose integer form can print to the terminal
    )
    if found.x is None:
        return None
    following, up, down = found.x[: 3 * len(base)].reshape(3, -1)
    return base + following + up - down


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
