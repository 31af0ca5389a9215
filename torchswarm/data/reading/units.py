"""Whether a file's returns or rates are in percent, and whether a rate is for a year."""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchswarm.checks.units import RATE
from torchswarm.data.frames import refuse_cells
from torchswarm.data.frequency import usual_periods
from torchswarm.data.reading import crsp
from torchswarm.data.reading.cells import as_text
from torchswarm.data.reading.layout import Layout
from torchswarm.data.reading.options import Options
from torchswarm.data.reading.table import Table
from torchswarm.errors import InputError, keyword, option, python_only, warn
from torchswarm.text import some

_MARKERS = (-99.99, -999.0)  # Kenneth French's, for a missing value
_MOST_VOLATILE = 1.0  # a year; the typical column of a table of fractions is calmer than this
_HIGH_RATE = 0.25
_ROUNDING = 1e-9
_EITHER = keyword("unit", "percent") + " or " + keyword("unit", "fraction")
AGAINST_SIGNS = (
    "the values carry percent signs, against " + keyword("unit", "fraction") + ": leave it out"
)
_PER_PERIOD = re.compile(
    r"per (month|day|week|quarter)|a month|/ ?month|\bp\.m\.|monthly return", re.IGNORECASE
)
_PER_YEAR = re.compile(r"annual|per (year|annum)|a year|\bp\.a\b|yield", re.IGNORECASE)
_RISK_FREE = re.compile(r"r_?f|risk.?free.*|t.?bills?|t30ret", re.IGNORECASE)


def without_markers(values: np.ndarray) -> np.ndarray:
    marked = np.isin(values, _MARKERS)
    if marked.any():
        warn(f"{marked.sum():,} values of -99.99 or -999 are taken as missing")
    return np.where(marked, np.nan, values)


def returns_as_fractions(
    frame: pd.DataFrame, table: Table, columns: list[int], options: Options
) -> pd.DataFrame:
    signed = _has_percent_signs(table, columns, options)
    unit = options.unit
    if unit is None and (
        signed or says_percent(table, columns) or _is_in_frenchs_percent(frame, table)
    ):
        unit = "percent"
    if unit is None and frame.notna().any(axis=None):
        unit = _unit_by_size(
            frame,
            is_crsp="PERMNO" in map(str.upper, table.labels)
            and crsp.is_return(table.labels[columns[0]]),
        )
    fractions = frame / 100 if unit == "percent" else frame
    remedy = (
        "a simple return is at least -100%. Check " + option("unit") + " and " + option("column")
    )
    refuse_cells(frame, fractions.to_numpy() < -1, "returns", remedy)
    return fractions


def rate_as_annual_fractions(
    frame: pd.DataFrame, table: Table, layout: Layout, options: Options
) -> pd.DataFrame:
    refuse_several_rates(frame)
    if frame.isna().all(axis=None):
        return frame
    (column,) = columns = list(layout.assets.values())
    from_fred = table.labels[table.date] == "observation_date"
    in_percent = _has_percent_signs(table, columns, options) or says_percent(table, columns)
    in_percent |= layout.bars or from_fred
    largest = np.nanmax(np.abs(frame.to_numpy()))
    in_percent |= _is_in_frenchs_percent(frame, table)
    if options.unit is None and not in_percent and 0 < largest < _HIGH_RATE:
        raise InputError(
            f"the unit is ambiguous, since the largest value could mean {largest:g}% or "
            f"{100 * largest:g}%: pass "
            + _EITHER
            + ", and "
            + keyword("per", "period")
            + " too if it is the return of each row's day or month"
        )
    whole = 1 if options.unit == "fraction" else 100
    periods = _periods_of_rate(frame / whole, table, column, options)
    remedy = "that is 100% a year or more. Check " + option("unit") + " and " + option("column")
    remedy += python_only("; read_prices reads prices")
    refuse_cells(frame, np.abs(frame.to_numpy()) * periods >= whole, "rate", remedy)
    if periods == 1:
        return frame / whole
    return (frame / whole * periods).add_suffix(" a year")


def refuse_several_rates(frame: pd.DataFrame) -> None:
    if frame.shape[1] > 1:
        raise InputError(
            f"there are several rates, {some(frame.columns)}: choose one with " + option("column")
        )


def _periods_of_rate(rate: pd.DataFrame, table: Table, column: int, options: Options) -> float:
    """How many of the spans that the rate is stated for make a year."""
    heading = " ".join(row[column] for row in table.above)
    label = table.labels[column]
    if options.per == "year" or (
        options.per is None and _PER_YEAR.search(heading) and not _is_frenchs(table)
    ):
        return 1
    periods = usual_periods(pd.DatetimeIndex(rate.index))
    is_risk_free = bool(_RISK_FREE.fullmatch(label))
    if (
        options.per == "period"
        or _PER_PERIOD.search(heading)
        or (is_risk_free and _is_frenchs(table))
    ):
        if periods is None:
            raise InputError(
                "the rate is per period, and its dates do not tell how long that is: give more "
                "rows, or a rate a year"
            )
        if options.per is None and periods > 1:
            warn(
                f"{label} is a return per period, so it is multiplied by {periods:g} to give a "
                "rate a year"
            )
        return periods
    largest = float(rate.max().iloc[0])
    is_doubtful = is_risk_free or (options.unit == "fraction" and largest < 2 * RATE.least)
    if is_doubtful and periods and periods > 1 and 0 < largest * periods < _HIGH_RATE:
        warn(
            f"{label} is read as a rate a year, of at most {largest:.3%}: if it is a return per "
            "period, pass " + keyword("per", "period") + ", and if not, " + keyword("per", "year")
        )
    return 1


def _unit_by_size(frame: pd.DataFrame, *, is_crsp: bool) -> str:
    periods = usual_periods(pd.DatetimeIndex(frame.index).unique().sort_values()) or 12
    # The typical size, which a few wild returns do not move, as an annual volatility.
    volatility = 1.25 * float(frame.abs().mean().median()) * periods**0.5
    impossible = bool((frame < -1).any(axis=None))
    if is_crsp or volatility < _MOST_VOLATILE:
        return "fraction"
    if impossible:
        warn(
            "the returns are read as percentages, since some are below -1; "
            + keyword("unit", "percent")
            + " says so"
        )
        return "percent"
    raise InputError(
        "the unit is ambiguous, since as fractions the returns would have a volatility of about "
        f"{volatility:.0%} a year: pass "
        + _EITHER
        + ". If they are prices, "
        + keyword("returns", False, written="read_prices")
        + " reads them"
    )


def _has_percent_signs(table: Table, columns: list[int], options: Options) -> bool:
    signed = any(
        pc.match_substring(as_text(table.columns[column]), "%").true_count for column in columns
    )
    if signed and options.unit == "fraction":
        raise InputError(AGAINST_SIGNS)
    return signed


def says_percent(table: Table, columns: list[int]) -> bool:
    headings = (" ".join(row[column] for row in table.above).lower() for column in columns)
    return all(any(sign in heading for sign in ("%", "percent", "pct")) for heading in headings)


def _is_in_frenchs_percent(frame: pd.DataFrame, table: Table) -> bool:
    """His own files have two or three decimals of a percent. A copy divided by 100 has more."""
    values = frame.to_numpy()
    return _is_frenchs(table) and bool(
        np.allclose(values.round(3), values, 0, _ROUNDING, equal_nan=True)
    )


def _is_frenchs(table: Table) -> bool:
    """Whether this is laid out like a file of Kenneth French's data library."""
    labels = {re.sub(r"\W|_", "", label).upper() for label in table.labels}
    return "MKTRF" in labels or any("-99.99" in cell for row in table.above for cell in row)
