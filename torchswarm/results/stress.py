"""What a portfolio would return in past episodes, and under given shocks."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchswarm.backtest import backtest
from torchswarm.backtest.dates import as_moment, rows_between
from torchswarm.checks import refusal
from torchswarm.data.messages import when
from torchswarm.errors import InputError, Message, parameter, warn
from torchswarm.results.case import Case
from torchswarm.results.orders import by_asset
from torchswarm.runtime.devices import CPU
from torchswarm.text import some

_FORMS = "a pair of dates, or shocks by asset or factor"
_LONGEST_BREAK = pd.Timedelta(days=5)  # between daily rows
_LARGEST_SHOCK = 10  # beyond this, a gain is taken for a percentage


def stressed(
    scenarios: Any, weights: pd.Series, case: Case, exposures: Callable[[], pd.Series]
) -> pd.Series:
    """As `Portfolio.stress` describes it. `exposures` are those to any factors, by name."""
    if isinstance(scenarios, pd.DataFrame):
        scenarios = {name: row.dropna() for name, row in scenarios.iterrows()}
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise refusal("scenarios", f"<{type(scenarios).__name__}>", f"map names to {_FORMS}")
    found = []
    for name, scenario in scenarios.items():
        subject = parameter("scenarios") + f"[{name!r}]"
        if isinstance(scenario, Mapping | pd.Series):
            found.append(_shocked(subject, by_asset("scenarios", scenario), weights, exposures()))
        elif isinstance(scenario, list | tuple | pd.Index) and len(scenario) == 2:
            found.append(_replayed(subject, scenario, weights, case))
        else:
            raise refusal(subject, scenario, f"give {_FORMS}")
    return pd.Series(
        found, pd.Index(scenarios, name="scenario", tupleize_cols=False), name="return"
    )


def _shocked(
    subject: Message, shocks: pd.Series, weights: pd.Series, exposures: pd.Series
) -> float:
    for label, shock in shocks.items():
        if (label in weights.index) == (label in exposures.index):
            fault = "both an asset and a factor" if label in weights.index else "neither"
            known = some(map(repr, [*exposures.index, *weights.index]), 8)
            raise InputError(subject + f" shocks {label!r}, which is {fault}; use one of {known}")
        if not (-1 if label in weights.index else -_LARGEST_SHOCK) <= shock <= _LARGEST_SHOCK:
            remedy = "give a return as a fraction, such as -0.2 for a fall of 20%"
            raise refusal(subject + f"[{label!r}]", shock, remedy)
    return sum(shock * weights.get(at, exposures.get(at)) for at, shock in shocks.items()) + 0.0


def _replayed(subject: Message, ends: Any, weights: pd.Series, case: Case) -> float:
    index = case.market.returns.index
    first, last = (as_moment(subject, end) for end in ends)
    rows = rows_between(subject, first, last, index)
    span = f"{when(index[0])} to {when(index[-1])}"
    if rows.start >= rows.stop:
        raise InputError(subject + f" has none of the market's rows; choose dates from {span}")
    days = index.tz_localize(None)
    room = max(_LONGEST_BREAK, days[1] - days[0])
    if pd.Timestamp(first[:10]) < days[0] - room or pd.Timestamp(last[:10]) > days[-1] + room:
        warn(subject + f" reaches beyond the market's rows, so only those from {span} count")
    is_missing = np.isnan(case.observed.returns[rows]).any(0) & (weights != 0).to_numpy()
    if is_missing.any():
        warn(
            subject + f" has no returns of {some(weights.index[is_missing], 20)} on some rows, so "
            "those that were filled in stand for them, or else cash's"
        )
    bought = torch.tensor(weights.to_numpy(), device=CPU)[None, None]
    track = backtest(bought, case.history, np.array([rows.start, rows.stop]), 0.0)
    return float((1 + track.returns).prod() - 1)
