"""A long table, with a row for each date and asset, as dates by assets."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.messages import when
from torchswarm.data.reading.cells import as_text
from torchswarm.data.reading.numerals import is_text
from torchswarm.data.reading.table import Table
from torchswarm.errors import InputError, warn
from torchswarm.text import some

_SHARES = ("EQ", "BE", "BZ", "SM", "ST")  # the series in which India's NSE moves a company's shares
_MOST_SERIES = 200  # a column with more values than this is a name or a note


def widened(table: Table, column: int, dates: pd.DatetimeIndex, values: np.ndarray) -> pd.DataFrame:
    """Assets are named by `column`, and come in the order of their names."""
    tickers = table.columns[column]
    frame, clashing = _pivoted(table, column, tickers, dates, values)
    if not clashing.any():
        return frame
    symbols = as_text(tickers).to_numpy(zero_copy_only=False)
    shared = np.isin(symbols, np.unique(symbols[clashing]))
    for other, cells in enumerate(table.columns):
        if (
            other in (column, table.date)
            or not is_text(cells)
            or len(cells.unique()) > _MOST_SERIES
        ):
            continue
        series = as_text(cells).to_numpy(zero_copy_only=False)
        renamed = np.where(
            shared & ~np.isin(series, ("", *_SHARES)), symbols + " " + series, symbols
        )
        apart, still = _pivoted(table, column, pa.array(renamed, pa.string()), dates, values)
        if not still.any():
            warn(
                f"{some(np.unique(symbols[clashing]))} have several values of "
                f"{table.labels[other]}, which are read as assets of their own: "
                f"{some(apart.columns.difference(frame.columns))}"
            )
            return apart
    first = clashing.argmax()
    raise InputError(
        f"the duplicate date {when(dates[first])} gives {symbols[first]} both {values[first]} and "
        f"{frame.loc[dates[first], symbols[first]]}; remove the wrong row"
    )


def _pivoted(
    table: Table, column: int, tickers: pa.Array, dates: pd.DatetimeIndex, values: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame, and a mask of the rows whose value another row has overwritten."""
    coded = pc.dictionary_encode(tickers, null_encoding="encode")
    names, order = np.unique(as_text(coded.dictionary).to_pylist(), return_inverse=True)
    asset = order[coded.indices.to_numpy()]
    if not names[0]:
        line = table.lines[asset.argmin()]
        raise InputError(f"line {line} has no {table.labels[column] or 'ticker'}: fill it in")
    row, days = dates.factorize(use_na_sentinel=False)
    known = ~np.isnan(values)
    cell = row * len(names) + asset
    wide = np.full(len(days) * len(names), np.nan)
    wide[cell[known]] = values[known]
    frame = pd.DataFrame(wide.reshape(len(days), -1), pd.Index(days, name="Date"), names.tolist())
    return frame, known & (wide[cell] != values)
