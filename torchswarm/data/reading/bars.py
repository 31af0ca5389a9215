"""Finding the close by the shape of the numbers, when the header's language is unknown."""

from contextlib import suppress
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchswarm.data.messages import quoted
from torchswarm.data.reading.cells import as_text, numbers_of
from torchswarm.data.reading.numerals import has_values
from torchswarm.data.reading.table import Table
from torchswarm.data.words import CLOSES, meaning
from torchswarm.errors import InputError, option, warn

_ROUNDED_PRICES = 2e-4  # how far their ratio wanders when two columns are rounded for display
_FEWEST_ROWS = 10
_MOST_COLUMNS = 12


def is_quote_history(table: Table, decimal: str | None) -> bool:
    """Investing.com in any language: date, close, open, high, low, perhaps volume, change in %."""
    labels = [label for label in table.labels if label]
    if table.date != 0 or len(labels) not in (6, 7) or labels != table.labels[: len(labels)]:
        return False
    if meaning(labels[1]) not in (None, *CLOSES) or any(meaning(x) in CLOSES for x in labels[2:]):
        return False
    changes = as_text(table.columns[len(labels) - 1])
    if 2 * pc.match_substring(changes, "%").true_count <= len(changes):
        return False
    with suppress(InputError):
        close, _, high, low = numbers_of(table, [1, 2, 3, 4], decimal, kind="price").T
        return bool(((close < low) | (close > high)).mean() < 0.2)
    return False


def close_by_shape(
    table: Table,
    dates: pd.DatetimeIndex,
    columns: list[int],
    decimal: str | None,
    *,
    adjusted: bool = True,
) -> int | None:
    """Which of `columns` is the close, if they are one asset's price bars."""
    if not 4 <= len(columns) <= _MOST_COLUMNS:
        return None
    readable = {}
    for column in columns:
        with suppress(InputError):  # volumes such as 1.2M
            if has_values(table.columns[column]):
                readable[column] = numbers_of(table, [column], decimal, kind="price")[:, 0]
    if len(readable) < 4:
        return None
    found = _close_among(np.column_stack([*readable.values()])[dates.argsort()], adjusted)
    if found is None:
        return None
    close = list(readable)[found]
    warn(
        "the columns have the shape of one asset's open, high, low and close, and column "
        f"{close + 1} {quoted(table.labels[close])} is read as its price: "
        + option("column")
        + " chooses others"
    )
    return close


def _close_among(values: np.ndarray, adjusted: bool) -> int | None:
    """The column of closes in `values` [T, C], oldest first; None if they are not price bars.

    In bars, a high and a low enclose two more columns within about one period's move. The open is
    the one of those two that continues from the other's previous value.
    """
    values = values[np.isfinite(values).all(axis=1)][-500:]
    if len(values) < _FEWEST_ROWS:
        return None
    for high, low in permutations(range(values.shape[1]), 2):
        spread = values[:, high] - values[:, low]
        if not 0 < np.median(spread) < 8 * np.abs(np.diff(values[:, high])).mean():
            continue
        within = ((values <= values[:, [high]]) & (values >= values[:, [low]])).mean(axis=0) > 0.97
        inner = [column for column in np.flatnonzero(within) if column not in (high, low)]
        pairs = [
            (a, b) for a, b in combinations(inner, 2) if _cross_often(values[:, a] - values[:, b])
        ]
        if not pairs:
            continue
        jumps = {
            (opening, close): np.abs(values[1:, opening] - values[:-1, close]).mean()
            for pair in pairs
            for opening, close in (pair, pair[::-1])
        }
        opening, close = min(jumps, key=jumps.__getitem__)
        if jumps[opening, close] < 0.7 * jumps[close, opening]:
            return _adjusted(values, int(close)) if adjusted else int(close)
        if len(values) >= 5 * _FEWEST_ROWS:
            raise InputError(
                "the columns look like one asset's open, high, low and close: name the close "
                "with " + option("column") + ", or list them all there if they are assets"
            )
    return None


def _cross_often(difference: np.ndarray) -> bool:
    """A day's close is above or below its open by chance. Two assets' prices seldom cross."""
    signs = np.sign(difference[difference != 0])
    return (signs[1:] != signs[:-1]).sum() >= max(4, len(difference) / 4)


def _adjusted(values: np.ndarray, close: int) -> int:
    """A column that is the close times a factor which changes on few days, or else the close."""
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = values / values[:, [close]]
        steady = np.isclose(factor[1:], factor[:-1], rtol=_ROUNDED_PRICES).mean(axis=0) > 0.9
    adjusted = steady & (factor != 1).any(axis=0) & (factor > 0).all(axis=0)
    return int(adjusted.argmax()) if adjusted.any() else close
