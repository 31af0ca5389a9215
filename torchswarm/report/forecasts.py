"""The volatility that a strategy's covariance forecast, beside what it then had."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from torchswarm.errors import held_back
from torchswarm.results.comparison.rows import Entry
from torchswarm.results.sweep import SweepResult
from torchswarm.text import plain

FAR_APART = 1.5  # times
_FEWEST_PERIODS = 30  # with fewer, chance alone can put them that far apart


def in_force(result: SweepResult, market: Hashable, entry: Entry) -> pd.Series:
    """On each of the entry's dates, the last decision's forecast. NaN if the run lacks it."""
    assert isinstance(entry.seed, int)
    with held_back(True):
        forecasts = result.decisions(market, entry.strategy, entry.seed)["forecast_volatility"]
    rows = result.markets[market].returns.index
    decided, earned = (rows.get_indexer(each.index) for each in (forecasts, entry.returns))
    latest = (decided.searchsorted(earned) - 1).clip(min=0)
    return pd.Series(forecasts.to_numpy()[latest], entry.returns.index)


def overall(forecasts: pd.Series) -> float:
    """Their root mean square, which is what the volatility of all those dates would be."""
    return float(np.sqrt(forecasts.pow(2).mean()))


def warning(entry: Entry, forecasts: pd.Series) -> Iterator[str]:
    forecast, realised = overall(forecasts), entry.metrics["volatility"]
    is_apart = realised > FAR_APART * forecast or forecast > FAR_APART * realised
    if is_apart and forecast > 0 and len(forecasts) >= _FEWEST_PERIODS:
        verb = "understated" if realised > forecast else "overstated"
        yield (
            f"Warning: the forecast volatility of {plain(entry.label)} was {forecast:.1%}, and the "
            f"realised one {realised:.1%}. Its covariance {verb} the risk, so limits and "
            "targets that rest on it did not hold as meant."
        )
