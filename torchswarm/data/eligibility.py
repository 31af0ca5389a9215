"""Which assets may be held after each window, judged from that window alone."""

import numpy as np

EXCLUSIONS = ("", "too few rows", "missing returns", "constant returns", "stale price")

_LONG_HALT = 20  # rows; trading suspensions are shorter, and quiet days shorter still
_NO_RETURN = 1e-12
_SAME_RETURN = 1e-6  # relatively; a fixed rate that is read back from prices wobbles by less


def eligibility(returns: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """int8 [W, N]: 0 where an asset is eligible on rows `start:stop`, else its `EXCLUSIONS` index.

    An eligible asset has a return in every row, and moves. A price is stale if it is unchanged in
    over half of the rows, or has been unchanged for more than 20 rows in over a fifth of them:
    such an asset would look almost riskless. The cost is O((T + W) N) for `returns` [T, N].
    """
    returns = np.asarray(returns, dtype=np.float64)
    starts = np.asarray(starts, dtype=np.intp)
    stops = np.asarray(stops, dtype=np.intp)
    rows = (stops - starts)[:, None]

    def count(totals: np.ndarray, skip: int = 0) -> np.ndarray:
        # Marks that look `skip` rows back count only where those rows are inside the window.
        return totals[stops] - totals[np.minimum(starts + skip, stops)]

    unchanged = _running_totals(np.abs(returns) < _NO_RETURN)
    halted = np.zeros(returns.shape, dtype=bool)
    halted[_LONG_HALT:] = unchanged[_LONG_HALT + 1 :] - unchanged[: -_LONG_HALT - 1] > _LONG_HALT
    varies = np.zeros(returns.shape, dtype=bool)
    varies[1:] = ~np.isclose(returns[1:], returns[:-1], rtol=_SAME_RETURN, atol=_NO_RETURN)
    faults = [
        np.broadcast_to(rows < 2, (len(rows), returns.shape[1])),
        count(_running_totals(~np.isfinite(returns))) > 0,
        count(_running_totals(varies), skip=1) == 0,
        (2 * count(unchanged) > rows) | (5 * count(_running_totals(halted), _LONG_HALT) > rows),
    ]
    return np.select(faults, np.arange(1, len(EXCLUSIONS), dtype=np.int8), np.int8(0))


def _running_totals(marks: np.ndarray) -> np.ndarray:
    """[T + 1, N]: how many of the rows before each one are marked."""
    totals = np.zeros((len(marks) + 1, marks.shape[1]), dtype=np.int32)
    np.cumsum(marks, axis=0, out=totals[1:])
    return totals
