"""Prices that cannot be right are refused, and prices or returns that look wrong are reported."""

import numpy as np
import pandas as pd

from torchswarm.data.eligibility import EXCLUSIONS, eligibility
from torchswarm.data.frames import is_dated, refuse_cells
from torchswarm.data.gaps import warn_of_empty_rows
from torchswarm.data.messages import when
from torchswarm.errors import keyword, python_only, warn
from torchswarm.text import some

_FEWEST_FLAT_ROWS = 10
# A price that doubles or halves to within 4%, or changes by more than this factor, is suspect.
# Real crashes of a third to a half are too common to tell from 3-for-2 splits.
_NEAR_TWO = (1.92, 2.08)
_JUMP = 2.4
_FEWEST_LATER_ROWS = 10  # returns that pass for prices are not positive for so long
_IMPOSSIBLE = (
    "a price must be positive, or a last price of 0 for a total loss. "
    "Correct it or leave it blank; "
    + keyword("returns", True, written="returns go straight to Market, and read_returns")
    + " reads a file of returns"
    + python_only(", as read_rate reads rates")
)


def refuse_impossible(prices: pd.DataFrame, what: str) -> None:
    """A price is positive, unless it is a last price of zero."""
    values = prices.to_numpy()
    impossible = values <= 0
    if not impossible.any():
        return
    positive = values > 0
    after_the_last = ~np.logical_or.accumulate(positive[::-1])[::-1] & positive.any(0)
    _refuse_prices(prices, impossible & ~((values == 0) & after_the_last), what)


def _refuse_prices(prices: pd.DataFrame, bad: np.ndarray, what: str) -> None:
    """Subtracting old dividends can take a long first stretch of adjusted prices below zero."""
    if not bad.any():
        return
    remedy: str = _IMPOSSIBLE
    last = np.flatnonzero(bad.any(1))[-1]
    spoilt = np.flatnonzero(bad.any(0))
    from_the_start = bad[prices.notna().to_numpy().argmax(0)[spoilt], spoilt].all()
    is_positive_later = (prices.to_numpy()[last + 1 :, spoilt] > 0).sum(0) >= _FEWEST_LATER_ROWS
    if is_dated(prices) and from_the_start and is_positive_later.all():
        day = str(prices.index[last + 1].date())
        later = keyword("start", day, written=f"start='{day}' or .loc['{day}':]")
        remedy = (
            "only the first prices are like that, and " + later + " skips them. Otherwise " + remedy
        )
    refuse_cells(prices, bad, what, remedy)


def screened(prices: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a price, with a warning of each thing that looks wrong."""
    missing = prices.isna().to_numpy()
    if empty := np.flatnonzero(missing.all(axis=0)).tolist():
        warn(f"no prices at all for {some(prices.columns[empty])}: kept, but never eligible")
    blank = missing.all(axis=1)
    warn_of_empty_rows(prices.index[blank], "price")
    report_oddities(prices)
    return prices[~blank] if blank.any() else prices


def report_oddities(prices: pd.DataFrame) -> None:
    """Warn of prices that stand still, of total losses and of probable splits."""
    latest = (prices.ffill() if prices.isna().any(axis=None) else prices).to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        growth = prices.to_numpy()[1:] / latest[:-1]
    _report_flat(prices.columns, growth)
    report_jumps(growth, prices.index[1:], prices.columns)
    if (growth == 0).any():
        lost = (
            f"{prices.columns[n]} on {when(prices.index[t + 1])}"
            for t, n in np.argwhere(growth == 0)
        )
        warn(
            f"a last price of 0 is a total loss: {some(lost)}. Leave it blank if it only means no "
            "price"
        )


def report_jumps(growth: np.ndarray, dates: pd.Index, assets: pd.Index) -> None:
    """`growth` [T, N] is each price over the one before it."""
    low, high = _NEAR_TWO
    found = []
    for row, column in np.argwhere((growth > low) | ((growth < 1 / low) & (growth > 0))):
        change = growth[row, column]
        if 1 / high < change < high or not 1 / _JUMP < change < _JUMP:
            found.append(f"{assets[column]} on {when(dates[row])} ({change - 1:+.0%})")
    if found:
        warn(f"probably an unadjusted split or a wrong price: {some(found)}. Use adjusted closes")


def _report_flat(labels: pd.Index, growth: np.ndarray) -> None:
    flat = []
    for column in np.flatnonzero((growth == 1).sum(axis=0) >= _FEWEST_FLAT_ROWS).tolist():
        returns = growth[~np.isnan(growth[:, column]), column, None] - 1
        whole = np.array([0]), np.array([len(returns)])
        if EXCLUSIONS[eligibility(returns, *whole).item()] in ("constant returns", "stale price"):
            flat.append(f"{labels[column]} ({(returns == 0).mean():.0%} of rows)")
    if flat:
        warn(f"the price is flat in {some(flat)}: not eligible in windows where it is stale")
