"""Prices to simple returns."""

from typing import Any

import pandas as pd

from torchswarm.data import calendar
from torchswarm.data.fields import are_fields, is_field, pick_closes
from torchswarm.data.frames import as_pandas, tidy
from torchswarm.data.gaps import carry_over_holidays
from torchswarm.data.screening import refuse_impossible, report_oddities, screened
from torchswarm.data.words import CLOSES, meaning
from torchswarm.errors import InputError, concerning


@concerning("prices")
def to_returns(prices: Any, frequency: str | None = None) -> Any:
    """Turn prices into simple returns.

    A price is carried over a gap of up to ten days or one row, with a warning. Returns are NaN
    before the first price, after the last, and across a longer gap. A last price of 0 is a return
    of -100%. Prices get the same checks as in a file, and rows that date one period in two ways
    are joined.

    Args:
        prices: dates x assets, or a Series. Of a `yfinance.download` or `Ticker.history` frame,
            the adjusted closes are taken. Polars and Arrow tables have a column of dates.
        frequency: "daily", "weekly", "monthly" or "quarterly", to use each period's last price.

    Returns:
        A DataFrame with one row fewer, or a Series for a Series.

    Raises:
        InputError: if a price is negative, or 0 but not the last, or there is only one period.

    Example:
        >>> ts.to_returns({"A": [100, 125, 100]})["A"].round(2).tolist()
        [0.25, -0.2]
    """
    calendar.check_frequency(frequency)
    prices = as_pandas(prices)
    frame = tidy(_closes(prices), "prices")
    refuse_impossible(frame, "prices")
    frame = calendar.one_row_a_period(frame, calendar.last_of, "prices")
    if frame.shape[1] > 1:
        frame = screened(frame)
    else:  # a lone asset's missing price is a gap, and not an empty row
        report_oddities(frame)
    frame = carry_over_holidays(frame)
    if frequency is not None:
        frame = calendar.on_frequency(frame, frequency, calendar.last_of, "prices")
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
