"""The numbers in columns of volumes, and in the closes beside them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.reading import crsp
from torchswarm.data.reading.cells import as_text, numbers_of
from torchswarm.data.reading.layout import Layout
from torchswarm.data.reading.options import Options
from torchswarm.data.reading.table import Table
from torchswarm.data.reading.values import blank_outside, frame_of, prices_in
from torchswarm.data.reading.volume_layout import Fields, find_fields
from torchswarm.errors import InputError

_LETTERS = {"K": 1e3, "k": 1e3, "M": 1e6, "B": 1e9}
_ABBREVIATED = rf"(\d)[\s\x{{a0}}\x{{202f}}]*[{''.join(_LETTERS)}]\s*$"


def counts_of(table: Table, columns: list[int], decimal: str | None) -> np.ndarray:
    """[rows, columns], with 35.4K, 1.2M and 3B written out."""
    bare = list(table.columns)
    scales = np.ones((len(table.lines), len(columns)))
    for at, column in enumerate(columns):
        bare[column] = without_letters(table.columns[column])
        if bare[column] is not table.columns[column]:
            cells = as_text(table.columns[column])
            for letter, scale in _LETTERS.items():
                scales[pc.ends_with(cells, letter).to_numpy(zero_copy_only=False), at] = scale
    # 998 beside 1.002 shows a thousands mark, as it does in prices; 998K beside 1.002M does not.
    are_abbreviated = (scales > 1).any()
    table = replace(table, columns=bare)
    return scales * numbers_of(
        table, columns, decimal, kind="value" if are_abbreviated else "price"
    )


def without_letters(cells: pa.Array) -> pa.Array:
    if pa.types.is_string(cells.type) and pc.match_substring_regex(cells, _ABBREVIATED).true_count:
        return pc.replace_substring_regex(cells, _ABBREVIATED, r"\1")
    return cells


def closes_of(table: Table, fields: Fields, decimal: str | None) -> np.ndarray:
    """[rows], all NaN if there is no close."""
    if fields.close is None:
        return np.full(len(table.lines), np.nan)
    if crsp.is_price(fields.labels[fields.close]):
        return crsp.paid_of(table, fields.close, decimal)[:, 0]
    return numbers_of(table, [fields.close], decimal, kind="price")[:, 0]


def paid_in(table: Table, dates: pd.DatetimeIndex, options: Options, name: str) -> pd.DataFrame:
    """As `prices_in`, but the plain close comes before the adjusted one."""
    found = None
    with suppress(InputError):  # its volumes are not wanted
        found = find_fields(table, dates, options)
    assets, tickers = found or ({}, None)
    closes = {asset: each.close for asset, each in assets.items() if each.close is not None}
    if not closes:
        return prices_in(table, dates, options, name)
    place = Layout(closes, tickers)
    table = blank_outside(table, place, options.within(dates))
    values = [closes_of(table, assets[asset], options.decimal) for asset in closes]
    return frame_of(table, place, dates, np.column_stack(values), name, "prices")
