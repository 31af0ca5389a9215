"""Tables of volumes: shares turned into money, and the checks that tell them from prices."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchswarm.data import calendar
from torchswarm.data.frames import is_dated, refuse_cells
from torchswarm.data.messages import when
from torchswarm.data.reading.joining import on_one_clock
from torchswarm.errors import InputError, parameter, warn
from torchswarm.text import some

UNPRICED = "volumes that have no price are left out"
# From row to row a volume typically changes by a fifth or more, and even a month's price by 5%.
_CALM = 0.08
_FEWEST_CHANGES = 4
# A moving average of volumes is calm too, but it is seldom as small as a price.
_USUAL_PRICE = 1e4
_HIGHEST_PRICE = 1e6


def move_like_prices(values: np.ndarray) -> bool:
    """Whether `values` [T, N] typically change a little from one row to the next."""
    changes = np.abs(np.diff(np.log(np.where(values > 0, values, np.nan)), axis=0))
    changes = changes[changes > 0]
    return len(changes) >= _FEWEST_CHANGES and bool(np.median(changes) < _CALM)


def refuse_prices(table: pd.DataFrame) -> None:
    """For a table whose headings do not say that it holds volumes."""
    values = table.to_numpy()
    if not move_like_prices(values):
        return
    size = np.nanmedian(values)
    doubt = f"the numbers look like prices, since they are about {size:,.4g} and change little"
    if size < _USUAL_PRICE:
        raise InputError(f"{doubt}: give a file of volumes, in whole shares or units of money")
    if size < _HIGHEST_PRICE:
        warn(f"{doubt}; they are read as volumes")


def in_money(shares: pd.DataFrame, prices: pd.DataFrame, *, are_chosen: bool) -> pd.DataFrame:
    """A price is never carried to another date. `are_chosen` if the user picked the assets."""
    if not is_dated(prices):
        raise InputError(parameter("prices") + " has no dates: index it by date")
    prices = prices.rename(columns=str)
    own, other = on_one_clock({Path("source"): shares, Path("prices"): prices}).values()
    if calendar.is_daily(own.index) and calendar.is_daily(other.index):
        own, other = (each.set_axis(calendar.trading_days(each.index)) for each in (own, other))
    paid = other.reindex(index=own.index, columns=own.columns).set_axis(shares.index)
    if paid.isna().all(axis=None):
        raise InputError(
            parameter("prices") + f" has {_extent(prices)}, and the volumes have "
            f"{_extent(shares)}: give prices with the same labels and dates"
        )
    if paid.equals(shares):
        raise InputError("the source holds the same numbers as the prices: give a file of volumes")
    refuse_cells(paid, paid.to_numpy() < 0, "prices", "a price is never negative")
    money = shares * paid.where(paid > 0)
    if lost := firsts((shares > 0) & money.isna()):
        warn(f"{UNPRICED}: {some(lost)}")
    if not are_chosen and len(spare := prices.columns.difference(shares.columns, sort=False)):
        warn(f"assets that have prices and no volumes are left out: {some(spare)}")
    return money.mask(shares == 0, 0.0)


def screened(money: pd.DataFrame) -> pd.DataFrame:
    """At most one volume a day for each asset, with a warning of assets that have none."""
    if money.isna().all(axis=None):
        raise InputError(f"every volume of {some(money.columns)} is missing: export them again")
    if len(idle := money.columns[~(money > 0).any().to_numpy()]):
        warn(f"every volume is missing or 0 for {some(idle)}")
    days = calendar.trading_days(money.index)
    if days.is_unique or money.groupby(days).count().to_numpy().max() < 2:
        return money
    warn("the rows are intraday: each day's volumes are summed, and dated by its last row")
    sums = money.groupby(days).sum(min_count=1)
    return sums.set_axis(money.index[~days.duplicated(keep="last")])


def firsts(marks: pd.DataFrame) -> list[str]:
    """Each asset that is marked, with the first date on which it is."""
    marked = marks.loc[:, marks.any().to_numpy()]
    return [f"{asset} (from {when(own.idxmax())})" for asset, own in marked.items()]


def _extent(table: pd.DataFrame) -> str:
    return f"{some(table.columns, 3)} from {when(table.index[0])} to {when(table.index[-1])}"
