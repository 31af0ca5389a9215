"""Which assets a market allows on each date, and which it keeps however still their prices."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.data.frames import as_pandas, is_dated, refuse_cells, tidy
from torchswarm.data.other_series import comparable
from torchswarm.errors import InputError, concerning, parameter, warn
from torchswarm.text import some

_UNIVERSE = parameter("universe")


@concerning("universe")
def membership(given: Any, returns: pd.DataFrame) -> pd.DataFrame:
    """Booleans shaped like `returns`. A row takes each asset's last value dated then or earlier."""
    table = _as_table(as_pandas(given))
    assets = returns.columns
    unknown = [label for label in table.columns if label not in assets]
    if len(unknown) == table.shape[1]:
        raise InputError(
            _UNIVERSE + f" names {some(map(repr, unknown))}, and no asset of the returns; use "
            f"labels such as {some(map(repr, assets))}"
        )
    if len(table) == 1 and table.index[0] is None:
        values = table.iloc[np.zeros(len(returns), int)]
    else:
        values = _as_of(table, returns)
    members = values.set_axis(returns.index) == 1
    if lost := [label for label in unknown if members[label].any()]:
        warn(
            f"{len(lost)} members of the " + _UNIVERSE + f" have no returns and can't be held: "
            f"{some(lost, 20)}. If they were delisted, the results favour survivors"
        )
    return members.reindex(columns=assets, fill_value=False)


def kept_assets(given: Any, assets: pd.Index) -> tuple[Hashable, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    labels = [] if given is None else list(given) if several else [given]
    if unknown := [each for each in labels if not isinstance(each, Hashable) or each not in assets]:
        raise InputError(
            parameter("keep") + f" names {some(map(repr, unknown))}, which the returns lack; give "
            f"a list of labels such as {some(map(repr, assets))}"
        )
    return tuple(asset for asset in assets if asset in labels)


def _as_table(given: Any) -> pd.DataFrame:
    """Ones and zeros by date and asset. What holds on all dates is one row, labelled None."""
    if isinstance(given, list | tuple | set | pd.Index):
        given = dict.fromkeys(given, True)
    if isinstance(given, Mapping | pd.Series):
        by_asset = pd.Series(given)
        given = pd.DataFrame([by_asset.to_list()], pd.Index([None], dtype=object), by_asset.index)
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            _UNIVERSE + f" is a {type(given).__name__}; give a DataFrame of booleans, with a "
            "row for each date and a column for each asset"
        )
    try:
        numbers = given.astype("Float64")
    except (TypeError, ValueError):
        raise InputError(
            _UNIVERSE + " holds text or dates; give True and False, by date and asset"
        ) from None
    table = tidy(numbers, "universe")
    values = table.to_numpy()
    refuse_cells(
        table, ~np.isin(values, (0, 1)) & ~np.isnan(values), "universe", "give True or False"
    )
    return table


def _as_of(table: pd.DataFrame, returns: pd.DataFrame) -> pd.DataFrame:
    if is_dated(returns) != is_dated(table):
        raise InputError(
            _UNIVERSE + " cannot be lined up with returns: index both by date, or both by row"
        )
    ours: Any = returns.index
    theirs: Any = table.index
    if is_dated(returns):
        ours, theirs = comparable(ours, theirs, "universe")
    elif not (ours.is_monotonic_increasing and theirs.is_monotonic_increasing):
        raise InputError(_UNIVERSE + " and returns have no dates, so number their rows in order")
    latest = theirs.searchsorted(ours, side="right") - 1
    # Before its first date nothing is a member.
    return table.ffill().iloc[latest.clip(min=0)].mul(latest >= 0, axis=0)
