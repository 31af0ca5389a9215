"""One file as a frame of dates by assets."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchswarm.data.frames import refuse_cells, tidy
from torchswarm.data.messages import when
from torchswarm.data.reading.cells import as_text, dates_of, numbers_of
from torchswarm.data.reading.files import open_table
from torchswarm.data.reading.layout import Layout, find_layout
from torchswarm.data.reading.table import Table
from torchswarm.errors import InputError, keyword, option, parameter, python_only
from torchswarm.text import some


@dataclass(frozen=True)
class Options:
    """The arguments of `read_prices` and `read_rate`."""

    column: str | Sequence[str] | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    rate: bool = False
    unit: str | None = None

    def __post_init__(self) -> None:
        checks = {
            "column": (self.labels != [], "a label or a list of labels"),
            "dayfirst": (isinstance(self.dayfirst, bool | None), "True or False"),
            "decimal": (self.decimal in (None, ".", ","), "'.' or ','"),
            "encoding": (isinstance(self.encoding, str | None), "a name such as 'cp1252'"),
            "sheet": (isinstance(self.sheet, str | int | None), "a name or a position"),
        }
        for name, (valid, wanted) in checks.items():
            if not valid:
                raise InputError(parameter(name) + f" is {getattr(self, name)!r}: give {wanted}")

    @property
    def labels(self) -> list[str] | None:
        if self.column is None:
            return None
        several = isinstance(self.column, list | tuple | pd.Index)
        return [str(label) for label in (self.column if several else [self.column])]


def read_values(path: Path, options: Options) -> pd.DataFrame:
    """[T, N] prices, or [T, 1] annual fractions if `options.rate`."""
    table = open_table(path, encoding=options.encoding, sheet=options.sheet)
    dates = dates_of(table, options.dayfirst)
    layout = find_layout(table, dates, options.labels, options.decimal)
    values = numbers_of(table, list(layout.assets.values()), options.decimal, rate=options.rate)
    if layout.tickers is None:
        stem = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
        frame = pd.DataFrame(values, dates, [name or stem for name in layout.assets], copy=False)
    else:
        frame = _widened(table, layout.tickers, dates, values[:, 0])
    frame = tidy(frame, "rate" if options.rate else "prices")
    if frame.isna().all(axis=None):
        raise InputError(f"no data rows: every value of {some(frame.columns)} is missing")
    return _as_fractions(frame, table, layout, options.unit) if options.rate else frame


def _widened(
    table: Table, column: int, dates: pd.DatetimeIndex, values: np.ndarray
) -> pd.DataFrame:
    """A long table as dates by assets, in the order of their names."""
    coded = pc.dictionary_encode(table.columns[column], null_encoding="encode")
    names, order = np.unique(as_text(coded.dictionary).to_pylist(), return_inverse=True)
    asset = order[coded.indices.to_numpy()]
    if not names[0]:
        line = table.lines[asset.argmin()]
        raise InputError(f"line {line} has no {table.labels[column] or 'ticker'}: fill it in")
    row, days = dates.factorize(use_na_sentinel=False)
    known = ~np.isnan(values)
    cell = row * len(names) + asset
    wide = np.full(len(days) * len(names), np.nan)
    wide[cell[known]] = values[known]
    overwritten = known & (wide[cell] != values)
    if overwritten.any():
        first = overwritten.argmax()
        raise InputError(
            f"the duplicate date {when(dates[first])} gives {names[asset[first]]} both "
            f"{values[first]} and {wide[cell[first]]}; remove the wrong row"
        )
    return pd.DataFrame(wide.reshape(len(days), -1), pd.Index(days, name="Date"), names.tolist())


def _as_fractions(
    frame: pd.DataFrame, table: Table, layout: Layout, unit: str | None
) -> pd.DataFrame:
    if frame.shape[1] > 1:
        raise InputError(
            f"there are several rates, {some(frame.columns)}: choose one with " + option("column")
        )
    [column] = layout.assets.values()
    signed = pc.match_substring(as_text(table.columns[column]), "%").true_count > 0
    if signed and unit == "fraction":
        raise InputError(
            "the values carry percent signs, against "
            + keyword("unit", "fraction")
            + ": leave it out"
        )
    heading = " ".join(row[column] for row in table.above).lower()
    from_fred = table.labels[table.date] == "observation_date"
    in_percent = (
        signed or layout.bars or from_fred or any(s in heading for s in ("%", "percent", "pct"))
    )
    largest = np.nanmax(np.abs(frame.to_numpy()))
    if unit is None and not in_percent and 0 < largest < 0.25:
        raise InputError(
            f"the unit is ambiguous, since the largest value could mean {largest:g}% or "
            f"{100 * largest:g}%: pass "
            + keyword("unit", "percent")
            + " or "
            + keyword("unit", "fraction")
        )
    whole = 1 if unit == "fraction" else 100
    remedy = "that is 100% a year or more. Check " + option("unit") + " and " + option("column")
    remedy += python_only("; read_prices reads prices")
    refuse_cells(frame, np.abs(frame.to_numpy()) >= whole, "rate", remedy)
    return frame / whole
