"""Files that hold several tables: one under another, or side by side with their own dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from torchswarm.data.reading.numerals import MISSING, is_number
from torchswarm.data.reading.table import (
    Rows,
    Table,
    find_start,
    from_rows,
    is_spelled_date,
    no_table,
)
from torchswarm.data.words import meaning
from torchswarm.errors import InputError, option, parameter, warn
from torchswarm.text import some

_BLANK_LINE = re.compile(r"\n[ \t,;]*\n")
_LINES_OF_TEXT = re.compile(r'^(?:(?![ \t"]*\d).*\n)+', re.MULTILINE)


class Block(NamedTuple):
    """One of the tables in a text, and how many lines come before it."""

    title: str
    text: str
    skipped: int


def chosen_block(text: str, wanted: str | int | None) -> Block:
    """The table that `sheet=` names, or else the first. Kenneth French's files have up to ten."""
    blocks = _stacked(text) if _BLANK_LINE.search(text) else []
    if len(blocks) < 2:
        return Block("", text, 0)
    titles = [block.title for block in blocks]
    if wanted is None:
        warn(
            f"the file holds {len(blocks)} tables, and the first is read, {titles[0]!r}; "
            + option("sheet")
            + f" chooses among the others: {some(map(repr, titles[1:]), 12)}"
        )
        return blocks[0]
    if isinstance(wanted, int):
        found = blocks[wanted : wanted + 1] if wanted >= 0 else []
    else:
        words = " ".join(wanted.split()).casefold()
        found = [block for block in blocks if words in block.title.casefold()]
    if len(found) != 1:
        raise InputError(
            parameter("sheet")
            + f" is {wanted!r}: give a position from 0, or words from just one of "
            f"the titles {some(map(repr, titles), 12)}"
        )
    return found[0]


def side_by_side(rows: Rows, start: int) -> list[slice]:
    """The columns of each security, if several have their own dates. `rows[start]` is data."""
    first = [cell.strip() for cell in rows[start]]
    above = [row for row in rows[:start] if any(map(str.strip, row))]
    header = [cell.strip() for cell in above[-1]] if above else []
    headed = [column for column, cell in enumerate(header) if meaning(cell) == "date"]
    if headed:
        label = _unnumbered(header[headed[0]])
        edges = [column for column in headed if _unnumbered(header[column]) == label]
    else:
        edges = [
            column
            for column, cell in enumerate(first)
            if is_spelled_date(cell) and not cell.isdigit()
        ]
    spans = [slice(*ends) for ends in pairwise([*edges, max(len(first), len(header))])]
    with_values = all(
        span.stop - span.start > 1
        and all(is_number(cell) or cell in MISSING for cell in first[span][1:2])
        for span in spans
    )
    return spans if len(spans) > 1 and with_values else []


def tables_of(
    rows: Rows, spans: list[slice], lines: Sequence[int], separator: str = ""
) -> list[Table]:
    """A table for each of `spans`. They are named by the row above, if it names them all."""
    tables = []
    for span in spans:
        width = span.stop - span.start
        own = [[*row[span], *[""] * width][:width] for row in rows]
        own = [[""] * width if all(cell.strip() in MISSING for cell in row) else row for row in own]
        if found := find_start(own):
            table = from_rows(own, found, lines, separator)
            tables.append(replace(table, name=_security(table.above)))
        else:
            warn(
                f"{_security(own) or f'column {span.start + 1}'} has no dated rows, and is left out"
            )
    if not tables:
        raise no_table(rows)
    names = [table.name for table in tables]
    if None in names or len(set(names)) < len(names):
        return [replace(table, name=None) for table in tables]
    return tables


def _stacked(text: str) -> list[Block]:
    """A table starts where dated rows are followed by a blank line, a new title and a header."""
    found: list[tuple[str, int]] = []
    preamble: list[str] = []
    for run in _LINES_OF_TEXT.finditer(text):
        lines = [" ".join(line.split()).rstrip(" ,;") for line in run[0].splitlines()]
        written = list(filter(None, lines))
        if not found:
            preamble = written
            found.append((written[-2] if len(written) > 1 else "", 0))
        elif (
            run.end() < len(text)
            and len(written) > 1
            and "" in lines
            and written[-2] not in preamble
        ):
            found.append((written[-2], run.start()))
    ends = [start for _, start in found[1:]] + [len(text)]
    return [
        Block(title, text[start:end], text.count("\n", 0, start))
        for (title, start), end in zip(found, ends, strict=False)
    ]


def _security(above: Rows) -> str | None:
    """The nearest name above the data, other than the labels of the dates and the fields."""
    for row in reversed(above):
        if not any(meaning(cell) == "date" for cell in row) and (
            names := [cell.strip() for cell in row if cell.strip() and not meaning(cell)]
        ):
            return names[0]
    return None


def _unnumbered(label: str) -> str:
    """pandas writes a repeated label as Date.1."""
    return re.sub(r"\.\d+$", "", label).casefold()
