"""Schedules: which rows each decision learns from, and which rows it earns on."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchswarm.checks import count, store
from torchswarm.errors import InputError, keyword, parameter


@dataclass(frozen=True)
class WalkForward:
    """Decide at the end of month `train`, and again after each `every` months.

    Months are calendar months in the market's own zone, and the first counts even if the data
    start partway through it. The last holding period is kept, however short.

    Args:
        train: months before the first decision.
        every: months between decisions.
        window: "expanding" learns from all rows so far, "rolling" from the last `train` months.

    Raises:
        InputError: if a count is below 1, or the window is unknown.
    """

    train: int = 24
    every: int = 1
    window: Literal["expanding", "rolling"] = "expanding"

    def __post_init__(self) -> None:
        count(parameter("train") + " (in months)", self.train)
        count(parameter("every") + " (in months)", self.every)
        if self.window not in ("expanding", "rolling"):
            raise InputError(
                parameter("window") + f" is {self.window!r}: choose 'expanding' or 'rolling'"
            )


@dataclass(frozen=True)
class Holdout:
    """Decide once, on the rows through the day `split`, and hold through the rest.

    Args:
        split: a date or ISO text. "2024-12" and "2024" mean the last day of that month or year.

    Raises:
        InputError: if it is not a date.
    """

    split: str | datetime.date

    def __post_init__(self) -> None:
        store(self, split=_last_day(self.split))


Schedule = WalkForward | Holdout | None


@dataclass(frozen=True, eq=False)
class Windows:
    """Decision `d` learns from rows `starts[d]:stops[d]` and earns on `edges[d]:edges[d + 1]`."""

    starts: np.ndarray
    stops: np.ndarray
    edges: np.ndarray

    def __len__(self) -> int:
        return len(self.stops)

    @property
    def in_sample(self) -> bool:
        return bool(self.edges[0] < self.stops[0])

    @property
    def learning(self) -> list[slice]:
        """The rows that each decision learns from."""
        return list(map(slice, self.starts.tolist(), self.stops.tolist()))

    @property
    def earning(self) -> slice:
        """The rows on which some decision earns."""
        return slice(int(self.edges[0]), int(self.edges[-1]))

    def training(self) -> "Windows":
        """The first decision alone, held through the very rows that it learned from."""
        return Windows(self.starts[:1], self.stops[:1], np.array([self.starts[0], self.stops[0]]))


def plan_windows(schedule: Schedule, index: pd.Index, periods_per_year: float) -> Windows:
    """Lay a schedule over a market's rows. `None` learns from all of them and holds through all."""
    if schedule is None:
        return Windows(np.array([0]), np.array([len(index)]), np.array([0, len(index)]))
    if isinstance(schedule, WalkForward):
        starts, stops = _walk(schedule, month_numbers(index, periods_per_year))
    elif isinstance(schedule, Holdout):
        starts = np.array([0])
        stops = np.array([_rows_through(schedule.split, index)])
    else:
        raise InputError(
            parameter("schedule") + f" is {schedule!r}: give WalkForward(...), Holdout(split=...), "
            "or None for an in-sample buy-and-hold"
        )
    return Windows(starts, stops, np.append(stops, len(index)))


def month_numbers(index: pd.Index, periods_per_year: float) -> np.ndarray:
    """Each row's month, counted from 0."""
    if not isinstance(index, pd.DatetimeIndex):
        return (np.arange(len(index)) * 12 // periods_per_year).astype(int)
    months = np.asarray(12 * index.year + index.month)
    return months - months[0]


def _walk(schedule: WalkForward, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if months[-1] < schedule.train:
        raise InputError(
            keyword("train", schedule.train)
            + f" months leaves nothing to test on, as the returns span "
            f"{months[-1] + 1}: lower train or give more history"
        )
    # The calendar sets the cut-offs, so a month never ends just because the data do.
    cutoffs = np.arange(schedule.train, months[-1] + 1, schedule.every)
    stops, first = np.unique(np.searchsorted(months, cutoffs), return_index=True)
    if schedule.window == "expanding":
        return np.zeros_like(stops), stops
    return np.minimum(np.searchsorted(months, cutoffs[first] - schedule.train), stops - 1), stops


def _rows_through(split: Any, index: pd.Index) -> int:
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(keyword("split", split) + " needs dated returns: index them by date")
    days = index.tz_localize(None).normalize()
    rows = int((days <= pd.Timestamp(split)).sum())
    if not 2 <= rows < len(index):
        raise InputError(
            keyword("split", split)
            + f" leaves {rows} rows to learn from and {len(index) - rows} to test "
            f"on: choose a day well inside {days[0].date()} to {days[-1].date()}"
        )
    return rows


def _last_day(split: Any) -> datetime.date:
    with suppress(ValueError):
        if isinstance(split, str) and re.fullmatch(r"\d{4}(-\d\d){0,2}", split):
            return pd.Period(split).end_time.date()
        if isinstance(split, datetime.date | np.datetime64) and not pd.isna(split):
            return pd.Timestamp(split).date()
    raise InputError(
        parameter("split") + f" is {split!r}: give a date, or text such as '2024-12-31'"
    )
