"""Returns of benchmarks and factors over a market's own rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchswarm.data.calendar import DAY, SUNDAY
from torchswarm.data.clock.spans import BY_PERIOD, RowSpan, comparable, row_span
from torchswarm.data.frequency import days_between, usual_periods
from torchswarm.data.messages import FREQUENCY, when
from torchswarm.errors import InputError, warn

_CALENDAR_PERIODS = {52: "W", 12: "M", 4: "Q", 1: "Y"}
_CLEARLY = 0.2  # a margin in correlation
_CLEARLY_IN_FEW = 0.5
_ENOUGH_ROWS = 12
_FEWEST_ROWS = 6  # that give a correlation
_HOLIDAY = 14  # days; in a longer pause a series is unknown
_SAME_CLOSE = {"W": 1, "M": 4}  # days by which two dates for one close may differ


class _Reading(NamedTuple):
    """One way to line a series up: the closes of our rows and of its own, and what that assumes."""

    ours: pd.DatetimeIndex
    theirs: pd.DatetimeIndex
    assumption: str = ""


def compounded_on(
    rows: pd.DatetimeIndex, assets: np.ndarray, series: Sequence[pd.Series], kind: str
) -> list[np.ndarray]:
    """Each of `series` compounded into the `rows`, and NaN outside its span.

    Dates alone don't say whether a row of the 1st ends that day or covers the month that follows.
    So the reading is taken under which the series clearly move with the average of the market's
    `assets` [T, N]. The one that shows it best decides for all those that are dated alike.
    """
    found = [_under_each_reading(rows, each.dropna(), f"{kind} {each.name}") for each in series]
    chosen = {}
    for assumptions in dict.fromkeys(map(tuple, found)):
        alike = [at for at, own in enumerate(found) if tuple(own) == assumptions]
        subject = f"{kind} {series[alike[0]].name}"
        chosen[assumptions] = _best([found[at] for at in alike], assets, subject)
    for each, own in zip(series, found, strict=True):
        if np.isnan(own[chosen[tuple(own)]]).all():
            known = each.dropna().index
            raise InputError(
                f"{kind} {each.name} runs from {when(known[0])} to {when(known[-1])} and shares no "
                f"period with the returns, which start on {when(rows[0])}: give one that overlaps"
            )
    return [own[chosen[tuple(own)]] for own in found]


def _best(found: list[dict[str, np.ndarray]], assets: np.ndarray, subject: str) -> str:
    """The assumption that the data bear out. The first stands unless another is clearly better."""
    usual, *others = found[0]
    if not others:
        return usual
    average = pd.DataFrame(assets).mean(axis=1)
    fit = {key: max(_correlation(own[key], average) for own in found) for key in found[0]}
    rival = max(others, key=fit.__getitem__)
    remedy = "date both by the ends of their periods"
    if "starts on its date" in rival:
        remedy = BY_PERIOD + " says so"
    margin = _CLEARLY if np.isfinite(found[0][usual]).sum() >= _ENOUGH_ROWS else _CLEARLY_IN_FEW
    if fit[rival] > fit[usual] + margin:
        warn(f"the returns move with {subject} only if {rival}, so that is assumed; " + remedy)
        return rival
    if usual and not fit[usual] > fit[rival] + margin:
        warn(
            f"to line {subject} up with the returns, it is assumed that {usual}, which the data "
            f"do not confirm; if instead {rival}, " + remedy
        )
    return usual


def _correlation(series: np.ndarray, average: pd.Series) -> float:
    with np.errstate(all="ignore"):
        found = pd.Series(series).corr(average, min_periods=_FEWEST_ROWS)
    return abs(found) if np.isfinite(found) else 0.0


def _under_each_reading(
    rows: pd.DatetimeIndex, series: pd.Series, name: str
) -> dict[str, np.ndarray]:
    """[T] by assumption. The usual reading comes first, and assumes "" if it is not in doubt."""
    if series.empty:
        raise InputError(f"{name} holds only NaN: give it returns, or leave it out")
    ours, theirs = comparable(rows, series.index, name)
    our_periods, their_periods = usual_periods(ours), usual_periods(theirs)
    if our_periods and their_periods and their_periods < our_periods / 1.5:
        raise InputError(
            f"{name} has {their_periods:g} periods a year and returns has {our_periods:g}: "
            f"give a finer {name.split()[0]}, or make both with " + FREQUENCY
        )
    unit = _CALENDAR_PERIODS.get(int(our_periods or 0)) if our_periods == their_periods else None
    readings = _of_equals(ours, theirs, unit, name) if unit else _of_finer(ours, theirs, name)
    return {
        reading.assumption: _compounded(reading, series.to_numpy(), our_periods, their_periods)
        for reading in readings
    }


def _of_equals(
    ours: pd.DatetimeIndex, theirs: pd.DatetimeIndex, unit: str, name: str
) -> Iterator[_Reading]:
    """One month's bar may be dated its 1st, its last trading day or its last day."""
    our_periods, their_periods = ours.to_period(unit), theirs.to_period(unit)
    yield _Reading(our_periods.to_timestamp(), their_periods.to_timestamp())
    span, their_span = row_span(ours), row_span(theirs)
    nearest = theirs[theirs.searchsorted(our_periods.start_time).clip(max=len(theirs) - 1)]
    apart = np.abs((nearest - ours).days[nearest.to_period(unit) == our_periods])
    if not (span and their_span and len(apart)) or np.median(apart) <= _SAME_CLOSE[span.unit]:
        return
    if span.dated_by is None or their_span.dated_by is None:
        warn(
            f"{name} is dated about {np.median(apart):.0f} days from the returns, so their "
            f"{span.name}s only overlap; give it the same dates, or daily returns"
        )
        return
    for shift, side in ((1, "earlier"), (-1, "later")):
        assumption = f"it dates each {span.name} one {span.name} {side} than they do"
        yield _Reading(
            our_periods.to_timestamp(), (their_periods + shift).to_timestamp(), assumption
        )


def _of_finer(ours: pd.DatetimeIndex, theirs: pd.DatetimeIndex, name: str) -> Iterator[_Reading]:
    span, their_span = row_span(ours), row_span(theirs)
    if span and their_span and their_span.unit != span.unit:
        warn(
            f"{name} has {their_span.name}s, which straddle the {span.name}s of the returns, and "
            "each counts where it ends; daily returns would line up exactly"
        )
        if their_span.dated_by == "start":
            theirs = their_span.last_days(theirs) - 2 * DAY  # Fridays
    if span is None or ours.equals(theirs):
        yield _Reading(ours, theirs)
        return
    follows = f"each row covers the whole {span.name} that starts on its date"
    if span.dated_by == "start":
        yield _Reading(ours, theirs, "each row ends on its date")
        yield _Reading(_rising(span.last_days(ours)), theirs, follows)
        if span.unit == "M" and span.length > 1:  # as when a quarter is labelled 2021-03
            month_ends = RowSpan("month", "M", 1, "start").last_days(ours)
            yield _Reading(_rising(month_ends), theirs, "each row ends with the month of its date")
        return
    yield _Reading(ours, theirs)
    if span.unit == "W" and (ours[:-1].day_of_week == SUNDAY).all():  # as Investing.com's weeks
        yield _Reading(ours + (7 * span.length - 1) * DAY, theirs, follows)


def _rising(closes: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A vendor's row for the latest price falls in the same month as the row before."""
    return closes + pd.to_timedelta(closes.duplicated().astype(int), "D")


def _compounded(
    reading: _Reading, returns: np.ndarray, our_periods: float | None, their_periods: float | None
) -> np.ndarray:
    ours, theirs = reading.ours.as_unit("us"), reading.theirs.as_unit("us")
    starts = ours[:-1].insert(0, _opening(ours, our_periods))
    row = ours.searchsorted(theirs)
    inside = (row < len(ours)) & (theirs > starts[0])
    compounded = np.zeros(len(ours))  # not log1p and expm1, which would disturb a lone return
    for position, value in zip(row[inside], returns[inside], strict=True):
        compounded[position] += value + value * compounded[position]
    latest = theirs[np.maximum(theirs.searchsorted(ours, side="right") - 1, 0)]
    covered = (ours >= theirs[0]) & (ours <= theirs[-1]) & ((ours - latest).days <= _HOLIDAY)
    covered[row[inside]] = True
    if their_periods and our_periods and their_periods > 1.5 * our_periods:
        # Half a month of a finer benchmark is not the month's return.
        slack = pd.Timedelta(days=4 + 365 / their_periods)
        covered &= (starts >= theirs[0] - slack) & (ours <= theirs[-1] + slack)
    return np.where(covered, compounded, np.nan)


def _opening(dates: pd.DatetimeIndex, periods: float | None) -> pd.Timestamp:
    """When the first period began, which the dates of returns do not say."""
    first = dates[0]
    if periods in (12, 4, 1):
        period = first.to_period(_CALENDAR_PERIODS[int(periods)])
        if (period.end_time - first).days < 10:
            return period.start_time - DAY
        return first - pd.DateOffset(months=12 // int(periods))
    return first - pd.Timedelta(days=np.median(days_between(dates)) if len(dates) > 1 else 1)
