"""What span of time a row covers, and how the stamps of two tables compare."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchswarm.data.calendar import FRIDAY, is_daily, trading_days
from torchswarm.data.frequency import usual_periods
from torchswarm.data.messages import FREQUENCY
from torchswarm.errors import InputError, keyword

# By the periods in a year: the span's name, and how many calendar weeks or months it lasts.
_SPANS = {
    52: ("week", "W", 1),
    26: ("fortnight", "W", 2),
    12: ("month", "M", 1),
    4: ("quarter", "M", 3),
    2: ("half-year", "M", 6),
    1: ("year", "M", 12),
}
BY_PERIOD = keyword("dated_by_start", True, written="returns.to_period(...)")
_FEWEST_ROWS = 3
_LONG_WEEKEND = 4  # days by which a month's first or last trading day may miss the calendar's
_MOST = 0.8  # the share of rows that sets the pattern; holidays move the rest


class RowSpan(NamedTuple):
    """Rows that each last `length` calendar weeks ("W") or months ("M").

    `dated_by` says where the dates fall. "start" is no proof that a row covers the span that
    follows, as Yahoo's and Kenneth French's do: a price that is taken on the 1st looks the same.
    """

    name: str
    unit: str
    length: int
    dated_by: Literal["start", "end"] | None

    def last_days(self, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The day on which each row's span ends, if a row that is dated by a start begins there."""
        if self.dated_by is None:
            return days
        ahead = self.length - 1 if self.dated_by == "start" else 0
        return (days.to_period(self.unit) + ahead).end_time.normalize().as_unit("us")


def row_span(days: pd.DatetimeIndex) -> RowSpan | None:
    """None for daily, intraday and irregular rows."""
    periods = usual_periods(days) if len(days) >= _FEWEST_ROWS else None
    if periods not in _SPANS:
        return None
    name, unit, length = _SPANS[int(periods)]
    days = days[:-1]  # vendors add a row for the latest price
    if unit == "W":
        first, last = days.day_of_week == 0, days.day_of_week >= FRIDAY
    else:
        first, last = days.day <= _LONG_WEEKEND, days.days_in_month - days.day < _LONG_WEEKEND
    if np.mean(first) >= _MOST:
        return RowSpan(name, unit, length, "start")
    return RowSpan(name, unit, length, "end" if np.mean(last) >= _MOST else None)


def dated_by_ends(returns: pd.DataFrame) -> pd.DataFrame:
    """Rows that each cover the span that starts on their date, dated by its last day."""
    days = trading_days(returns.index)
    span = row_span(days)
    if span is None or span.dated_by != "start":
        raise InputError(
            keyword("dated_by_start", True) + " is for rows that are dated on Mondays or at the "
            "start of a month, and these are not; drop it"
        )
    return returns.set_axis(span.last_days(days))


def comparable(
    ours: pd.Index, theirs: pd.Index, name: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Both without zones. Daily rows meet by trading day, and intraday rows by instant."""
    ours = pd.DatetimeIndex(ours).as_unit("us")
    theirs = pd.DatetimeIndex(theirs).as_unit("us")
    both_zoned = ours.tz is not None and theirs.tz is not None
    if is_daily(ours):
        days = trading_days(ours)
        # Stamps at the very same instants are the same days, whichever zone each is held in.
        if both_zoned and 2 * theirs.isin(ours).sum() > min(len(ours), len(theirs)):
            shift = days[0] - ours[0].tz_localize(None).normalize()
            return days, theirs.tz_convert(ours.tz).tz_localize(None).normalize() + shift
        return days, trading_days(theirs)
    if both_zoned:
        return ours.tz_convert(None), theirs.tz_convert(None)
    if ours.tz != theirs.tz and not is_daily(theirs):
        raise InputError(
            f"returns and {name} are intraday, and only one has a time zone: write both with UTC "
            "offsets or both without, or make the returns daily with " + FREQUENCY
        )
    return ours.tz_localize(None), theirs.tz_localize(None)
