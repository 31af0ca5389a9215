"""Lengths of time in a schedule: months, weeks or rows."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchswarm.checks import count
from torchswarm.errors import InputError, parameter

_UNITS = {"M": "month", "W": "week", "D": "row"}
_IN_A_YEAR = {"month": 12, "week": 52}


class Span(NamedTuple):
    length: int
    unit: str  # "month", "week" or "row"

    def __str__(self) -> str:
        return f"{self.length:,} {self.unit}{'s' * (self.length != 1)}"


def as_span(name: str, value: Any) -> Span:
    """From a count of months, or from text such as "3M", "4W" or "21D"."""
    if not isinstance(value, str):
        return Span(count(parameter(name) + " (in months)", value), "month")
    found = re.fullmatch(r"([0-9]{1,9})([MWD])", value.upper())
    if not found or not int(found[1]):
        raise InputError(
            parameter(name) + f" is {value!r}; give a whole number of months, or text such as "
            "'4W' for weeks or '21D' for rows"
        )
    return Span(int(found[1]), _UNITS[found[2]])


def period_numbers(index: pd.Index, periods_per_year: float, unit: str) -> np.ndarray:
    """Each row's month, week or own number, counted from 0. A week starts on Monday."""
    rows = np.arange(len(index))
    if unit == "row":
        return rows
    if not isinstance(index, pd.DatetimeIndex):
        return (rows * _IN_A_YEAR[unit] // periods_per_year).astype(int)
    local = index.tz_localize(None).to_numpy()
    if unit == "month":
        numbers = local.astype("datetime64[M]").astype(int)
    else:
        numbers = (local.astype("datetime64[D]").astype(int) + 3) // 7  # day 0 was a Thursday
    return numbers - numbers[0]


def month_numbers(index: pd.Index, periods_per_year: float) -> np.ndarray:
    return period_numbers(index, periods_per_year, "month")


def starts_before(
    stops: np.ndarray, span: Span, index: pd.Index, periods_per_year: float
) -> np.ndarray:
    """The first rows of windows that reach back by `span` from rows `stops - 1`."""
    if span.unit == "row":
        return stops - span.length
    if not isinstance(index, pd.DatetimeIndex):
        return stops - round(span.length * periods_per_year / _IN_A_YEAR[span.unit])
    local = index.tz_localize(None)
    length: Any = {span.unit + "s": span.length}
    return local.searchsorted(local[stops - 1] - pd.DateOffset(**length), "right")
