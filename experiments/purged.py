"""python -m experiments.purged: purged cross-validation beside skfolio, on 50 stocks.

Both libraries find the least variance of the sample covariance on the same 66 splits. Ours also
backtests the 11 paths and scores them. skfolio runs on one process or two, whichever is quicker.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from skfolio.model_selection import CombinatorialPurgedCV, cross_val_predict
from skfolio.optimization import MeanRisk

import torchswarm as ts
from experiments.common import race, show
from experiments.mandates import fifty_stocks

SCHEDULE = ts.PurgedCV(groups=12, tests=2, purge=5)
JOBS = {"one setting": [0.2], "20 settings": np.linspace(0.05, 0.24, 20).round(2).tolist()}


def ours(market: ts.Market, caps: list[float]) -> np.ndarray:
    """The weights [caps, N] of each setting's first split."""
    base = ts.Strategy(objective="variance", covariance="sample")
    result = ts.sweep(market, ts.grid(base, max_weight=caps), schedule=SCHEDULE)
    names = result.summary["strategy"].unique()
    return np.array([result.weights("market", name, 0).iloc[0] for name in names])


def theirs(returns: pd.DataFrame, caps: list[float], processes: int) -> np.ndarray:
    splits = CombinatorialPurgedCV(SCHEDULE.groups, SCHEDULE.tests, SCHEDULE.purge)
    predict = partial(cross_val_predict, X=returns, cv=splits, n_jobs=processes)
    return np.array([predict(MeanRisk(max_weights=cap))[0][0].weights for cap in caps])


def main() -> None:
    torch.set_num_threads(2)
    warnings.filterwarnings("ignore", module="skfolio")
    returns = fifty_stocks()
    market = ts.Market(returns, periods_per_year=252)
    rows = []
    for name, caps in JOBS.items():
        runs = {"ours": partial(ours, market, caps)}
        runs |= {processes: partial(theirs, returns, caps, processes) for processes in (1, 2)}
        found = race(runs, 5)
        seconds, weights = found.pop("ours")
        their_seconds, their_weights = min(found.values(), key=lambda run: run[0])
        rows.append(
            {
                "job": name,
                "ours, ms": 1000 * seconds,
                "skfolio, ms": 1000 * their_seconds,
                "our lead": their_seconds / seconds,
                "largest difference in a weight": np.abs(weights - their_weights).max(),
            }
        )
    show(f"66 splits of 50 stocks over {len(returns):,} days", rows)


if __name__ == "__main__":
    main()
