"""Paired tests of the differences in Sharpe ratio among series of excess returns."""

import numpy as np
import pandas as pd

import torchswarm as ts


def leads(excess: pd.DataFrame, pairs: list[tuple[str, str]], draws: int) -> pd.DataFrame:
    """For each pair of columns, the first's annual Sharpe ratio less the second's.

    It comes with its 95% interval, its p-value, and in `holm` that p-value allowing for all pairs.
    """
    # Each series becomes an asset that one strategy buys and holds, so that `compare` can test it.
    holders = {name: ts.Strategy(solver=ts.Weights({name: 1})) for name in excess}
    found = ts.sweep(excess, holders, schedule=None).compare(draws=draws).differences.loc["market"]
    reversed_pairs = found.assign(
        difference=-found["difference"], low=-found["high"], high=-found["low"]
    ).swaplevel()
    table = pd.concat([found, reversed_pairs]).loc[pairs, ["difference", "low", "high", "p_value"]]
    return table.assign(holm=holm(table["p_value"].to_numpy()))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment, which holds however the tests depend on each other."""
    order = p_values.argsort()
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)[order.argsort()]
