"""Which assets may be held after each window, judged from that window alone."""

import math

import numpy as np

from torchswarm.data.stretches import Stretches

EXCLUSIONS = (
    "",
    "too few rows",
    "missing returns",
    "constant returns",
    "stale price",
    "not in the universe",
    "no forecast",  # which a strategy adds
)
MIN_HISTORY = 24  # months

_LONG_HALT = 20  # rows; trading suspensions are shorter, and quiet days shorter still
_FEWEST_STOPPED_ROWS = 3
_NO_RETURN = 1e-12
_SAME_RETURN = 1e-6  # relatively; a fixed rate that is read back from prices wobbles by less


def eligibility(
    returns: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    *,
    needed_from: np.ndarray | None = None,
    members: np.ndarray | None = None,
    kept: np.ndarray | bool = False,
    stopped_rows: int | None = None,
) -> np.ndarray:
    """int8 [W, N]: 0 where an asset is eligible on rows `start:stop`, else its `EXCLUSIONS` index.

    An eligible asset is one of the `members` [W, N], and has a return in every row from
    `needed_from` [W] on; by default in all. Over its unbroken history it moves, unless it is `kept`
    [N]. A price is stale if it is unchanged in over half of those rows, has been unchanged for more
    than 20 rows in over a fifth of them, or has not moved in the last `stopped_rows`. Such an asset
    would look almost riskless. The cost is O((T + W) N) for `returns` [T, N].
    """
    returns = np.asarray(returns, dtype=np.float64)
    starts = np.asarray(starts, dtype=np.intp)
    stops = np.asarray(stops, dtype=np.intp)
    firsts = history_starts(returns, starts, stops)
    rows = stops[:, None] - firsts
    needed_from = starts if needed_from is None else np.maximum(needed_from, starts)

    def count(totals: np.ndarray, since: np.ndarray) -> np.ndarray:
        return totals[stops] - np.take_along_axis(totals, np.minimum(since, stops[:, None]), 0)

    unchanged = _running_totals(np.abs(returns) < _NO_RETURN)
    stale = 2 * count(unchanged, firsts) > rows
    if (halted := _halted(unchanged)).any():
        # A mark that looks some rows back counts only where those rows are inside the history.
        stale |= 5 * count(_running_totals(halted), firsts + _LONG_HALT) > rows
    if stopped_rows is not None:
        stale |= count(unchanged, np.maximum(firsts, stops[:, None] - stopped_rows)) == stopped_rows
    missing = firsts > needed_from[:, None]
    faults = {
        "not in the universe": np.zeros_like(missing) if members is None else ~members,
        "too few rows": ((stops - starts < 2)[:, None]) | ((rows < 2) & ~missing),
        "missing returns": missing,
        "constant returns": is_constant(returns, firsts, stops) & np.logical_not(kept),
        "stale price": stale & np.logical_not(kept),
    }
    return _first_of(faults)


def eligibility_on(stretches: Stretches, returns: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The same for windows with gaps, in which an asset needs every return."""
    rows = stretches.lengths[:, None]
    is_unchanged = np.abs(returns) < _NO_RETURN
    stale = 2 * stretches.totals(is_unchanged) > rows
    if (halted := _halted(_running_totals(is_unchanged))).any():
        stale |= 5 * stretches.totals(halted, _LONG_HALT) > rows
    faults = {
        "missing returns": stretches.totals(~np.isfinite(returns)) > 0,
        "constant returns": is_constant_on(stretches, returns) & ~kept,
        "stale price": stale & ~kept,
    }
    return _first_of(faults)


def is_constant_on(stretches: Stretches, returns: np.ndarray) -> np.ndarray:
    """[W, N]: whether all returns of a window with gaps are equal."""
    starts, stops = stretches.span
    constant = ~_differ(returns[starts], returns[stops - 1])  # which clears nearly all
    for window in np.flatnonzero(constant.any(1)).tolist():
        own = returns[np.ix_(stretches.rows(window), constant[window])]
        constant[window, constant[window].copy()] = ~_differ(own[1:], own[:-1]).any(0)
    return constant


def history_starts(returns: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """[W, N]: the row from which each asset has every return, up to the end of the window."""
    is_gap = ~np.isfinite(returns)
    after_a_gap = np.zeros((len(stops), returns.shape[1]), dtype=np.intp)
    for asset in np.flatnonzero(is_gap.any(0)):
        following = np.append(0, np.flatnonzero(is_gap[:, asset]) + 1)
        after_a_gap[:, asset] = following[following.searchsorted(stops, "right") - 1]
    return np.maximum(after_a_gap, starts[:, None])


def is_constant(returns: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """[W, N]: whether all returns from row `firsts` [W, N] to the end of the window are equal."""
    # Its last two rows clear nearly every asset, which spares a pass over its history.
    last_two = (returns[(stops - back).clip(min=0)] for back in (1, 2))
    constant = ~_differ(*last_two) | (stops[:, None] - firsts < 2)
    doubtful = np.flatnonzero(constant.any(0))
    own = returns[:, doubtful]
    varies = np.zeros_like(own, dtype=bool)
    varies[1:] = _differ(own[1:], own[:-1])
    totals = _running_totals(varies)
    since = np.minimum(firsts[:, doubtful] + 1, stops[:, None])
    constant[:, doubtful] = totals[stops] == np.take_along_axis(totals, since, 0)
    return constant


def stopped_rows(periods_per_year: float) -> int:
    """After how many rows without a move a price has stopped: a month's, and at least three."""
    return max(_FEWEST_STOPPED_ROWS, math.ceil(periods_per_year / 12))


def _first_of(faults: dict[str, np.ndarray]) -> np.ndarray:
    codes = [np.int8(EXCLUSIONS.index(reason)) for reason in faults]
    return np.select(list(faults.values()), codes, np.int8(0))


def _differ(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return ~np.isclose(later, earlier, rtol=_SAME_RETURN, atol=_NO_RETURN)


def _halted(unchanged: np.ndarray) -> np.ndarray:
    """[T, N]: the rows that a long halt leads up to, given running totals of `unchanged` prices."""
    halted = np.zeros_like(unchanged[1:], dtype=bool)
    halted[_LONG_HALT:] = unchanged[_LONG_HALT + 1 :] - unchanged[: -_LONG_HALT - 1] > _LONG_HALT
    return halted


def _running_totals(marks: np.ndarray) -> np.ndarray:
    """[T + 1, N]: how many of the rows before each one are marked."""
    totals = np.zeros((len(marks) + 1, marks.shape[1]), dtype=np.int32, order="F")
    np.cumsum(marks, axis=0, out=totals[1:])
    return totals
