"""One table as values by asset, or by date and asset: forecasts, weights, costs or sectors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.clock.labels import stamps_of
from torchswarm.data.frames import tidy
from torchswarm.data.messages import quoted
from torchswarm.data.reading import units
from torchswarm.data.reading.cells import Kind, as_text, labels_of, numbers_of
from torchswarm.data.reading.columns import NO_VALUES, Columns
from torchswarm.data.reading.layout import refuse_other_dates
from torchswarm.data.reading.long import pivoted
from torchswarm.data.reading.numerals import PERCENT_SIGN, is_text
from torchswarm.data.words import names
from torchswarm.errors import InputError, keyword, warn
from torchswarm.text import some

_NO_WORD = ("", "na", "nan", "n/a", "#n/a", "null", "<na>")


def values_in(columns: Columns) -> pd.Series | pd.DataFrame:
    """Rows that are labelled by period keep a PeriodIndex."""
    table = columns.table
    assets = columns.of_assets(columns.filled)
    if assets is None:
        return _across_by_date(columns) if table.is_dated else _across(columns)
    others = [column for column in columns.filled if column != assets]
    if columns.request.every_column:
        return _by_heading(columns, assets, columns.asked or others)
    if table.is_dated:
        return from_long(columns, assets, _cells(columns, [columns.of_values(others)])[:, 0])
    labels = columns.labels_in(assets)
    headings = columns.as_labels([table.labels[column] for column in others])
    if len(set(headings) & set(labels)) > 1 and not columns.asked:  # a matrix, such as a covariance
        return pd.DataFrame(_cells(columns, others), labels, headings)
    return pd.Series(_cells(columns, [columns.of_values(others)])[:, 0], labels)


def _by_heading(columns: Columns, assets: int, chosen: list[int]) -> pd.DataFrame:
    """A column for each of those `chosen`. The rows are assets, or pairs of a date and an asset."""
    headings = columns.as_labels([columns.table.labels[column] for column in chosen])
    cells = _cells(columns, chosen)
    if not columns.table.is_dated:
        return pd.DataFrame(cells, columns.labels_in(assets), headings)
    stacked = [from_long(columns, assets, each).stack(future_stack=True) for each in cells.T]
    return pd.concat(stacked, axis=1, keys=headings)


def from_long(columns: Columns, assets: int, cells: np.ndarray) -> pd.DataFrame:
    """Dates x assets, from `cells` [rows] and the column that names their `assets`."""

    def widen(dates: pd.DatetimeIndex, numbers: np.ndarray) -> pd.DataFrame:
        frame = pivoted(columns.table, assets, dates, numbers)
        return frame.set_axis(columns.as_labels(frame.columns.tolist()), axis=1)

    return _by_date(columns, cells, widen)


def from_wide(columns: Columns, chosen: list[int], cells: np.ndarray) -> pd.DataFrame:
    """Dates x assets, from the `cells` of the `chosen` columns."""
    texts = [columns.table.labels[column] for column in chosen]
    if len(texts) == 1 and not columns.is_an_asset(chosen[0]) and _is_a_field(texts[0], columns):
        texts = [columns.table.name or columns.name]
    if "" in texts:
        raise InputError(
            f"column {chosen[texts.index('')] + 1} has no label: name its asset in a header, or "
            "give rows of date,asset,value"
        )
    labels = columns.as_labels(texts)
    return _by_date(columns, cells, lambda dates, numbers: pd.DataFrame(numbers, dates, labels))


def without_notes(columns: Columns, chosen: list[int], texts: list[int]) -> list[int]:
    """Of a wide table. Text under an asset's label stays, so that it is refused by its cell."""
    notes = [column for column in chosen if column in texts and not columns.is_an_asset(column)]
    if not notes or len(notes) == len(chosen):
        return chosen
    warn(f"columns of text are left out: {some(columns.table.labels[n] or n + 1 for n in notes)}")
    return [column for column in chosen if column not in notes]


def _is_a_field(label: str, columns: Columns) -> bool:
    """Whether a lone column is headed like Forecast, so that its file must name its asset."""
    is_field = not label or names(label, "value", *columns.request.headings, whole=True)
    return is_field and not columns.request.returns


def _across_by_date(columns: Columns) -> pd.DataFrame:
    table = columns.table
    chosen = columns.asked or columns.filled
    texts = [column for column in chosen if is_text(table.columns[column])]
    refuse_other_dates(table, texts)
    if not columns.request.words:
        chosen = without_notes(columns, chosen, texts)
    if not chosen:
        raise InputError(NO_VALUES)
    return from_wide(columns, chosen, _cells(columns, chosen))


def _across(columns: Columns) -> pd.Series:
    """The assets are in the header, above a single row."""
    table = columns.table
    chosen = columns.asked or columns.filled
    if len(table.lines) > 1 or table.header is None or not chosen:
        raise InputError(
            "no column names the assets, and none holds dates: give rows of asset,value or "
            "date,asset,value, or a column of dates beside one for each asset"
        )
    labels = columns.as_labels([table.labels[column] for column in chosen])
    return pd.Series(_cells(columns, chosen)[0], labels)


def _by_date(
    columns: Columns,
    cells: np.ndarray,
    widen: Callable[[pd.DatetimeIndex, np.ndarray], pd.DataFrame],
) -> pd.DataFrame:
    """Words stand as numbers while the rows are sorted and merged."""
    labels = labels_of(columns.table, columns.options.dayfirst)
    words = None
    if cells.dtype == object:
        codes, words = pd.factorize(cells.ravel())
        cells = np.where(codes < 0, np.nan, codes).reshape(cells.shape)
    try:
        frame = tidy(widen(pd.DatetimeIndex(stamps_of(labels)), cells), "the table")
    except InputError as error:
        if words is None or " both " not in str(error):
            raise
        raise InputError(f"{str(error).rpartition(' both ')[0]} two labels; keep one") from None
    if isinstance(labels, pd.PeriodIndex):
        frame = frame.to_period(labels.freqstr)
    if words is None:
        return frame
    chosen = np.append(words, np.nan)[frame.fillna(-1).to_numpy(int)]
    return pd.DataFrame(chosen, frame.index, frame.columns, dtype=object)


def _cells(columns: Columns, chosen: list[int]) -> np.ndarray:
    """[rows, chosen] of numbers, or of words with NaN for none."""
    if not columns.request.words:
        return _numbers(columns, chosen)
    texts = np.array([as_text(columns.table.columns[n]).to_pylist() for n in chosen], object).T
    return np.frompyfunc(lambda text: np.nan if text.lower() in _NO_WORD else text, 1, 1)(texts)


def _numbers(columns: Columns, chosen: list[int]) -> np.ndarray:
    """A cell with a percent sign is a percentage, and so are all under a heading with one."""
    table, options = columns.table, columns.options
    signed = np.zeros((len(table.lines), len(chosen)), bool)
    bare = list(table.columns)
    for at, column in enumerate(chosen):
        cells = bare[column]
        if pa.types.is_string(cells.type) and (signs := pc.match_substring(cells, "%")).true_count:
            signed[:, at] = signs.to_numpy(zero_copy_only=False)
            bare[column] = pc.replace_substring_regex(cells, PERCENT_SIGN, r"\1")
    kind: Kind = "rate" if signed.any() else "value"  # no percentage reaches a thousand
    values = numbers_of(replace(table, columns=bare), chosen, options.decimal, kind=kind)
    if signed.any() and options.unit == "fraction":
        raise InputError(units.AGAINST_SIGNS)
    if columns.request.returns and table.is_dated and not signed.any():
        dates = stamps_of(labels_of(table, options.dayfirst))
        frame = pd.DataFrame(
            units.without_markers(values), dates, [table.labels[n] for n in chosen]
        )
        return units.returns_as_fractions(frame, table, chosen, options).to_numpy()
    in_percent = options.unit == "percent"
    if options.unit is None and not signed.any() and units.says_percent(table, chosen):
        warn(
            f"the values are read as percentages, as the heading {quoted(table.labels[chosen[0]])} "
            "says; "
            + keyword("unit", "percent")
            + " or "
            + keyword("unit", "fraction")
            + " settles it"
        )
        in_percent = True
    return np.where(signed | in_percent, values / columns.request.percent_in_one, values)
