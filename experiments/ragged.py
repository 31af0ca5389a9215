"""python -m experiments.ragged: what unequal histories cost, in time and in accuracy.

Real S&P 500 returns are made ragged by hiding rows, so the complete panel is the right answer.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch

import torchswarm as ts
from experiments.common import race, shared, show

CAPPED = ts.Constraints(max_weight=0.05)
STRATEGIES = {
    "default": ts.Strategy(),
    "least variance, capped": ts.Strategy(objective="variance", constraints=CAPPED),
    "hierarchical": ts.Strategy(clustering="hierarchical"),
    "the paper's swarm": ts.Strategy.paper(),
}


def complete_panel() -> pd.DataFrame:
    """500 columns: the 471 stocks, and 29 of the Euro Stoxx 50 on their dates."""
    stocks, others = (
        pd.read_csv(shared() / "data" / "markets" / f"{name}.csv", index_col=0, parse_dates=True)
        for name in ("sp500", "eurostoxx50")
    )
    others = others.iloc[:, :29].reindex(stocks.index, method="ffill")
    return stocks.join(others).pct_change().iloc[1:]


def hidden(table: pd.DataFrame, share: float, latest: int) -> pd.DataFrame:
    """A `share` of the assets list on random days before row `latest`."""
    random = np.random.default_rng(0)
    late = random.random(table.shape[1]) < share
    firsts = np.where(late, random.integers(20, latest, table.shape[1]), 0)
    return table.mask(np.arange(len(table))[:, None] < firsts)


def speed(table: pd.DataFrame) -> None:
    # Early listings are the worst case: nearly every window then holds and backfills them all.
    panels = {
        "complete": table,
        "half list over four years": hidden(table, 0.5, 1000),
        "nine in ten list in year one": hidden(table, 0.9, 250),
    }
    rows = []
    for name, strategy in STRATEGIES.items():
        runs = {key: partial(ts.sweep, panel, strategy) for key, panel in panels.items()}
        seconds = {key: found[0] for key, found in race(runs, 2).items()}
        base = seconds.pop("complete")
        rows.append(
            {"strategy": name, "complete, s": base} | {k: s / base for k, s in seconds.items()}
        )
    show("A monthly sweep of 500 assets: ragged time over complete", rows)


def accuracy(table: pd.DataFrame) -> None:
    strategy = ts.Strategy(objective="variance", constraints=ts.Constraints())
    ragged = hidden(table, 0.5, 1000)
    truth = ts.optimize(table, strategy)
    rows = []
    for name, given in {"backfilled": ragged, "cut to the shortest": ragged.dropna()}.items():
        found = ts.optimize(given, strategy)
        error = np.linalg.norm(found.cov - truth.cov) / np.linalg.norm(truth.cov)
        risk = (found.weights @ truth.cov @ found.weights / truth.value) ** 0.5 - 1
        rows.append({"estimate": name, "covariance error": error, "extra volatility": risk})
    show("Against the estimate from the complete panel", rows)


if __name__ == "__main__":
    torch.set_num_threads(2)
    warnings.simplefilter("ignore", ts.InputWarning)
    panel = complete_panel()
    accuracy(panel)
    speed(panel)
