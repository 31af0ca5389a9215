"""A table's cells as dates and numbers, with the whole file as evidence of how they are meant."""

import re
from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.messages import quoted
from torchswarm.data.reading.dates import parse_dates, parse_labels
from torchswarm.data.reading.numerals import PERCENT_SIGN, decimal_mark, parse_numbers, present
from torchswarm.data.reading.table import Table
from torchswarm.data.words import fold
from torchswarm.errors import InputError, keyword, warn

Kind = Literal["price", "rate", "value"]
_CONTINENTAL_DATES = ("datum", "fecha", "data", "dato", "tarih", "tanggal", "ngay", "дата")


def dates_of(table: Table, dayfirst: bool | None) -> pd.DatetimeIndex:
    """The day of each row of prices or returns, or its time if the rows are intraday."""
    return pd.DatetimeIndex(_parsed(table, lambda texts: parse_dates(texts, dayfirst)))


def labels_of(table: Table, dayfirst: bool | None) -> pd.Index:
    """The period or the instant of each row of values, from which it is known."""
    labels = _parsed(table, lambda texts: parse_labels(texts, dayfirst))
    return pd.DatetimeIndex(labels).to_period(table.period) if table.period else labels


def _parsed(table: Table, parse: Callable[[list[str]], pd.Index]) -> pd.Index:
    cells = table.columns[table.date]
    if pa.types.is_date(cells.type):
        cells = pc.cast(cells, pa.timestamp("us"))
    if pa.types.is_timestamp(cells.type):
        return pd.DatetimeIndex(cells.to_pandas(), name="Date").as_unit("us")
    coded = pc.dictionary_encode(as_text(cells))
    return parse(coded.dictionary.to_pylist())[coded.indices.to_numpy()].rename("Date")


def numbers_of(table: Table, columns: list[int], decimal: str | None, *, kind: Kind) -> np.ndarray:
    """[rows, columns] float64. A rate may carry percent signs, and never reaches a thousand."""
    rows = len(table.lines)
    values = np.empty((len(columns), rows))
    written = [n for n, c in enumerate(columns) if pa.types.is_string(table.columns[c].type)]
    for n in set(range(len(columns))) - set(written):
        if pa.types.is_temporal(table.columns[columns[n]].type):
            raise InputError(f"column {table.labels[columns[n]]} holds dates: name one of numbers")
        values[n] = table.columns[columns[n]].to_numpy(zero_copy_only=False)
    if not written:
        return values.T

    def place(cell: int) -> str:
        label = table.labels[columns[written[cell // rows]]]
        day = table.columns[table.date][cell % rows]
        return f"line {table.lines[cell % rows]} ({day}), column {label}"

    cells = pa.concat_arrays([table.columns[columns[n]] for n in written])
    if kind == "rate":
        cells = pc.replace_substring_regex(cells, PERCENT_SIGN, r"\1")
    decimal = decimal or decimal_mark(cells) or _settle_mark(table, cells, kind)
    values[written] = parse_numbers(cells, decimal, place).reshape(len(written), rows)
    return values.T


def as_text(cells: pa.Array) -> pa.Array:
    if getattr(cells.type, "tz", None):  # older versions of Arrow can't print every zone
        cells = pa.array([stamp and str(stamp) for stamp in cells.to_pylist()], pa.string())
    return pc.utf8_trim_whitespace(pc.cast(cells, pa.string()).fill_null(""))


def _settle_mark(table: Table, cells: pa.Array, kind: Kind) -> str:
    """The decimal mark for cells that all read both ways."""
    marked = cells.filter(pc.match_substring_regex(cells, r"\d[.,]\d"))
    if not len(marked):
        return "."
    example = marked[0].as_py()
    mark = "," if "," in example else "."
    other = "." if mark == "," else ","
    if kind == "rate":
        return mark
    rest = [c for n, c in enumerate(table.columns) if n != table.date and c.type == pa.string()]
    if rest and (shown := decimal_mark(pa.concat_arrays(rest))):
        return shown
    # A price that goes from 998 to 1.002 has not lost 99.9%.
    plain = present(cells).slice(0, len(table.lines))
    hundreds = pc.match_substring_regex(plain, r"^\D*[5-9]\d\d\D*$").true_count
    if (
        kind == "price"
        and hundreds
        and pc.match_substring_regex(plain, rf"^\D*1[{mark}]\d{{3}}\D*$").true_count
    ):
        return other
    continental = (
        table.separator == ";"
        or fold(table.labels[table.date]) in _CONTINENTAL_DATES
        or re.match(r"\s*\d\d?\.", str(table.columns[table.date][0]))
    )
    if mark == "." and not continental:
        return mark
    doubt = (
        f"numbers such as {quoted(example)} are ambiguous, since {mark!r} may mark decimals or "
        "thousands: pass "
        + keyword("decimal", mark)
        + " for decimals, or "
        + keyword("decimal", other)
        + " for thousands"
    )
    if mark == "," or kind == "price":
        raise InputError(doubt)
    warn(doubt + ". They are read with decimals")  # as a beta of 1.234 far more often is
    return mark
