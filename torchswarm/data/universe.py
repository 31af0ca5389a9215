"""Which assets a market allows on each date, and which it keeps however still their prices."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.data.clock.known import Timeline
from torchswarm.data.clock.labels import as_labels, period_named
from torchswarm.data.frames import as_pandas, refuse_cells, tidy
from torchswarm.data.messages import when
from torchswarm.data.reading.options import Options, Request
from torchswarm.errors import InputError, concerning, parameter, prefixed, python_only, warn
from torchswarm.text import some

_UNIVERSE = parameter("universe")
_LISTS = (list, tuple, set, frozenset, pd.Index, np.ndarray)


@concerning("universe")
def membership(given: Any, returns: pd.DataFrame) -> pd.DataFrame:
    """Booleans shaped like `returns`. A row takes each asset's last value that it knows."""
    assets = returns.columns
    marks = _as_marks(as_pandas(given), assets)
    marks = marks.set_axis(as_labels(marks.index, "universe"))
    table = tidy(marks, "universe")
    is_mark = table.isin((0, 1)) | table.isna()
    refuse_cells(table, ~is_mark.to_numpy(), "universe", "give True or False")
    unknown = [label for label in table.columns if label not in assets]
    if len(unknown) == table.shape[1]:
        raise InputError(
            _UNIVERSE + f" names {some(map(repr, unknown))}, and no asset of the returns; use "
            f"labels such as {some(map(repr, assets))}"
        )
    if len(table) == 1 and table.index[0] is None:
        values = table.iloc[np.zeros(len(returns), int)]
    else:
        values = _as_of(_without_blanks(table), returns.index, period_named(marks.index))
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


def _as_marks(given: Any, assets: pd.Index) -> pd.DataFrame:
    """Ones and zeros by date and asset. What holds on all dates is one row, labelled None."""
    if isinstance(given, list) and given and all(_is_a_spell(each) for each in given):
        given = pd.DataFrame(given, columns=["ticker", "start", "end"])
    elif isinstance(given, _LISTS):
        given = dict.fromkeys(given, True)
    if isinstance(given, Mapping | pd.Series):
        items = dict(given.items())
        if items and all(isinstance(each, _LISTS) for each in items.values()):  # lists by date
            listed = pd.DataFrame(
                [dict.fromkeys(each, 1.0) for each in items.values()], list(items)
            )
            return listed.fillna(0)
        by_asset = pd.Series(given)
        given = pd.DataFrame([by_asset.to_list()], pd.Index([None], dtype=object), by_asset.index)
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            _UNIVERSE + f" is a {type(given).__name__}; give a DataFrame of booleans, with a "
            "row for each date and a column for each asset"
            + python_only(", as read_universe makes of a file")
        )
    try:
        return given.astype("Float64")
    except (TypeError, ValueError):
        return _as_marks(_from_spells_or_lists(given, assets), assets)


def _is_a_spell(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 3


def _from_spells_or_lists(given: pd.DataFrame, assets: pd.Index) -> pd.Series | pd.DataFrame:
    from torchswarm.data.reading.columns import Columns  # Arrow is slow to import
    from torchswarm.data.reading.files import table_of
    from torchswarm.data.reading.membership import members_in

    request = Request((), tuple(assets), words=True, keys="members")
    try:
        return members_in(Columns(table_of(given, request), Options(), request), None)
    except InputError as error:
        raise prefixed(
            _UNIVERSE + " holds text or dates, and not True and False: ", error
        ) from None


def _without_blanks(table: pd.DataFrame) -> pd.DataFrame:
    """A blank keeps the mark above it, unless the table was pivoted from each date's members.

    Such a table has no False, and names the same assets again and again.
    """
    filled = table.dropna(how="all")
    is_left_out = filled.isna() & (filled.ffill() == 1)
    if (table == 0).any(axis=None):
        # A log of changes would not say True twice in a row.
        is_left_out &= ((filled == 1) & (filled.shift() == 1)).any() & filled.iloc[-1].isna()
    if not is_left_out.any(axis=None):
        return table.ffill()
    firsts = is_left_out.idxmax()[is_left_out.any()]
    listed = some(f"{label} (from {when(date)})" for label, date in firsts.items())
    fault = _UNIVERSE + f" is blank for {listed}; "
    if (table == 0).any(axis=None) or filled.count().max() == 1:
        warn(fault + "they are taken to stay members. Write False where an asset has left")
        return table.ffill()
    warn(
        fault + "they are taken to have left, as the table has only True and blanks. Write False "
        "for that, or True where they stay"
    )
    return filled.fillna(0)


def _as_of(table: pd.DataFrame, rows: pd.Index, period: str | None) -> pd.DataFrame:
    """Before its first date nothing is a member."""
    timeline = Timeline(rows, table.index, _UNIVERSE, period)
    timeline.warn_if_late(table.to_numpy(), slice(None))
    return table.iloc[timeline.latest.clip(min=0)].mul(timeline.latest >= 0, axis=0)
