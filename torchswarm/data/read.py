"""Prices and rates from the files that people have."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from torchswarm.data.frames import one_row_a_date, require_same_clock
from torchswarm.data.messages import quoted
from torchswarm.data.screening import refuse_impossible, report_oddities
from torchswarm.errors import InputError, concerning, parameter, prefixed, warn
from torchswarm.text import some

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
    from torchswarm.data.reading.values import Options, read_values  # Arrow is slow to import

    options = Options(column, dayfirst, decimal, encoding, sheet)
    frames = {}
    for path in _files(source):
        with _about(path):
            frames[path] = read_values(path, options)
            refuse_impossible(frames[path], "prices")
    prices = _joined(frames)
    report_oddities(prices)
    return prices.dropna(how="all")


@concerning("source")
def read_rate(
    source: Source,
    *,
    unit: str | None = None,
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
    from torchswarm.data.reading.values import Options, read_values

    if unit not in (None, "percent", "fraction"):
        raise InputError(parameter("unit") + f" is {unit!r}: use 'percent' or 'fraction'")
    options = Options(column, dayfirst, decimal, encoding, sheet, rate=True, unit=unit)
    frames = {}
    for path in _files(source):
        with _about(path):
            frames[path] = read_values(path, options)
    name = next(iter(frames.values())).columns[0]
    with _about(some(frames)):
        stacked = _stacked([frame.set_axis([name], axis=1) for frame in frames.values()])
    return stacked[name].dropna()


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
    tables = list(frames.values())
    if len(tables) == 1:
        return tables[0]
    for path, table in frames.items():
        require_same_clock(tables[0].index, table.index, (str(paths[0]), str(path)))
    if len({getattr(table.index, "tz", None) for table in tables}) > 1:
        tables = [_without_own_zone(table) for table in tables]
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
    for frame in frames:
        require_same_clock(frames[0].index, frame.index, ("one file", "another"))
    return one_row_a_date(pd.concat(frames), "the files overlap")


def _without_own_zone(table: pd.DataFrame) -> pd.DataFrame:
    """Daily rows of several zones meet by local date, and intraday rows in UTC."""
    days = pd.DatetimeIndex(table.index).tz_localize(None).normalize()
    return table.set_axis(days.tz_localize("UTC")) if days.is_unique else table.tz_convert("UTC")
