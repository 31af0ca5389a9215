"""Standard output: tables for people, CSV and JSON for programs."""

import csv
import json
import math
import shutil
import sys
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from torchswarm.data.escapes import to_cell
from torchswarm.report.tables import Table

FORMATS = ("table", "csv", "json")
_NARROWEST_NAME = 12


def print_text(text: str = "", style: str = "") -> None:
    console = _console(min(shutil.get_terminal_size().columns, 100))
    for line in Text(text, style).wrap(console, console.width):
        line.rstrip()
        console.print(line)


def print_table(table: Table) -> None:
    """Long names fold. Numbers never do: a narrow terminal gets lines that are too long."""
    widths = [
        max(cell_len(line) for cell in column for line in cell.split("\n"))
        for column in zip(table.header, *table.rows, strict=True)
    ]
    numbers = sum(widths[1:]) + 2 * len(widths[1:])
    name = min(widths[0], max(shutil.get_terminal_size().columns - numbers, _NARROWEST_NAME))
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    grid.add_column(Text(table.header[0]), overflow="fold", width=name)
    for title in table.header[1:]:
        grid.add_column(Text(title), justify="right", no_wrap=True)
    for at, row in enumerate(table.rows):
        grid.add_row(*map(Text, row), style="dim" if at in table.muted else None)
    _console(name + numbers).print(grid)


def print_csv(table: pd.DataFrame) -> None:
    """Full precision, with an empty cell for what is undefined."""
    _encode_as("utf-8")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(_to_cell, table.columns))
    writer.writerows(map(_to_cell, row) for row in table.itertuples(index=False))


def print_json(content: Mapping[str, Any]) -> None:
    """JSON has no NaN or infinity, so both become null."""
    json.dump(_jsonable(content), sys.stdout, indent=1, allow_nan=False)
    print()


def _to_cell(value: Any) -> Any:
    if pd.isna(value) is True:
        return ""
    return value if isinstance(value, Number) else to_cell(str(value))


def _jsonable(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Iterable):
        return [_jsonable(item) for item in value]
    return None if value is pd.NA else str(value)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Rich would exit with 1, which here means a failure


def _console(width: int) -> Console:
    _encode_as(None)
    return _Console(width=width, height=25, highlight=False)


def _encode_as(encoding: str | None) -> None:
    """A label that the terminal cannot show is escaped, and is no reason to fail."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
