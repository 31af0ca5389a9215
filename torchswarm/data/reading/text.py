"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torchswarm.data.reading.blocks import side_by_side, tables_of
from torchswarm.data.reading.keys import locate
from torchswarm.data.reading.options import Request
from torchswarm.data.reading.table import (
    SEARCHED_ROWS,
    Start,
    Table,
    from_columns,
    from_rows,
    no_table,
)
from torchswarm.data.words import fold, meaning, month_number
from torchswarm.errors import InputError, option, parameter, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1254", "cp1253", "cp1255", "cp1256", "cp874"),
    *("gb18030", "cp932", "cp949", "cp950", "mac_roman", "cp850"),
)
_SEPARATORS = "\t;|,"  # the comma is last, since it also stands inside numbers and dates


def decode(data: bytes, encoding: str | None) -> str:
    """Text with plain line ends, by its byte-order mark, `encoding`, UTF-8 or a code page."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if data.startswith(codecs.BOM_UTF8):
        data = data[3:]
        encoding = encoding or "utf-8"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            parameter("encoding") + f" is {encoding!r}: name one such as 'cp1252'"
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"the text is not {encoding} ({error}): pass its " + option("encoding")
            ) from None
        text = _decode_legacy(data)
    _refuse_binary(text)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


def split(text: str, request: Request) -> list[Table]:
    """The table in delimited text, or those that stand side by side."""
    tried = {}
    # Most tables of prices start at once, and long rows are slow to split in Python.
    counts = (8, SEARCHED_ROWS) if request.keys == "dates" else (SEARCHED_ROWS,)
    for separator in _SEPARATORS:
        for count in counts if separator in text[:1_000_000] else ():
            head = list(islice(_records(text, separator), count))
            rows = [row for _, row in head]
            if (start := locate(rows, request)) and start.row < count - 2:
                if start.date is None:
                    _refuse_markup(text)
                elif spans := side_by_side(rows, start.row):
                    lines, every_row = zip(*_records(text, separator), strict=True)
                    return tables_of(every_row, spans, lines, separator)
                table = _regular(text, separator, head[: start.row + 1], start)
                return [table or _irregular(text, separator, start)]
            tried[separator] = rows
    # A spreadsheet that did not split the lines saves each as one quoted cell.
    for separator, rows in tried.items():
        if rows and '"' in text and not any(any(row[1:]) for row in rows):
            inner = "\n".join(row[0] if row else "" for _, row in _records(text, separator))
            if inner.count('"') < text.count('"'):
                return split(inner, request)
    _refuse_markup(text)
    widest = max(tried.values(), key=lambda rows: sum(map(len, rows)), default=[])
    raise no_table(
        widest or [[line] for line in text[:1000].split("\n")], needs_dates=request.keys == "dates"
    )


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Rows of cells, each with the number of its first line."""
    lines = (match[0] for match in re.finditer(r".+\n?|\n", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error:  # a cell past the size limit
        raise _open_quote(line) from None


def _regular(
    text: str, separator: str, head: list[tuple[int, list[str]]], start: Start
) -> Table | None:
    """Split with Arrow, which is fast but wants one row a line and all rows equally long."""
    line, first = head[-1]
    whole = text.encode()
    skipped = sum(len(match[0]) for match in islice(re.finditer(b".*\n", whole), line - 1))
    if '"' in text and f'{separator} "' in text:
        return None
    names = [str(column) for column in range(len(first))]
    try:
        cells = pyarrow.csv.read_csv(
            pa.py_buffer(whole)[skipped:],
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 21),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if '"' in text and len(cells) != whole.count(b"\n", skipped) + (not text.endswith("\n")):
        return None  # a quoted cell spans lines
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in cells.columns]
    above = [row for _, row in head[:-1]]
    lines = line + np.arange(len(cells))
    lengths = np.full(len(cells), len(first))
    return from_columns(above, columns, start, lines, lengths, separator)


def _irregular(text: str, separator: str, start: Start) -> Table:
    lines, rows = zip(*_records(text, separator), strict=True)
    for line, row in zip(lines[start.row :], rows[start.row :], strict=True):
        # A stray quote swallows the rows below it, and a note with a line break does not.
        below = [part for cell in row if "\n" in cell for part in cell.split("\n")[1:]]
        if any(separator in part and re.search(r"\d", part) for part in below):
            raise _open_quote(line)
    return from_rows(rows, start, lines, separator)


def _refuse_markup(text: str) -> None:
    if re.match(r"\s*(<!|<\?|<html|<table|\[?\s*\{)", text[:100], re.IGNORECASE):
        raise InputError("this is a web page, XML or JSON, not a table: download it as CSV")


def _open_quote(line: int) -> InputError:
    return InputError(f"line {line}: a quote opens a cell and does not close it; repair the row")


def _refuse_binary(text: str) -> None:
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(
            f"line {line} holds a NUL byte, so the file is binary or damaged: "
            "save it again as CSV, Excel (.xlsx) or Parquet"
        )


def _decode_legacy(data: bytes) -> str:
    """Take the code page in which most header words and month names are words that we know."""
    _refuse_binary(data.decode("latin-1"))
    texts = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeError):
            texts[page] = data.decode(page)

    def foreign_words(page: str) -> set[str]:
        return {w for w in re.findall(r"[^\W\d]+", texts[page][:4000]) if not w.isascii()}

    def known_words(page: str) -> int:
        return sum(bool(meaning(w) or month_number(fold(w))) for w in foreign_words(page))

    page = max(texts, key=known_words)
    if not known_words(page) and (words := foreign_words(page)):
        warn(
            f"the text is not UTF-8 and is read as {page}, which spells {min(words)!r}: "
            "pass " + option("encoding") + " if that is wrong"
        )
    return texts[page]
