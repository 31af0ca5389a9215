"""Missing values: holidays inside a table and at its ends, and rows with nothing in them."""

import numpy as np
import pandas as pd

from torchswarm.data.frequency import DAILY
from torchswarm.data.messages import when
from torchswarm.errors import warn
from torchswarm.text import some

_HOLIDAY = np.timedelta64(10, "D")
_HOLIDAY_ROWS = 5  # where there are no dates
_EDGE_SHARE = 1 / 4  # of a table; a gap at its end that is longer than this is no holiday


def is_holiday(index: pd.Index, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether each span from row `first` to row `last` is a single step, or at most ten days."""
    if not isinstance(index, pd.DatetimeIndex):
        return last - first <= _HOLIDAY_ROWS
    days = index.tz_localize(None).to_numpy().astype("datetime64[D]")
    return (days[last] - days[first] <= _HOLIDAY) | (last - first == 1)


def carry_over_holidays(prices: pd.DataFrame) -> pd.DataFrame:
    """Repeat the last price through each short gap, and through any gap that ends in a zero."""
    missing = prices.isna().to_numpy()
    if not missing.any():
        return prices
    rows = np.arange(len(prices))[:, None]
    latest = np.maximum.accumulate(np.where(missing, -1, rows), axis=0)
    following = np.minimum.accumulate(np.where(missing, len(prices), rows)[::-1], axis=0)[::-1]
    gap = missing & (latest >= 0) & (following < len(prices))
    # A holder who is suspended and then wiped out could not have sold in between.
    wiped_out = prices.bfill().to_numpy() == 0
    carried = gap & (is_holiday(prices.index, latest, following - 1) | wiped_out)
    left = gap & ~carried
    if carried.any():
        warn(f"{carried.sum()} missing prices carried forward in {_firsts(prices, carried)}")
    if left.any():
        warn(f"gaps too long for a holiday stay NaN in {_firsts(prices, left)}")
    return prices.ffill().mask(missing & ~carried)


def edge_holidays(returns: pd.DataFrame, periods_per_year: float) -> np.ndarray:
    """[T, N]: the missing returns at either end of the table that a holiday would explain."""
    values = returns.to_numpy()
    present = ~np.isnan(values)
    if present[0].all() and present[-1].all():
        return np.zeros_like(present)
    end = len(values) - 1
    first = present.argmax(0)
    last = end - present[::-1].argmax(0)

    def is_short(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        short = is_holiday(returns.index, start, stop) & (stop - start <= _EDGE_SHARE * len(values))
        return short if periods_per_year >= DAILY else short & (stop - start == 1)

    solvent = values[last, np.arange(len(last))] > -1
    rows = np.arange(len(values))[:, None]
    opening = (rows < first) & is_short(np.zeros_like(first), first)
    closing = (rows > last) & is_short(last, np.full_like(last, end)) & solvent
    return opening | closing


def report_edge_holidays(returns: pd.DataFrame, periods_per_year: float) -> None:
    holidays = edge_holidays(returns, periods_per_year)
    for row, end, otherwise in ((0, "first", "listing"), (-1, "last", "delisting")):
        if holidays[row].any():
            warn(
                f"the {end} rows have no return for {some(returns.columns[holidays[row]], 20)}: "
                f"this is taken for a holiday or a late price and not a {otherwise}, "
                "and counts as 0"
            )


def empty_rows(returns: pd.DataFrame) -> np.ndarray:
    """[T]: rows without any return, at either end or in a holiday. Longer pauses are gaps."""
    empty = returns.isna().all(axis=1).to_numpy()
    rows = np.arange(len(empty))
    latest = np.maximum.accumulate(np.where(empty, -1, rows))
    following = np.minimum.accumulate(np.where(empty, len(empty), rows)[::-1])[::-1]
    at_an_end = (latest < 0) | (following == len(empty))
    # pct_change leaves two rows empty for one missing row of prices, so one more is allowed.
    return empty & (
        at_an_end | is_holiday(returns.index, np.minimum(latest + 1, rows), following - 1)
    )


def warn_of_empty_rows(labels: pd.Index, what: str) -> None:
    if len(labels):
        warn(f"dates with no {what} at all are left out: {some(map(when, labels), 3)}")


def _firsts(prices: pd.DataFrame, marks: np.ndarray) -> str:
    marked = np.flatnonzero(marks.any(axis=0))
    firsts = zip(prices.columns[marked], prices.index[marks.argmax(axis=0)[marked]], strict=True)
    return some(f"{asset} (from {when(date)})" for asset, date in firsts)
