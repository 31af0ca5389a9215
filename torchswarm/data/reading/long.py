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
    """As `pivoted`, but a symbol's series, such as a share and a bond, are assets of their own.

    NSE's column says so outright. Any other must show it, by parting two values of one date.
    """
    frame, clashing = _pivoted(table, column, table.columns[column], dates, values)
    stated = [at for at, label in enumerate(table.labels) if label.upper() == "SERIES"]
    others = [at for at in range(len(table.columns)) if at not in (column, table.date, *stated)]
    for other in stated + others * bool(clashing.any()):
        cells = table.columns[other]
        if not is_text(cells) or len(cells.unique()) > _MOST_SERIES:
            continue
        tickers, split = _with_series(
            table.columns[column], cells, None if other in stated else clashing
        )
        apart, still = _pivoted(table, column, tickers, dates, values)
        if len(split) and not still.any():
            warn(
                f"{some(split)} have several values of {table.labels[other]}, which are read as "
                f"assets of their own: {some(apart.columns.difference(frame.columns))}"
            )
            return apart
    return pivoted(table, column, dates, values) if clashing.any() else frame


def _with_series(
    tickers: pa.Array, series: pa.Array, clashing: np.ndarray | None
) -> tuple[pa.Array, np.ndarray]:
    """Each row's ticker, with its series if the symbol is split; and the symbols that are.

    They are those with `clashing` rows, or else all that have several series.
    """
    symbol, symbols = _coded(tickers)
    kind, kinds = _coded(series)
    suffixes, suffix = np.unique(
        ["" if k in ("", *_SHARES) else f" {k}" for k in kinds], return_inverse=True
    )
    pairs, pair = np.unique(symbol * len(suffixes) + suffix[kind], return_inverse=True)
    owners, endings = np.divmod(pairs, len(suffixes))
    is_split = np.bincount(owners) > 1 if clashing is None else np.bincount(symbol, clashing) > 0
    names = np.char.add(symbols[owners], np.where(is_split[owners], suffixes[endings], ""))
    return pa.array(names.tolist(), pa.string()).take(pair), symbols[is_split]


def pivoted(table: Table, column: int, dates: pd.DatetimeIndex, values: np.ndarray) -> pd.DataFrame:
    """Assets are named by `column`. They come by their first file, and then by name."""
    frame, clashing = _pivoted(table, column, table.columns[column], dates, values)
    if clashing.any():
        first = int(clashing.argmax())
        asset = as_text(table.columns[column])[first].as_py()
        raise InputError(
            f"the duplicate date {when(dates[first])} gives {asset} both {values[first]} and "
            f"{frame.loc[dates[first], asset]}; remove the wrong row"
        )
    return frame


def _coded(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's position among the distinct texts, and those texts in order."""
    coded = pc.dictionary_encode(cells, null_encoding="encode")
    texts, order = np.unique(as_text(coded.dictionary).to_pylist(), return_inverse=True)
    return order[coded.indices.to_numpy()], texts


def _pivoted(
    table: Table, column: int, tickers: pa.Array, dates: pd.DatetimeIndex, values: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame, and a mask of the rows whose value another row has overwritten."""
    asset, names = _coded(tickers)
    if not names[0]:
        line = table.lines[asset.argmin()]
        raise InputError(f"line {line} has no {table.labels[column] or 'ticker'}: fill it in")
    if table.parts is not None:
        first_part = np.full(len(names), table.parts[-1])
        np.minimum.at(first_part, asset, table.parts)
        order = first_part.argsort(kind="stable")
        asset, names = order.argsort()[asset], names[order]
    row, days = dates.factorize(use_na_sentinel=False)
    known = ~np.isnan(values)
    cell = row * len(names) + asset
    wide = np.full(len(days) * len(names), np.nan)
    wide[cell[known]] = values[known]
    frame = pd.DataFrame(wide.reshape(len(days), -1), pd.Index(days, name="Date"), names.tolist())
    return frame, known & (wide[cell] != values)
