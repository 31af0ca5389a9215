"""The one shape that tables take inside: float64, unique labels, unique ascending dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks import warn_of_lost_gradient
from torchswarm.data.clock.labels import as_dates
from torchswarm.data.messages import quoted, when
from torchswarm.data.reading.dates import is_date
from torchswarm.data.words import meaning
from torchswarm.errors import InputError
from torchswarm.text import some

_ARGUMENTS = ("prices", "returns", "risk_free", "benchmarks", "universe")


def tidy(table: Any, what: str) -> pd.DataFrame:
    """A checked copy of a frame, series or array. Undated rows keep their order and labels."""
    frame = _as_frame(table, what)
    frame = frame.set_axis(as_dates(frame.index, what))
    if frame.empty:
        raise InputError(f"{what} is empty, with shape {frame.shape}: give dates by assets")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{what} has several header levels: keep one column for each asset")
    repeated = frame.columns[frame.columns.duplicated() | frame.columns.map(str).duplicated()]
    if len(repeated):
        raise InputError(
            f"{what} has the label {some(repeated.unique())} twice: rename or drop one"
        )
    frame = pd.DataFrame(_floats(frame, what), frame.index, frame.columns, copy=False)
    refuse_cells(
        frame, np.isinf(frame.to_numpy()), what, "leave it empty (NaN) if there is no value"
    )
    return one_row_a_date(frame, what) if is_dated(frame) else frame


def is_dated(table: pd.DataFrame | pd.Series) -> bool:
    return isinstance(table.index, pd.DatetimeIndex)


def require_same_rows(returns: pd.DataFrame, other: pd.Series, what: str) -> None:
    if not other.index.equals(returns.index):
        raise InputError(
            f"{what} cannot be lined up with returns: index both by date, "
            "or give it a value for each row under the same index"
        )


def refuse_cells(frame: pd.DataFrame, bad: np.ndarray, what: str, remedy: str) -> None:
    """Raise for the first cell marked in `bad` [T, N], by asset and date."""
    if not bad.any():
        return
    row, column = np.argwhere(bad)[0]
    others = f" (and {bad.sum() - 1} more like it)" if bad.sum() > 1 else ""
    raise InputError(
        f"{what}: {frame.columns[column]} is {frame.to_numpy()[row, column]:g} "
        f"on {when(frame.index[row])}{others}; " + remedy,
        parameter=what if what in _ARGUMENTS else None,
    )


def one_row_a_date(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Sort by date, and merge rows of one date if they agree."""
    if frame.index.is_unique:
        return frame.sort_index()
    dates = frame.groupby(level=0)
    low = dates.min()
    high = dates.max()
    clashes = np.argwhere((high > low).to_numpy())
    if len(clashes):
        row, column = clashes[0]
        one = low.to_numpy()[row, column]
        other = high.to_numpy()[row, column]
        raise InputError(
            f"{what}: the duplicate date {when(low.index[row])} gives {low.columns[column]} both "
            f"{one} and {other}; remove the wrong row"
        )
    return low


def as_pandas(table: Any) -> Any:
    """A Polars or Arrow table as a DataFrame, indexed by its dates. Others stay as they are."""
    if hasattr(table, "collect") and hasattr(table, "lazy"):  # a Polars query
        table = table.collect()
    if not hasattr(table, "to_pandas"):
        return table
    frame = table.to_pandas()
    if not isinstance(frame, pd.DataFrame) or frame.empty or is_dated(frame):
        return frame
    for label, cells in frame.items():
        headed = meaning(label) == "date" and cells.dtype.kind != "f"
        if cells.dtype.kind == "M" or (
            cells.dtype.kind != "f" and is_date(str(cells.iloc[0]), bare=headed)
        ):
            return frame.set_index(label)
    return frame


def _as_frame(table: Any, what: str) -> pd.DataFrame:
    table = as_pandas(table)
    if isinstance(table, pd.DataFrame):
        return table
    table = _without_tensors(table, what)
    if not isinstance(table, pd.Series | np.ndarray | Mapping | list | tuple):
        raise InputError(
            f"{what} must be a DataFrame of dates by assets, not {type(table).__name__} "
            f"{quoted(table)}; read_prices reads a file"
        )
    try:
        if isinstance(table, list | tuple):
            table = np.array(table)  # refuses ragged rows, which pandas would pad
        return pd.DataFrame(table)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} must be a table of dates by assets: {error}") from None


def _without_tensors(table: Any, what: str) -> Any:
    """Arrays in place of a tensor, or of the tensors in a list or a mapping."""
    if hasattr(table, "detach"):
        warn_of_lost_gradient(what, table)
        return table.detach().cpu().numpy()
    if isinstance(table, Mapping):
        return {key: _without_tensors(value, what) for key, value in table.items()}
    if isinstance(table, list | tuple) and any(hasattr(row, "detach") for row in table):
        return [_without_tensors(row, what) for row in table]
    return table


def _floats(frame: pd.DataFrame, what: str) -> np.ndarray:
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "fiu":
            continue
        for row, value in frame.iloc[:, position].dropna().items():
            if isinstance(value, str | bool | complex) or not hasattr(value, "__float__"):
                raise InputError(
                    f"{what}: {frame.columns[position]} holds {quoted(value)} on {when(row)}, "
                    "which is not a number; dates belong in the index, and read_prices parses text"
                )
    return frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
