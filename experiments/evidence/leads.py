"""Paired tests of the differences in Sharpe ratio among series of excess returns."""

import numpy as np
import pandas as pd

import torchswarm as ts


def differences(excess: pd.DataFrame, draws: int) -> pd.DataFrame:
    """For every ordered pair of columns, the first's annual Sharpe ratio less the second's.

    It comes with its 95% interval and its p-value.
    """
    # Each series becomes an asset that one strategy buys and holds, so that `compare` can test it.
    holders = {name: ts.Strategy(solver=ts.Weights({name: 1})) for name in excess}
    found = ts.sweep(excess, holders, schedule=None).compare(draws=draws).differences.loc["market"]
    reversed_pairs = found.assign(
        difference=-found["difference"], low=-found["high"], high=-found["low"]
    ).swaplevel()
    return pd.concat([found, reversed_pairs])[["difference", "low", "high", "p_value"]]


def leads(tested: pd.DataFrame, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    """Those `pairs` of the `differences`, and in `holm` their p-values as one family of tests."""
    table = tested.loc[pairs]
    return table.assign(holm=holm(table["p_value"].to_numpy()))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment, which holds however the tests depend on each other."""
    order = p_values.argsort()
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)[order.argsort()]
