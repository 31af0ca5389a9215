"""Prices to simple returns."""

from typing import Any

import numpy as np
import pandas as pd

from torchswarm.data.fields import are_fields, is_field, pick_closes
from torchswarm.data.frames import is_dated, tidy
from torchswarm.data.messages import when
from torchswarm.data.screening import refuse_impossible
from torchswarm.data.words import CLOSES, meaning
from torchswarm.errors import InputError, concerning, keyword, parameter, warn
from torchswarm.text import some

_FREQUENCIES = {"daily": "D", "weekly": "W", "monthly": "M", "quarterly": "Q"}
_HOLIDAY_DAYS = 10
_HOLIDAY_ROWS = 5


@concerning("prices")
def to_returns(prices: Any, frequency: str | None = None) -> Any:
    """Turn prices into simple returns.

    A price is carried over a gap of up to ten days or one row, with a warning. Returns are NaN
    before the first price, after the last, and across a longer gap.

    Args:
        prices: dates x assets, or a Series. Of a `yfinance.download` or `Ticker.history` frame,
            the adjusted closes are taken.
        frequency: "daily", "weekly", "monthly" or "quarterly", to use each period's last row.

    Returns:
        A DataFrame with one row fewer, or a Series for a Series.

    Raises:
        InputError: if a price is not positive, or there are fewer than two periods.

    Example:
        >>> ts.to_returns({"A": [100, 125, 100]})["A"].round(2).tolist()
        [0.25, -0.2]
    """
    if frequency is not None and (not isinstance(frequency, str) or frequency not in _FREQUENCIES):
        raise InputError(
            parameter("frequency")
            + f" is {frequency!r}: leave it out, or use one of {some(_FREQUENCIES)}"
        )
    frame = tidy(_closes(prices), "prices")
    refuse_impossible(frame, "prices")
    frame = _carry_over_holidays(frame)
    if frequency is not None:
        frame = _period_ends(frame, frequency)
    if len(frame) < 2:
        raise InputError(
            f"prices covers one {frequency or 'single'} period, and a return needs two rows: "
            "give more history"
        )
    returns = (frame / frame.shift() - 1).iloc[1:]
    return (
        pd.Series(returns.iloc[:, 0], name=prices.name)
        if isinstance(prices, pd.Series)
        else returns
    )


def _closes(prices: Any) -> Any:
    """The closes of a frame of price bars, with one header level or yfinance's two."""
    if not isinstance(prices, pd.DataFrame) or prices.empty:
        return prices
    levels = [list(prices.columns.get_level_values(n)) for n in range(prices.columns.nlevels)]
    if len(levels) == 1 and len({meaning(label) for label in levels[0] if is_field(label)}) > 1:
        levels.append([None] * prices.shape[1])
    for fields, assets in (levels, levels[::-1]) if len(levels) == 2 else ():
        if are_fields(fields) and any(meaning(field) in CLOSES for field in fields):
            closes = pick_closes(fields, assets, lambda n: bool(prices.iloc[:, n].notna().any()))
            labels = [fields[n] if asset is None else asset for asset, n in closes.items()]
            return prices.iloc[:, list(closes.values())].set_axis(labels, axis=1)
    return prices


def _carry_over_holidays(prices: pd.DataFrame) -> pd.DataFrame:
    missing = prices.isna().to_numpy()
    if not missing.any():
        return prices
    rows = np.arange(len(prices))[:, None]
    latest = np.maximum.accumulate(np.where(missing, -1, rows), axis=0)
    following = np.minimum.accumulate(np.where(missing, len(prices), rows)[::-1], axis=0)[::-1]
    gap = missing & (latest >= 0) & (following < len(prices))
    if is_dated(prices):
        days = pd.DatetimeIndex(prices.index).tz_localize(None).to_numpy().astype("datetime64[D]")
        age = days[following - 1] - days[latest]
        short = (age <= np.timedelta64(_HOLIDAY_DAYS, "D")) | (following - latest == 2)
    else:
        short = following - latest - 1 <= _HOLIDAY_ROWS
    carried = gap & short
    left = gap & ~short
    if carried.any():
        warn(f"{carried.sum()} missing prices carried forward in {_firsts(prices, carried)}")
    if left.any():
        warn(f"gaps too long for a holiday stay NaN in {_firsts(prices, left)}")
    return prices.ffill().mask(missing & ~carried)


def _firsts(prices: pd.DataFrame, marks: np.ndarray) -> str:
    marked = np.flatnonzero(marks.any(axis=0))
    firsts = zip(prices.columns[marked], prices.index[marks.argmax(axis=0)[marked]], strict=True)
    return some(f"{asset} (from {when(date)})" for asset, date in firsts)


def _period_ends(prices: pd.DataFrame, frequency: str) -> pd.DataFrame:
    if not is_dated(prices):
        raise InputError(keyword("frequency", frequency) + " needs dates: index the prices by date")
    periods = pd.DatetimeIndex(prices.index).tz_localize(None).to_period(_FREQUENCIES[frequency])
    last = ~periods.duplicated(keep="last")
    steps = np.diff(periods[last].astype("int64"))
    if len(steps) and np.median(steps) > (4 if frequency == "daily" else 1):
        raise InputError(
            f"the prices are coarser than {frequency}: leave " + parameter("frequency") + " out"
        )
    return prices[last]
