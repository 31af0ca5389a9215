"""Finding the table in rows of cells: titles above, a header, rows of data, notes below."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.messages import quoted
from torchswarm.data.reading.dates import are_year_months, is_date, unix_times
from torchswarm.data.reading.numerals import MISSING, is_number
from torchswarm.data.words import meaning
from torchswarm.errors import InputError, warn
from torchswarm.text import some

Rows = Sequence[Sequence[str]]
SEARCHED_ROWS = 200  # the first dated row is among these


class Start(NamedTuple):
    """The first `row` of data and its column of dates. Without one, whether it is `headed`."""

    row: int
    date: int | None
    headed: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of data, column by column. Cells are text, unless the file had types."""

    above: list[list[str]]  # the non-empty rows above the data, as wide as `columns`
    header: int | None  # which of them holds the labels
    columns: list[pa.Array]
    date: int  # the column of dates, or the first if there is none
    lines: np.ndarray  # each row's number in the file
    separator: str = ""
    name: str | None = None  # of the one security that it holds, if that is written above it
    is_dated: bool = True
    period: str | None = None  # the pandas frequency of typed dates that were periods
    parts: np.ndarray | None = None  # each row's file, if the table was put together from several

    @property
    def labels(self) -> list[str]:
        return [""] * len(self.columns) if self.header is None else self.above[self.header]

    def rows(self, positions: np.ndarray) -> "Table":
        columns = [column.take(positions) for column in self.columns]
        parts = None if self.parts is None else self.parts[positions]
        return replace(self, columns=columns, lines=self.lines[positions], parts=parts)


def find_start(rows: Rows, *, of_words: bool = False) -> Start | None:
    """Where the dated rows begin. They have numbers, unless they may be `of_words`."""
    announced: list[int] = []  # columns headed by a word for "date"
    for number, row in enumerate(rows[:SEARCHED_ROWS]):
        if len(row) < 2:
            continue
        following = rows[number : number + 3]
        expected = [
            c
            for c in announced
            if c < len(row)
            and (is_date(row[c], bare=True) or unix_times(_cells(following, c)) is not None)
        ]
        if expected:
            # Index, Time and Day also head columns of prices, and some prices pass for serials.
            spelled = (c for c in [*expected, *range(len(row))] if is_spelled_date(row[c]))
            return Start(number, next(spelled, expected[0]))
        headed = [column for column, cell in enumerate(row) if meaning(cell) == "date"]
        if headed and not (of_words and any(map(is_spelled_date, row))):  # Index may be a label
            announced = sorted(headed, key=lambda column: "dat" not in row[column].lower())
            continue
        if _counts_periods(_cells(following, 0), rows[number - 1] if number else []):
            return Start(number, 0)
        dated = next((column for column, cell in enumerate(row) if is_date(cell)), None)
        if dated is not None and _holds_values(rows[number : number + 2], dated, of_words):
            return Start(number, dated)
    return None


def no_table(rows: Rows, *, needs_dates: bool = True) -> InputError:
    """The refusal for rows in which no table starts."""
    filled = [row for row in rows[:SEARCHED_ROWS] if any(cell.strip() for cell in row)]
    if not filled:
        return InputError("the file is empty, with no data rows: export it again")
    if any(sum(map(is_date, row[:6])) >= 3 for row in filled):
        return InputError("the dates run across a row: transpose the table, so that they run down")
    sample = quoted(",".join(filled[-1]))
    if not needs_dates:
        return InputError(
            f"this is not a table with rows of two cells or more; one reads {sample}. Give rows "
            "such as asset,value, with commas, semicolons or tabs between cells"
        )
    if not any(
        is_number(word) or is_date(word) for row in filled for word in " ".join(row).split()
    ):
        return InputError(f"no data rows, only a header or text such as {sample}: export it again")
    return InputError(
        f"no row has a date beside a number; one reads {sample}. Write dates such as 2024-01-31, "
        "with commas, semicolons or tabs between cells"
    )


def from_rows(rows: Rows, start: Start, lines: Sequence[int], separator: str = "") -> Table:
    """The table that begins at `start`. `lines` numbers the rows."""
    body = rows[start.row :]
    width = max(map(len, body))
    padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in body]
    columns = [pa.array(column, pa.string()) for column in zip(*padded, strict=True)]
    lengths = np.array([len(row) for row in body])
    return from_columns(
        rows[: start.row], columns, start, np.array(lines[start.row :]), lengths, separator
    )


def from_columns(
    above: Rows,
    columns: list[pa.Array],
    start: Start,
    lines: np.ndarray,
    lengths: np.ndarray,
    separator: str,
) -> Table:
    """The table of `columns`, whose rows had `lengths` cells in the file."""
    top = [[" ".join(cell.split()) for cell in row] for row in above if any(map(str.strip, row))]
    date = start.date or 0
    if start.date is None:
        header = len(top) - 1 if start.headed else None
    else:
        header = _find_header(top, date)
    if (
        header is not None
        and _lacks_corner(top[header], date, lengths[0])
        and (
            start.date is not None or top[header] == columns[0].to_pylist()  # as in a matrix
        )
    ):
        top[header].insert(0, "")
    width = max([len(columns), *map(len, top)])
    empty = pa.repeat("", len(lines))
    table = Table(
        [row + [""] * (width - len(row)) for row in top],
        header,
        columns + [empty] * (width - len(columns)),
        date,
        lines,
        separator,
        is_dated=start.date is not None,
    )
    if table.is_dated and (days := _iso_days(columns[date])) is not None:
        table.columns[date] = days
    elif not (kept := _dated_rows(table) if table.is_dated else _named_rows(table)).all():
        table = table.rows(np.flatnonzero(kept))
        lengths = lengths[kept]
    if separator and header is not None:
        _refuse_ragged(table, lengths)
    return table


def _cells(rows: Rows, column: int) -> list[str]:
    """A column's cells, down to the first row that lacks it."""
    return [row[column] for row in takewhile(lambda row: column < len(row), rows)]


def _counts_periods(cells: list[str], header: Sequence[str]) -> bool:
    """Kenneth French's months and years, which stand under an empty label."""
    if are_year_months(cells):
        return True
    years = [int(cell) for cell in cells if re.fullmatch(r"\s*(19|20)\d\d\s*", cell)]
    return bool(header) and not header[0].strip() and len(years) == 3 and years[2] - years[0] == 2


def is_spelled_date(text: str) -> bool:
    return is_date(text) and not text.strip().isdigit()


def _holds_values(rows: Rows, date: int, of_words: bool) -> bool:
    """Tell a row of data from a title that mentions a date."""
    first, *following = rows
    others = [cell.strip() for column, cell in enumerate(first) if column != date]
    goes_on = bool(following) and len(following[0]) > date and is_date(following[0][date])
    if of_words and (goes_on or not following):
        return True
    if following and any(meaning(cell) == "date" for cell in following[0]):
        return False
    return any(map(is_number, others)) or (goes_on and all(cell in MISSING for cell in others))


def _find_header(rows: list[list[str]], date: int) -> int | None:
    named = [n for n, row in enumerate(rows) if any(row[:date] + row[date + 1 :])]
    headed = [n for n in named if date < len(rows[n]) and meaning(rows[n][date]) == "date"]
    worded = [n for n in named if any(c.isalnum() for cell in rows[n] for c in cell)]
    header = max(headed or worded, default=None)
    for number in named:
        if header is not None and number >= header + bool(headed) and _is_data(rows[number], date):
            raise InputError(
                f"the row {quoted(','.join(rows[number]))} holds values but no date that can be "
                "read: correct it, best as 2024-01-31"
            )
    return header


def _is_data(row: list[str], date: int) -> bool:
    # Whole numbers may be tickers, as in Tokyo or Shanghai, unless a broken date leads them.
    numbers = [cell for column, cell in enumerate(row) if column != date and is_number(cell)]
    broken_date = date < len(row) and any(map(str.isdigit, row[date][:1] + row[date][-1:]))
    return bool(numbers) and (broken_date or not all(cell.isalnum() for cell in numbers))


def _lacks_corner(labels: list[str], date: int, length: int) -> bool:
    """R writes no label over its row names."""
    return date == 0 and len(labels) == length - 1 and meaning(labels[0]) != "date" and all(labels)


def _iso_days(cells: pa.Array) -> pa.Array | None:
    """The column as dates if all of it reads like 2024-01-31: the usual case, made fast."""
    try:
        pc.cast(cells[:1], pa.date32())  # a cast that fails on every cell is slow
        days = pc.cast(cells, pa.date32())
        return days if all(is_date(str(end)) for end in pc.min_max(days).values()) else None
    except (ValueError, OverflowError):
        return None


def _dated_rows(table: Table) -> np.ndarray:
    """Mark the rows of data. Empty rows, repeated headers and closing notes are not."""
    coded = pc.dictionary_encode(table.columns[table.date])
    distinct = coded.dictionary.to_pylist()
    readable = np.array([is_date(text, bare=True) for text in distinct])
    if not readable.all():
        whole = np.array([text.strip().lstrip("-").isdigit() for text in distinct])
        if unix_times(list(compress(distinct, whole))) is not None:
            readable |= whole
    dated = readable[coded.indices.to_numpy()]
    undated = np.flatnonzero(~dated)
    cells = [column.take(undated).to_pylist() for column in table.columns] if len(undated) else []
    last = np.flatnonzero(dated)[-1]
    notes = []
    for row, raw in zip(undated, zip(*cells, strict=True), strict=True):
        texts = [" ".join(cell.split()) for cell in raw]
        if not any(map(str.isalnum, "".join(texts))) or texts in table.above:
            continue
        text = texts[table.date]
        if row < last or text[:1].isdigit():
            raise InputError(
                f"line {table.lines[row]}: {quoted(text)} is not a date; correct it, best as "
                "2024-01-31, or remove the row"
            )
        notes.append(f"line {table.lines[row]} {quoted(next(filter(None, texts)))}")
    if notes:
        warn(f"rows with no date below the table are left out: {some(notes, 3)}")
    return dated


def _named_rows(table: Table) -> np.ndarray:
    """As `_dated_rows`, for a table without dates. A note is a sentence alone in its row."""
    cells = zip(*(column.to_pylist() for column in table.columns), strict=True)
    rows = [[" ".join(cell.split()) for cell in row] for row in cells]
    kept = np.array([any(row) and row not in table.above for row in rows])
    notes = []
    for at in np.flatnonzero(kept)[::-1]:
        first, *others = filter(None, rows[at])
        if others or " " not in first:
            break
        kept[at] = False
        notes.append(f"line {table.lines[at]} {quoted(first)}")
    if not kept.any():
        raise InputError("no data rows, only a header or text: export it again")
    if notes:
        warn(f"rows with no value below the table are left out: {some(notes[::-1], 3)}")
    if lost := [row for row in table.above[: table.header] if any(map(is_number, row[1:]))]:
        listed = some((quoted(",".join(row).strip(",")) for row in lost), 3)
        warn(f"rows above the header are left out: {listed}")
    return kept


def _refuse_ragged(table: Table, lengths: np.ndarray) -> None:
    labelled = max((n for n, label in enumerate(table.labels, 1) if label), default=0)
    ragged = lengths < labelled
    if table.separator != "," and lengths.min() > labelled:
        surplus = table.columns[lengths.min() :]  # some exports leave a last column unlabelled
    else:
        surplus = table.columns[max(labelled, table.date + 1) :]
    for column in surplus:
        ragged |= pc.not_equal(pc.utf8_trim_whitespace(column), "").to_numpy(zero_copy_only=False)
    if ragged.any():
        row = ragged.argmax()
        cause = (
            "decimal commas or thousands marks without quotes split the numbers, so export the "
            "file again with quotes or semicolons"
            if table.separator == "," and lengths[row] > labelled
            else "the row is damaged or cut short, so repair or remove it"
        )
        raise InputError(
            f"rows are ragged: line {table.lines[row]} has {lengths[row]} fields under a header "
            f"of {labelled}; {cause}"
        )
