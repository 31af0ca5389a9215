"""What a trade needs: holdings and prices by asset, and the rounding to whole shares."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks import plain_number
from torchswarm.data.clock.labels import as_dates
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, parameter
from torchswarm.text import some

LARGEST_AMOUNT = 1e15  # float64 counts whole shares exactly up to about this
_BISECTIONS = 64


def by_asset(name: str, given: Any) -> pd.Series:
    """A mapping or Series of numbers by label, as floats with NaN for anything else."""
    if not isinstance(given, Mapping | pd.Series):
        kind = type(given).__name__
        raise InputError(parameter(name) + f" is a {kind}; give a dict or a Series by asset")
    series = pd.Series(given)
    if series.dtype == object:
        series = series.map(lambda value: plain_number(name, value))
    if series.index.has_duplicates:
        repeated = some(series.index[series.index.duplicated()])
        raise InputError(
            parameter(name) + f" lists {repeated} more than once; give each asset one value"
        )
    return pd.to_numeric(series, errors="coerce").astype(float)


def whole_shares(exact: np.ndarray, price: np.ndarray, amount: float) -> np.ndarray:
    """The nearest whole numbers that `amount` pays for. Only longs give way to make them fit.

    A short that was rounded away from zero to raise cash could be many times its weight.
    """
    nearest = np.floor(exact) + (exact % 1 >= 0.5)
    shares = np.where(exact < 0, nearest, np.floor(exact))
    if (shares * price).sum() > amount:  # shorts raise less than planned, or weights sum over 1
        shares = _trimmed(shares, exact, price, amount)
    # Round up where it gains most, while the cash lasts.
    for at in np.argsort((0.5 - (exact - shares)) * price, kind="stable"):
        least = shares[at]
        spare = amount - (shares * price).sum()
        shares[at] = min(nearest[at], least + spare // price[at] + 1)
        while shares[at] > least and (shares * price).sum() > amount:
            shares[at] = np.floor(np.nextafter(shares[at], 0))  # a share less, however many
    return shares.astype(np.int64)


def _trimmed(shares: np.ndarray, exact: np.ndarray, price: np.ndarray, amount: float) -> np.ndarray:
    """`shares` within `amount`. Each long gives up the same value, to the nearest share."""

    def less(value: float) -> np.ndarray:
        return np.minimum(shares, np.round(exact - value / price).clip(min=0))

    too_little, enough = 0.0, (exact * price).max()
    for _ in range(_BISECTIONS):
        middle = (too_little + enough) / 2
        if (less(middle) * price).sum() > amount:
            too_little = middle
        else:
            enough = middle
    return less(enough)


def latest_prices(prices: Any, assets: pd.Index) -> np.ndarray:
    prices = as_pandas(prices)
    if isinstance(prices, pd.DataFrame) and len(prices):
        prices = prices.set_axis(as_dates(prices.index, "prices")).sort_index().iloc[-1]
    price = by_asset("prices", prices).reindex(assets).to_numpy()
    if (unusable := ~(np.isfinite(price) & (price > 0))).any():
        lacking = some(assets[unusable])
        raise InputError(parameter("prices") + f" has no positive price for {lacking}; add one")
    return price
