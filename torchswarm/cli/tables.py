"""Values by asset, from the files that options name."""

import csv
import io
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from torchswarm.cli import options
from torchswarm.cli.config import as_number
from torchswarm.cli.output import from_cell
from torchswarm.data.messages import quoted
from torchswarm.data.reading.dates import is_date, parse_dates
from torchswarm.errors import InputError, prefixed

_FORMS = (
    "give rows of asset,value or of date,asset,value, or a column of dates beside a column for "
    "each asset"
)
_ASSET_HEADINGS = ("", "asset", "ticker", "symbol", "name", "id", "permno", "isin", "label")
_BLANKS = ("", "na", "nan", "n/a", "null")


def read_rows(path: Path, key: str) -> list[list[str]]:
    """The cells of a CSV file's rows that are not empty. `key` is the option that names it."""
    from torchswarm.data.reading.text import decode  # Arrow is slow to import

    try:
        text = decode(path.read_bytes(), None)
        separator = max(",;\t", key=text.partition("\n")[0].count)
        rows = csv.reader(io.StringIO(text), delimiter=separator)
        return [cells for row in rows if any(cells := [cell.strip() for cell in row])]
    except (OSError, csv.Error) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"it cannot be read ({cause}); check {options.flag(key)}") from None


def read_table(given: Any, key: str, *, words: bool = False) -> pd.Series | pd.DataFrame:
    """By asset, or by date and asset. The values are numbers, unless they may be `words`."""
    path = Path(os.path.expanduser(given))
    try:
        return _read(path, key, words, path.stat().st_mtime_ns if path.exists() else 0)
    except InputError as error:
        raise prefixed(f"{path}: ", error) from None


@lru_cache(16)  # every setting of a grid asks again
def _read(path: Path, key: str, words: bool, modified: int) -> pd.Series | pd.DataFrame:
    rows = _parquet_rows(path, key) if path.suffix == ".parquet" else read_rows(path, key)
    if not rows or len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
        raise InputError(f"this is not a table; {_FORMS}")
    while len(rows[0]) > 2 and not any(row[-1] for row in rows):  # a separator ends each line
        rows = [row[:-1] for row in rows]
    header, *body = rows

    def value(cell: str) -> Any:
        if cell.lower() in _BLANKS:
            return float("nan")
        if (number := cell if words else as_number(cell)) is None:
            raise InputError(f"{quoted(cell)} is not a number; write one as 0.05 or 5%")
        return number

    if not (body and is_date(body[0][0])):
        if len(header) > 2:  # a matrix, such as a covariance
            labels = [from_cell(row[0]) for row in body]
            cells = [list(map(value, row[1:])) for row in body]
            return pd.DataFrame(cells, labels, list(map(from_cell, header[1:])))
        has_header = header[0].lower() in _ASSET_HEADINGS if words else as_number(header[1]) is None
        body = body if has_header else rows
        return pd.Series([value(cell) for _, cell in body], [from_cell(label) for label, _ in body])
    if is_date(header[0]):
        raise InputError(f"this table has no header; {_FORMS}")
    codes, texts = pd.factorize(pd.Series([row[0] for row in body], dtype=object))
    dates = parse_dates(list(texts))[codes]
    if len(header) == 3 and header[1].lower() in _ASSET_HEADINGS:
        index = pd.MultiIndex.from_arrays([dates, [from_cell(row[1]) for row in body]])
        if index.has_duplicates:
            date, asset = index[index.duplicated()][0]
            raise InputError(f"{asset} has two values on {date.date()}; remove one")
        return pd.Series([value(row[2]) for row in body], index).unstack()
    cells = [list(map(value, row[1:])) for row in body]
    return pd.DataFrame(cells, dates, list(map(from_cell, header[1:])))


def _parquet_rows(path: Path, key: str) -> list[list[str]]:
    try:
        frame = pd.read_parquet(path)
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read ({error}); check {options.flag(key)}") from None
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return [list(map(str, row)) for row in [list(frame.columns), *cells]]
