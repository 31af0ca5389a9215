"""The arguments that the readers share."""

import os
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchswarm.data.calendar import trading_days
from torchswarm.errors import InputError, parameter

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# What may tell rows apart. "members" is "either", but spells of membership count as undated.
Keys = Literal["dates", "assets", "either", "members"]


@dataclass(frozen=True)
class Request:
    """What a file is read for.

    Attributes:
        headings: what its column may be headed like, the likeliest first. See `words.names`.
        assets: the market's labels, if they are known.
        words: whether the values are labels, and not numbers.
        returns: whether they are returns, whose unit their size may show.
        keys: what may tell its rows apart.
        percent_in_one: 100 for fractions, and 0.01 for basis points.
        every_column: whether an asset has a value in each column, as it has a loading.
    """

    headings: tuple[str, ...] = ()
    assets: tuple[Hashable, ...] = ()
    words: bool = False
    returns: bool = False
    keys: Keys = "either"
    percent_in_one: float = 100
    every_column: bool = False

    @cached_property
    def labels(self) -> frozenset[str]:
        return frozenset(map(str, self.assets))


@dataclass(frozen=True)
class Options:
    """The arguments of `read_prices` and of the other readers."""

    column: str | Sequence[str] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    start: Any = None
    end: Any = None
    unit: str | None = None
    per: str | None = None

    def __post_init__(self) -> None:
        checks = {
            "column": (self.labels != [], "a label or a list of labels"),
            "dayfirst": (isinstance(self.dayfirst, bool | None), "True or False"),
            "decimal": (self.decimal in (None, ".", ","), "'.' or ','"),
            "encoding": (isinstance(self.encoding, str | None), "a name such as 'cp1252'"),
            "sheet": (isinstance(self.sheet, str | int | None), "a name or a position"),
            "unit": (self.unit in (None, "percent", "fraction"), "'percent' or 'fraction'"),
            "per": (self.per in (None, "year", "period"), "'year' or 'period'"),
        }
        for name, (valid, wanted) in checks.items():
            if not valid:
                raise InputError(parameter(name) + f" is {getattr(self, name)!r}: give {wanted}")

    @property
    def labels(self) -> list[str] | None:
        if self.column is None:
            return None
        several = isinstance(self.column, list | tuple | pd.Index)
        return [str(label) for label in (self.column if several else [self.column])]

    def within(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Which of `dates` lie from `start` through `end`."""
        inside = np.ones(len(dates), bool)
        if self.start is not None:
            inside &= trading_days(dates) >= as_period("start", self.start).start_time
        if self.end is not None:
            inside &= trading_days(dates) <= as_period("end", self.end).end_time
        return inside


def as_period(name: str, given: Any) -> pd.Period:
    """The day, month or year that `start` or `end` names."""
    with suppress(ValueError):
        if isinstance(given, date) and not pd.isna(given):
            return pd.Period(f"{given:%Y-%m-%d}")
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", str(given)):
            return pd.Period(str(given))
    raise InputError(parameter(name) + f" is {given!r}; give a date as 2024, 2024-12 or 2024-12-31")
