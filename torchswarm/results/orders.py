"""What a trade needs: holdings and prices by asset, and the rounding to whole shares."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks import plain_number
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, parameter
from torchswarm.text import some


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
    shares = np.floor(exact)
    # Rounding down always fits. Round up where it gains most, while the cash lasts.
    for at in np.argsort((0.5 - exact % 1) * price, kind="stable"):
        if exact[at] % 1 >= 0.5:
            shares[at] += 1
            shares[at] -= (shares * price).sum() > amount
    while (shares * price).sum() > amount:  # weights can sum to a hair over 1
        shares[np.where(shares > 0, price, np.inf).argmin()] -= 1
    return shares.astype(np.int64)


def latest_prices(prices: Any, assets: pd.Index) -> np.ndarray:
    prices = as_pandas(prices)
    if isinstance(prices, pd.DataFrame) and len(prices):
        prices = prices.sort_index().iloc[-1]
    price = by_asset("prices", prices).reindex(assets).to_numpy()
    if (unusable := ~(np.isfinite(price) & (price > 0))).any():
        lacking = some(assets[unusable])
        raise InputError(parameter("prices") + f" has no positive price for {lacking}; add one")
    return price
