"""python -m experiments.expanding [ROUNDS]: how the time of an expanding sweep grows with its rows.

Ten times the rows bring 12.3 times the decisions, since the first two years only train. That ratio
of CPU times is therefore linear, and about 100 would be quadratic, as backfilling is.
"""

import sys
import time
import timeit
import warnings
from functools import partial

import numpy as np
import torch

import torchswarm as ts
from experiments.common import show

ROWS = (2_500, 25_000)
STRATEGIES = {
    "single-index": ts.Strategy(),
    "james-stein": ts.Strategy(covariance="james-stein"),
    "ledoit-wolf": ts.Strategy(covariance="ledoit-wolf"),
    "sample": ts.Strategy(covariance="sample"),
    "EWMA covariance": ts.Strategy(covariance=ts.EWMA()),
    "EWMA mean": ts.Strategy(mean=ts.EWMA()),
    "bayes-stein": ts.Strategy(mean="bayes-stein"),
    "tracking": ts.Strategy(objective="tracking"),
}


def market(rows: int, assets: int, panel: str = "complete") -> ts.Market:
    """Unless the `panel` is complete, a fifth of the assets leave or arrive, at even intervals."""
    whole = ts.synthetic_market(assets, years=rows / 260)
    returns = whole.returns.iloc[:rows].copy()
    for asset, row in enumerate(np.linspace(0, rows, assets // 5 + 2, dtype=int)[1:-1]):
        if panel == "delistings":
            returns.iloc[row:, asset] = np.nan
        elif panel == "late listings":
            returns.iloc[:row, asset] = np.nan
    return ts.Market(returns, 0.02, whole.benchmarks.iloc[:rows], synthetic=True)


def growth(assets: int, every: int | str, panel: str, names: list[str], rounds: int) -> None:
    markets = [market(rows, assets, panel) for rows in ROWS]
    schedule = ts.WalkForward(every=every)
    table = []
    for name in names:
        sweep = partial(ts.sweep, strategies=STRATEGIES[name], schedule=schedule)
        sweep(markets[0])  # loads the kernels
        timers = (timeit.Timer(partial(sweep, each), timer=time.process_time) for each in markets)
        short, long = (min(timer.repeat(rounds, 1)) for timer in timers)
        table.append(
            {"estimator": name, "2,500 rows, s": short, "25,000, s": long, "ratio": long / short}
        )
    show(f"{assets} assets, {panel}, {schedule}", table)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.InputWarning)
    rounds = int(sys.argv[1]) if sys.argv[1:] else 3
    growth(20, "1W", "complete", list(STRATEGIES), rounds)
    growth(100, 1, "complete", ["single-index", "EWMA covariance"], rounds)
    for ragged in ("delistings", "late listings"):
        growth(50, 1, ragged, ["single-index"], rounds)
