"""Several files' tables as one. They may bring different assets, or different dates of the same."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchswarm.data import calendar
from torchswarm.data.frames import one_row_a_date
from torchswarm.errors import InputError, prefixed
from torchswarm.text import some


def joined(frames: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    paths = list(frames)
    tables = list(on_one_clock(frames).values())
    if len(tables) == 1:
        return tables[0]
    one_label = len({tuple(table.columns) for table in tables}) == 1 and tables[0].shape[1] == 1
    if one_label and (tables[0] - tables[1]).abs().gt(0).sum().item() > len(tables[0]) / 2:
        # The shared label is a word for "price" that we do not know.
        tables = [t.set_axis([p.stem], axis=1) for p, t in zip(paths, tables, strict=True)]
    return overlaid(dict(zip(paths, tables, strict=True)))


def overlaid(frames: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    """All their dates by all their assets. Where they overlap they must agree."""
    tables = list(frames.values())
    labels = tables[0].columns.append([table.columns for table in tables[1:]])
    if labels.is_unique:
        return pd.concat(tables, axis=1, sort=True)
    labels = labels.unique()
    dates = tables[0].index.append([table.index for table in tables[1:]]).unique().sort_values()
    whole = np.full((len(dates), len(labels)), np.nan)
    for table in tables:
        place = np.ix_(dates.get_indexer(table.index), labels.get_indexer(table.columns))
        values, earlier = table.to_numpy(), whole[place]
        if (clashing := np.abs(values - earlier) > 0).any():
            _refuse_overlap(frames, table.columns[clashing.any(0)][0])
        whole[place] = np.where(np.isnan(values), earlier, values)
    return pd.DataFrame(whole, dates, labels)


def _refuse_overlap(frames: dict[Path, pd.DataFrame], label: str) -> None:
    parts = {path: frame[[label]] for path, frame in frames.items() if label in frame}
    try:
        one_row_a_date(pd.concat(parts.values()), "the files overlap")
    except InputError as error:
        raise prefixed(f"{some(parts)}: ", error) from None


def on_one_clock(frames: dict[Path, pd.DataFrame]) -> dict[Path, pd.DataFrame]:
    """Daily rows of different zones, or of none, meet by trading day, and intraday rows in UTC."""
    zones = {path: getattr(frame.index, "tz", None) for path, frame in frames.items()}
    if len(set(zones.values())) == 1:
        return frames
    intraday = [path for path, frame in frames.items() if not calendar.is_daily(frame.index)]
    if None in zones.values() and intraday:
        raise InputError(
            f"{intraday[0]} is intraday, and only some of the files have a time zone: write all "
            "with UTC offsets or all without"
        )
    zone = None if None in zones.values() else "UTC"
    return {
        path: frame.tz_convert("UTC")
        if path in intraday
        else frame.set_axis(calendar.trading_days(frame.index).tz_localize(zone))
        for path, frame in frames.items()
    }
