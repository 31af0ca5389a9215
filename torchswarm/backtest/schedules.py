"""Schedules: which rows each decision learns from, and which rows it earns on."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchswarm.backtest.dates import as_moment, rows_through
from torchswarm.backtest.spans import Span, as_span, period_numbers, starts_before
from torchswarm.backtest.splits import PurgedCV, Splits
from torchswarm.backtest.windows import FEWEST_ROWS, MOST_ROWS, Windows
from torchswarm.checks import count, number, store
from torchswarm.data.clock.spans import row_span
from torchswarm.errors import InputError, Message, keyword, parameter, warn
from torchswarm.text import abridged, some

_WEEKLY = 48  # periods a year, allowing for closures


@dataclass(frozen=True)
class WalkForward:
    """Decide once `train` has passed, and again after each `every`.

    Both are a number of months, or text such as "4W" for weeks or "21D" for rows. Months and weeks
    are the calendar's, in the market's own zone, and the first counts even if the data start
    partway through it. The last holding period is kept, however short.

    Args:
        train: the time before the first decision.
        every: the time between decisions, which fall on the last row of a month or a week. Or
            their dates, each of which decides on the last row up to it.
        window: "expanding" learns from all rows so far, "rolling" from the last `train`.
        offset: decide this many rows earlier.
        lag: trade this many rows after deciding.
        band: trade only if some weight has drifted more than this from its new target, and then
            trade all. The first purchase and the sale of everything are always made.

    Raises:
        InputError: if a length or a count is malformed, or the window is unknown.

    Example:
        >>> ts.WalkForward(train=12, every="2W", lag=1)
        WalkForward(train=12, every='2W', window='expanding', lag=1)
    """

    train: int | str = 24
    every: int | str | Iterable[Any] = 1
    window: Literal["expanding", "rolling"] = "expanding"
    offset: int = 0
    lag: int = 0
    band: float = 0.0

    def __post_init__(self) -> None:
        for name in ("train", "every"):
            given = getattr(self, name)
            if name == "every" and isinstance(given, Iterable) and not isinstance(given, str):
                store(self, every=_as_dates(given))
                continue
            length, unit = as_span(name, given)
            store(self, **{name: length if unit == "month" else f"{length}{given[-1].upper()}"})
        for name in ("offset", "lag"):
            rows = count(parameter(name) + " (in rows)", getattr(self, name), 0, MOST_ROWS)
            store(self, **{name: rows})
        store(self, band=number(parameter("band") + " (a fraction: 3% is 0.03)", self.band, 0, 1))
        if self.window not in ("expanding", "rolling"):
            raise InputError(
                parameter("window") + f" is {self.window!r}: choose 'expanding' or 'rolling'"
            )

    def __repr__(self) -> str:
        shown = (f"{name}={abridged(value)}" for name, value in vars(self).items() if value)
        return f"WalkForward({', '.join(shown)})"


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


Schedule = WalkForward | Holdout | PurgedCV | None


def check_schedule(schedule: Any) -> None:
    if not isinstance(schedule, Schedule):
        raise InputError(
            parameter("schedule") + f" is {schedule!r}: give WalkForward(...), Holdout(split=...), "
            "PurgedCV(...), or None for an in-sample buy-and-hold"
        )


def plan_windows(schedule: Schedule, index: pd.Index, periods_per_year: float) -> Windows:
    """Lay a schedule over a market's rows. `None` learns from all of them and holds through all."""
    check_schedule(schedule)
    if schedule is None:
        return Windows(np.array([0]), np.array([len(index)]), np.array([0, len(index)]))
    if isinstance(schedule, Holdout):
        stop = _rows_through(schedule.split, index)
        return Windows(np.array([0]), np.array([stop]), np.array([stop, len(index)]))
    if isinstance(schedule, PurgedCV):
        return Splits.of(schedule, len(index))
    starts, stops = _walk(schedule, index, periods_per_year)
    if schedule.offset and stops[0] - schedule.offset < FEWEST_ROWS:
        raise InputError(
            keyword("offset", schedule.offset) + f" leaves too few of the first {stops[0]} rows to "
            "learn from: lower it, or raise " + parameter("train")
        )
    starts = (starts - schedule.offset).clip(min=0)
    stops = stops - schedule.offset
    traded = stops + schedule.lag < len(index)
    if not traded.any():
        raise InputError(
            keyword("lag", schedule.lag) + f" puts the first trade after the last of the "
            f"{len(index)} rows: lower it, or give more history"
        )
    edges = np.append(stops[traded] + schedule.lag, len(index))
    return Windows(starts[traded], stops[traded], edges, band=schedule.band)


def _walk(
    schedule: WalkForward, index: pd.Index, periods_per_year: float
) -> tuple[np.ndarray, np.ndarray]:
    """The windows' starts and stops, before any offset."""
    train, is_rolling = as_span("train", schedule.train), schedule.window == "rolling"
    if isinstance(schedule.every, tuple):
        stops = _given_stops(schedule.every, train, index, periods_per_year)
        starts = starts_before(stops, train, index, periods_per_year) if is_rolling else 0 * stops
        return np.minimum(starts, stops - 1), stops
    every = as_span("every", schedule.every)
    if every.unit == "week" and periods_per_year < _WEEKLY:
        raise InputError(
            keyword("every", schedule.every) + f" counts weeks, but there are only "
            f"{periods_per_year:g} rows a year: count months or rows"
        )
    trained, periods = (
        period_numbers(index, periods_per_year, span.unit) for span in (train, every)
    )
    first = train.length
    if train.unit != every.unit:  # the first decision waits for the end of its own period
        first = periods[np.searchsorted(trained, train.length) - 1] + 1
    if periods[-1] < first:
        given = keyword("train", schedule.train) + " months" * (train.unit == "month")
        raise InputError(
            given + f" leaves nothing to test on, as the returns span {trained[-1] + 1} "
            f"{train.unit}s: lower it or give more history"
        )
    # The calendar sets the cut-offs, so a month never ends just because the data do.
    cutoffs = np.arange(first, periods[-1] + 1, every.length)
    stops, kept = np.unique(np.searchsorted(periods, cutoffs), return_index=True)
    if not is_rolling:
        return np.zeros_like(stops), stops
    if train.unit == every.unit:
        starts = np.searchsorted(periods, cutoffs[kept] - train.length)
    else:
        starts = starts_before(stops, train, index, periods_per_year)
    return np.minimum(starts, stops - 1), stops


def _as_dates(given: Iterable[Any]) -> tuple[str, ...]:
    dates = tuple(sorted({as_moment("every", each) for each in given}))
    if not dates:
        raise InputError(parameter("every") + " has no dates; give at least one")
    return dates


def _given_stops(
    dates: tuple[str, ...], train: Span, index: pd.Index, periods_per_year: float
) -> np.ndarray:
    subject = parameter("every")
    stops = rows_through(subject, dates, index)
    trained = np.searchsorted(period_numbers(index, periods_per_year, train.unit), train.length)
    faults = {
        f"before the first {train} of " + parameter("train") + " are over": stops < trained,
        "with no later row to earn on": stops >= len(index),
    }
    is_usable = ~np.logical_or(*faults.values())
    faults["on the row of an earlier one"] = is_usable & np.r_[False, stops[1:] == stops[:-1]]
    listed = Message("; ").join(
        f"{is_faulty.sum():,} " + fault + f" ({some(np.array(dates)[is_faulty], 3)})"
        for fault, is_faulty in faults.items()
        if is_faulty.any()
    )
    if not is_usable.any():
        raise InputError(subject + " has no date to decide on: " + listed + "; give others")
    if listed:
        warn(subject + f" has {len(dates):,} dates, of which some make no decision: " + listed)
    return np.unique(stops[is_usable])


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
    span = row_span(days)
    if span and span.dated_by == "start" and span.last_days(days)[rows - 1] > pd.Timestamp(split):
        warn(
            keyword("split", split) + f" learns from the row of {days[rows - 1].date()}. If that "
            f"row covers the {span.name} that starts then, it runs past the split; choose the last "
            f"day of a {span.name}"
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
