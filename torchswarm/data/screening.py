"""Prices that cannot be right are refused, and prices that look wrong are reported."""

import numpy as np
import pandas as pd

from torchswarm.data.eligibility import EXCLUSIONS, eligibility
from torchswarm.data.frames import refuse_cells
from torchswarm.data.messages import when
from torchswarm.errors import warn
from torchswarm.text import some

_FEWEST_FLAT_ROWS = 10


def refuse_impossible(prices: pd.DataFrame, what: str) -> None:
    remedy = (
        "a price must be positive. Correct it or leave it blank; "
        "returns go straight to Market, and read_rate reads rates"
    )
    refuse_cells(prices, prices.to_numpy() <= 0, what, remedy)


def report_oddities(prices: pd.DataFrame) -> None:
    """Warn of empty assets and dates, of prices that stand still, and of probable splits."""
    missing = prices.isna().to_numpy()
    if empty := np.flatnonzero(missing.all(axis=0)).tolist():
        warn(f"no prices at all for {some(prices.columns[empty])}: kept, but never eligible")
    if blank := np.flatnonzero(missing.all(axis=1)).tolist():
        warn(f"dates with no price at all are left out: {some(map(when, prices.index[blank]), 3)}")
    latest = (prices.ffill() if missing.any() else prices).to_numpy()
    with np.errstate(over="ignore"):
        growth = prices.to_numpy()[1:] / latest[:-1]
    _report_flat(prices.columns, growth)
    _report_splits(prices, growth)


def _report_flat(labels: pd.Index, growth: np.ndarray) -> None:
    flat = []
    for column in np.flatnonzero((growth == 1).sum(axis=0) >= _FEWEST_FLAT_ROWS).tolist():
        returns = growth[~np.isnan(growth[:, column]), column, None] - 1
        whole = np.array([0]), np.array([len(returns)])
        if EXCLUSIONS[eligibility(returns, *whole).item()] in ("constant returns", "stale price"):
            flat.append(f"{labels[column]} ({(returns == 0).mean():.0%} of rows)")
    if flat:
        warn(f"the price is flat in {some(flat)}: not eligible in windows where it is stale")


def _report_splits(prices: pd.DataFrame, growth: np.ndarray) -> None:
    # Real crashes of a third to a half are too common to tell from 3-for-2 splits.
    found = []
    for row, column in np.argwhere((growth > 1.92) | (growth < 1 / 1.92)):
        change = growth[row, column]
        if 1 / 2.08 < change < 2.08 or not 1 / 2.4 < change < 2.4:
            found.append(
                f"{prices.columns[column]} on {when(prices.index[row + 1])} ({change - 1:+.0%})"
            )
    if found:
        warn(f"probably an unadjusted split or a wrong price: {some(found)}. Use adjusted closes")
