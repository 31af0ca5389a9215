"""Invented price tables, and the strategies that the tests of ragged panels share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import torchswarm as ts

LEAST_RISK = ts.Strategy(objective="variance", constraints=ts.Constraints(), solver=ts.Exact())


def prices(dates, assets, seed=0, volatility=0.01):
    random = np.random.default_rng(seed)
    shocks = random.normal(size=(len(dates), 1)) + random.normal(size=(len(dates), len(assets)))
    growth = 1 + volatility * (0.05 + 0.7 * shocks)
    return pd.DataFrame(100 * growth.cumprod(0), pd.DatetimeIndex(dates, name="Date"), list(assets))


def weekdays(first="2019-01-02", last="2023-12-29"):
    return pd.bdate_range(first, last)


def ragged_run():
    """The returns and the arguments of the ragged run that version 0.1.0 stored."""
    dates = pd.date_range("2015-01-31", periods=60, freq="ME")
    rows = np.arange(60)[:, None]
    table = pd.DataFrame(
        ((rows * [7, 11, 13, 17] + [1, 2, 3, 4]) % 23 - 10) / 200, dates, ["A", "B", "NEW", "DEAD"]
    )
    table.iloc[:6, 2] = np.nan
    table.iloc[44:, 3] = 0.0
    return table, {"strategies": LEAST_RISK, "schedule": ts.WalkForward(24, 12)}


@contextmanager
def told():
    """Yields a list that receives the text of each warning."""
    said = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", ts.InputWarning)
        warnings.showwarning = lambda message, *_: said.append(str(message))
        yield said
