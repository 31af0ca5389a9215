"""One file as a frame of dates by assets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.frames import tidy
from torchswarm.data.reading import crsp, units
from torchswarm.data.reading.cells import dates_of, numbers_of
from torchswarm.data.reading.layout import Layout, find_layout, find_returns
from torchswarm.data.reading.long import widened
from torchswarm.data.reading.options import Options
from torchswarm.data.reading.table import Table
from torchswarm.errors import InputError
from torchswarm.text import some

Reader = Callable[[Table, pd.DatetimeIndex, Options, str], pd.DataFrame]


def read_tables(tables: list[Table], stem: str, options: Options, reader: Reader) -> pd.DataFrame:
    """What `reader` makes of each table in the file named `stem`, on all its dates."""
    frame = as_one_frame(tables, stem, options, reader)
    if frame.isna().all(axis=None) and options.within(pd.DatetimeIndex(frame.index)).all():
        raise InputError(f"no data rows: every value of {some(frame.columns)} is missing")
    return frame


def as_one_frame(tables: list[Table], stem: str, options: Options, reader: Reader) -> pd.DataFrame:
    """As `read_tables`, but every value may be missing."""
    frames = [
        reader(table, dates_of(table, options.dayfirst), options, table.name or stem)
        for table in tables
    ]
    if len(frames) > 1:
        labels = [label for frame in frames for label in frame.columns]
        if (
            len(set(labels)) == 1 and len(labels) == len(tables) and tables[0].name
        ):  # a field's label
            frames = [
                frame.set_axis([table.name], axis=1)
                for frame, table in zip(frames, tables, strict=True)
            ]
        frames = [tidy(pd.concat(frames, axis=1, sort=True), "the tables side by side")]
    return frames[0]


def prices_in(table: Table, dates: pd.DatetimeIndex, options: Options, name: str) -> pd.DataFrame:
    """`name` is that of an asset whose column does not name it."""
    layout = find_layout(table, dates, options.labels, options.decimal)
    columns = list(layout.assets.values())
    table = blank_outside(table, layout, options.within(dates))
    if len(columns) == 1 and crsp.is_price(table.labels[columns[0]]):
        values = crsp.prices_of(table, columns[0], options.decimal)
    else:
        values = numbers_of(table, columns, options.decimal, kind="price")
    return frame_of(table, layout, dates, values, name, "prices")


def returns_in(table: Table, dates: pd.DatetimeIndex, options: Options, name: str) -> pd.DataFrame:
    """As fractions."""
    layout = find_returns(table, dates, options.labels)
    columns = list(layout.assets.values())
    table = blank_outside(table, layout, options.within(dates))
    if len(columns) == 1 and crsp.is_return(table.labels[columns[0]]):
        values = crsp.returns_of(table, columns[0], options.decimal)
    else:
        values = numbers_of(table, columns, options.decimal, kind="rate")
    frame = frame_of(table, layout, dates, units.without_markers(values), name, "returns")
    return units.returns_as_fractions(frame, table, columns, options)


def rate_in(table: Table, dates: pd.DatetimeIndex, options: Options, name: str) -> pd.DataFrame:
    """As annual fractions."""
    layout = find_layout(table, dates, options.labels, options.decimal)
    values = numbers_of(table, list(layout.assets.values()), options.decimal, kind="rate")
    frame = frame_of(table, layout, dates, units.without_markers(values), name, "rate")
    return units.rate_as_annual_fractions(frame, table, layout, options)


def blank_outside(table: Table, layout: Layout, inside: np.ndarray) -> Table:
    """The table without values in the rows that are not `inside`, so that those go unchecked."""
    if inside.all():
        return table
    columns = list(table.columns)
    for column in layout.assets.values():
        blank = "" if pa.types.is_string(columns[column].type) else None
        columns[column] = pc.if_else(
            pa.array(inside), columns[column], pa.scalar(blank, columns[column].type)
        )
    return replace(table, columns=columns)


def frame_of(
    table: Table, layout: Layout, dates: pd.DatetimeIndex, values: np.ndarray, name: str, what: str
) -> pd.DataFrame:
    if layout.tickers is not None:
        return tidy(widened(table, layout.tickers, dates, values[:, 0]), what)
    labels = [label or name for label in layout.assets]
    return tidy(pd.DataFrame(values, dates, labels, copy=False), what)
