"""A series of returns by calendar year, by its worst falls, and over rolling years."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchswarm.backtest import month_numbers
from torchswarm.report.curves import growth


class Drawdown(NamedTuple):
    """The positions among the returns of its `peak`, which is -1 for the start, and of the rest."""

    depth: float
    peak: int
    trough: int
    recovery: int | None


def years_of(index: pd.Index, periods_per_year: float) -> np.ndarray:
    """Without dates they are counted from 1."""
    if isinstance(index, pd.DatetimeIndex):
        return index.year.to_numpy()
    return month_numbers(index, periods_per_year) // 12 + 1


def compounded(returns: Any) -> float:
    """NaN if any is missing."""
    return float(np.prod(1 + np.asarray(returns)) - 1)


def drawdowns(returns: np.ndarray) -> list[Drawdown]:
    """Each fall from a peak until that is regained, the deepest first."""
    wealth = np.r_[1, growth(returns)]
    depth = 1 - wealth / np.maximum.accumulate(wealth)
    peaks = np.flatnonzero(depth == 0).tolist()
    found = []
    for peak, regained in zip(peaks, [*peaks[1:], None], strict=True):
        if len(under := depth[peak:regained]) > 1:
            trough = peak + int(under.argmax())
            found.append(Drawdown(under.max(), peak - 1, trough - 1, regained and regained - 1))
    return sorted(found, key=lambda each: -each.depth)


def rolling(returns: pd.DataFrame, periods_per_year: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The return and the annual volatility of the year up to each row."""
    rows = max(round(periods_per_year), 2)
    logs = pd.DataFrame(np.log1p(returns.where(returns > -1)))
    volatility = returns.rolling(rows).std() * periods_per_year**0.5
    return pd.DataFrame(np.expm1(logs.rolling(rows).sum())), volatility
