"""Opening a file by what it holds, whatever its name says: text, Excel or Parquet."""

import gzip
import io
import re
import warnings
import zlib
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchswarm.data.clock.labels import stamps_of
from torchswarm.data.reading.blocks import chosen_block, side_by_side, tables_of
from torchswarm.data.reading.cells import as_text
from torchswarm.data.reading.dates import is_date, unix_times
from torchswarm.data.reading.keys import is_keyed_by_date, locate
from torchswarm.data.reading.options import Request
from torchswarm.data.reading.table import SEARCHED_ROWS, Start, Table, from_rows, no_table
from torchswarm.data.reading.text import decode, split
from torchswarm.data.words import meaning
from torchswarm.errors import InputError, option, parameter
from torchswarm.text import some

_PARQUET = b"PAR1"


def contents(path: Path) -> bytes:
    """The file's bytes, unpacked if they are gzipped."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}): check the path and the file") from None
    return data


def open_tables(
    data: bytes, request: Request, *, encoding: str | None, sheet: str | int | None
) -> list[Table]:
    """A file's table, or one for each security if they stand side by side."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet, request)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or password-protected workbook: save it as .xlsx or CSV")
    if data.startswith(_PARQUET):
        return [_parquet([data], request)]
    block = chosen_block(decode(data, encoding), sheet)
    return [
        replace(table, lines=table.lines + block.skipped) for table in split(block.text, request)
    ]


def shared_opening(data: bytes, table: Table) -> bytes:
    """The first bytes of the files that `open_parts` can join to this one, if it can join any."""
    if data.startswith(_PARQUET):
        return _PARQUET
    header = data[: data.find(b"\n") + 1]
    is_plain_text = table.separator and b"\0" not in header and not data.startswith(b"PK")
    return header if is_plain_text and table.lines[0] == 2 else b""


def open_parts(
    files: list[bytes], opening: bytes, request: Request, *, encoding: str | None
) -> Table:
    """One table from `files` that all have that `opening`."""
    if opening == _PARQUET:
        return _parquet(files, request)
    bodies = [data[len(opening) :].removesuffix(b"\n") + b"\n" for data in files]
    if len({b"%" in body for body in bodies}) > 1 or not all(map(bytes.strip, bodies)):
        raise InputError("some of the files have percent signs or no rows, and others differ")
    table, *_ = open_tables(opening + b"".join(bodies), request, encoding=encoding, sheet=None)
    last_lines = 1 + np.cumsum([body.count(b"\n") for body in bodies])
    return replace(table, parts=last_lines.searchsorted(table.lines))


def _workbook(data: bytes, wanted: str | int | None, request: Request) -> list[Table]:
    sheets = _sheets(data)
    names = list(sheets)
    if wanted is not None:
        if wanted not in names and wanted not in range(len(names)):
            raise InputError(parameter("sheet") + f" is {wanted!r}: choose from {some(names, 12)}")
        names = [wanted if isinstance(wanted, str) else names[wanted]]
    starts = {name: start for name in names if (start := locate(sheets[name], request))}
    if len(starts) > 1:
        raise InputError(
            f"the sheets {some(starts, 12)} all hold tables: choose one with " + option("sheet")
        )
    if starts:
        [(name, start)] = starts.items()
        lines = range(1, len(sheets[name]) + 1)
        if start.date is not None and (spans := side_by_side(sheets[name], start.row)):
            return tables_of(sheets[name], spans, lines)
        return [from_rows(sheets[name], start, lines)]
    rows = max((sheets[name] for name in names), key=len, default=[])
    if rows and not any(any(row[1:]) for row in rows):  # CSV lines pasted into column A
        return split("\n".join(row[0] if row else "" for row in rows), request)
    raise no_table(rows, needs_dates=request.keys == "dates")


def _sheets(data: bytes) -> dict[str, list[list[str]]]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "reading Excel needs openpyxl: install torchswarm-portfolio[excel], or save as CSV"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, not values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows
            return {s.title: [[_text(c) for c in row] for row in s.rows] for s in book.worksheets}
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"this is a damaged workbook or another kind of archive ({error}): "
            "unpack it, or save it again as .xlsx"
        ) from None


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    # An exponent keeps a stored 1.234 from being taken for one thousand and more.
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{100 * value:.14e}%"
    return str(int(value)) if value % 1 == 0 else np.format_float_scientific(value, trim="0")


def _parquet(files: list[bytes], request: Request) -> Table:
    try:
        parts = [pq.ParquetFile(pa.BufferReader(data)).read() for data in files]
        whole = pa.concat_tables(parts)
        _check_cells(whole)
        frame = whole.to_pandas()
    except Exception as error:  # Arrow's own errors, and pandas' on damaged metadata
        raise InputError(f"this Parquet file is damaged ({error}): write it again") from None
    numbers = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return replace(table_of(frame, request), parts=numbers)


def _check_cells(table: pa.Table) -> None:
    """Raise now for text that is not UTF-8 and dates beyond the year 9999, and not on first use."""
    table.validate(full=True)
    for cells in table.columns:
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            pc.min_max(cells.cast(pa.timestamp("s"), safe=False)).as_py()


def table_of(frame: pd.DataFrame, request: Request) -> Table:
    """A table whose numbers and dates keep their types. A labelled index counts as columns."""
    if frame.empty:
        raise no_table([])
    depth = frame.columns.nlevels
    levels = range(0 if isinstance(frame.index, pd.RangeIndex) else frame.index.nlevels)
    above = [
        [str(frame.index.names[key] or "") if level == 0 else "" for key in levels]
        + [str(label) for label in frame.columns.get_level_values(level)]
        for level in range(depth)
    ]
    series = [frame.index.get_level_values(key) for key in levels] + [s for _, s in frame.items()]
    columns = [_typed(pd.Series(values)) for values in series]
    headed = [meaning(label) == "date" for label in above[0]]
    dated = [n for n, cells in enumerate(columns) if _holds_dates(cells, headed[n])]
    position = min(
        dated, key=lambda n: (pa.types.is_integer(columns[n].type), not headed[n]), default=None
    )
    table = Table(
        above,
        0 if request.keys == "dates" else depth - 1,
        columns,
        position or 0,
        np.arange(1, len(frame) + 1),
    )
    if request.keys != "dates":
        head = zip(*(as_text(cells[:SEARCHED_ROWS]).to_pylist() for cells in columns), strict=True)
        start = Start(1, position)
        if position is None or not is_keyed_by_date([above[0], *head], start, request):
            return replace(table, date=0, is_dated=False)
    if position is None:
        raise InputError(f"none of the columns {some(above[0])} holds dates: add one")
    if columns[position].null_count:
        raise InputError(f"{columns[position].null_count} rows have no date: date or drop them")
    if isinstance(series[position].dtype, pd.PeriodDtype):
        return replace(table, period=pd.PeriodIndex(series[position]).freqstr)
    return table


def _holds_dates(cells: pa.Array, headed: bool) -> bool:
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return True
    if (
        headed
        and pa.types.is_integer(cells.type)
        and unix_times(list(map(str, cells[:3]))) is not None
    ):
        return True
    return not pa.types.is_floating(cells.type) and is_date(str(cells[0]), bare=headed)


def _typed(values: pd.Series) -> pa.Array:
    """Numbers and timestamps as they are, and all else as text."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.Series(stamps_of(pd.PeriodIndex(values)))
    elif pd.api.types.infer_dtype(values) in ("decimal", "empty"):
        values = values.astype(float)
    if values.dtype.kind in "fiuM":
        cells = pa.array(values)
    else:
        cells = pa.array(values.astype("string")).cast(pa.string()).fill_null("")
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
