"""Prices, returns and rates from the files that people have."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchswarm.data import calendar
from torchswarm.data.frames import one_row_a_date, refuse_cells
from torchswarm.data.gaps import warn_of_empty_rows
from torchswarm.data.market import checked_returns
from torchswarm.data.messages import quoted, when
from torchswarm.data.reading.options import Options
from torchswarm.data.screening import IMPOSSIBLE, refuse_impossible, screened
from torchswarm.errors import InputError, concerning, parameter, prefixed, warn
from torchswarm.text import some

if TYPE_CHECKING:
    from torchswarm.data.reading.values import Reader

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")


@concerning("source")
def read_prices(
    source: Source,
    *,
    column: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
) -> pd.DataFrame:
    """Read prices from tables that are wide, long or a vendor's export.

    Adjusted closes are preferred. The options are needed only when a file is ambiguous.

    Args:
        source: a CSV, TSV, Excel or Parquet file, a folder of them, or a list.
        column: the label of the column to read, or several labels of a wide table.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.
        start: the first day, month or year to read. Earlier prices are not checked.
        end: the last.

    Returns:
        Dates x assets, dates ascending, NaN where an asset has no price.

    Raises:
        InputError: if a file can't be read or is ambiguous. It names the option to pass.

    Example:
        >>> prices = ts.read_prices("prices.csv")
        >>> market = ts.Market(ts.to_returns(prices), risk_free=0.02)
        >>> len(prices) - len(market.returns)
        1
    """
    from torchswarm.data.reading.values import prices_in  # Arrow is slow to import

    options = Options(column, dayfirst, decimal, encoding, sheet, start, end)
    frames = _read(source, options, prices_in)
    for path, frame in frames.items():
        with _about(path):
            refuse_cells(frame, frame.to_numpy() < 0, "prices", IMPOSSIBLE)
    prices = _between(_joined(frames), options)
    with _about(some(frames, 3)):  # whether a zero is the last price shows only in all the files
        refuse_impossible(prices, "prices")
    return screened(prices)


@concerning("source")
def read_returns(
    source: Source,
    *,
    unit: str | None = None,
    column: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
) -> pd.DataFrame:
    """Read simple returns from tables that are wide or long, Kenneth French's or CRSP's.

    Args:
        source: as in `read_prices`.
        unit: what the file holds, "percent" or "fraction". It is needed only where neither the
            file nor the size of the numbers says which.
        column: the label of the column to read, or several labels of a wide table.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, or one of the tables in a text, by title or by position from 0.
        start: the first day, month or year to read.
        end: the last.

    Returns:
        Dates x assets as fractions (1% is 0.01), NaN where an asset has no return.

    Raises:
        InputError: if a file can't be read, is ambiguous or holds prices.

    Example:
        >>> table = ts.synthetic_market(assets=3, years=1).returns
        >>> (100 * table).to_csv("percent.csv")
        >>> bool(abs(ts.read_returns("percent.csv", unit="percent") - table).max(axis=None) < 1e-15)
        True
    """
    from torchswarm.data.reading.values import returns_in

    options = Options(column, dayfirst, decimal, encoding, sheet, start, end, unit)
    returns = checked_returns(
        _between(_joined(_read(source, options, returns_in)), options), "returns"
    )
    empty = returns.isna().all(axis=1).to_numpy()
    if empty[1:].any():
        warn_of_empty_rows(returns.index[empty], "return")
    return returns[~empty]


@concerning("source")
def read_rate(
    source: Source,
    *,
    unit: str | None = None,
    per: str | None = None,
    column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.Series:
    """Read an interest rate.

    Args:
        source: as in `read_prices`.
        unit: what the file holds, "percent" or "fraction". Percent is assumed, except that values
            which all lie within 0.25 of zero could be either.
        per: "year", or "period" for the return of each row's day or month. A year is assumed,
            unless the heading says otherwise or the column is the RF of a table of factors.
        column: the label of the column to read.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.

    Returns:
        Annual fractions (3.1% is 0.031), on the dates that have a value.

    Raises:
        InputError: if a file can't be read or is ambiguous. It names the option to pass.
    """
    from torchswarm.data.reading.values import rate_in

    options = Options(column, dayfirst, decimal, encoding, sheet, unit=unit, per=per)
    frames = _on_one_clock(_read(source, options, rate_in))
    name = next(iter(frames.values())).columns[0]
    with _about(some(frames)):
        stacked = _stacked([frame.set_axis([name], axis=1) for frame in frames.values()])
    return stacked[name].dropna()


def _read(source: Source, options: Options, reader: "Reader") -> dict[Path, pd.DataFrame]:
    from torchswarm.data.reading.values import read_file

    frames = {}
    for path in _files(source):
        with _about(path):
            frames[path] = read_file(path, options, reader)
    return frames


def _between(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    inside = options.within(pd.DatetimeIndex(table.index))
    if inside.all():
        return table
    if inside.sum() < 2:
        raise InputError(
            parameter("start") + " and " + parameter("end") + f" leave {inside.sum()} rows of "
            f"prices or returns; choose days within {when(table.index[0])} to "
            f"{when(table.index[-1])}"
        )
    return table[inside]


@contextmanager
def _about(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise prefixed(f"{place}: ", error) from None


def _files(source: Source) -> list[Path]:
    if isinstance(source, str | os.PathLike):
        if "://" in str(source):
            raise InputError(
                f"{quoted(source)} is an address: download the file, and give its path"
            )
        path = Path(os.path.expanduser(source))
        return _folder(path) if os.path.isdir(path) else [path]
    if not isinstance(source, list | tuple | set | Iterator) or hasattr(source, "read"):
        raise InputError(
            f"the source is a {type(source).__name__}: give the path of a file or a folder, or a "
            "list of paths. A DataFrame of prices goes straight to to_returns"
        )
    parts = sorted(source, key=str) if isinstance(source, set) else source
    files = [file for part in parts for file in _files(part)]
    if not files:
        raise InputError("the list of files is empty: name at least one")
    return files


def _folder(path: Path) -> list[Path]:
    try:  # hidden files and Excel's locks are no one's data
        entries = sorted(e for e in path.iterdir() if not e.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"{path}: cannot be listed ({error.strerror}): check its rights") from None
    files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES]
    if not files:
        raise InputError(
            f"{path} holds no table: expected are files ending in {some(_SUFFIXES, 9)}"
        )
    if len(files) < len(entries):
        warn(f"{path}: not tables, and left out: {some(e.name for e in entries if e not in files)}")
    return files


def _joined(frames: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    """Files may bring different assets, or different dates of the same assets."""
    paths = list(frames)
    tables = list(_on_one_clock(frames).values())
    if len(tables) == 1:
        return tables[0]
    one_label = len({tuple(table.columns) for table in tables}) == 1 and tables[0].shape[1] == 1
    if one_label and (tables[0] - tables[1]).abs().gt(0).sum().item() > len(tables[0]) / 2:
        # The shared label is a word for "price" that we do not know.
        tables = [t.set_axis([p.stem], axis=1) for p, t in zip(paths, tables, strict=True)]
    labels = pd.Index(np.concatenate([table.columns for table in tables]))
    if labels.is_unique:
        return pd.concat(tables, axis=1, sort=True)
    pieces: dict[str, dict[Path, pd.DataFrame]] = {}
    for path, table in zip(paths, tables, strict=True):
        for label in table.columns:
            pieces.setdefault(label, {})[path] = table[[label]]
    merged = []
    for parts in pieces.values():
        with _about(some(parts)):
            merged.append(_stacked(list(parts.values())))
    return pd.concat(merged, axis=1, sort=True)


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return one_row_a_date(pd.concat(frames), "the files overlap")


def _on_one_clock(frames: dict[Path, pd.DataFrame]) -> dict[Path, pd.DataFrame]:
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
