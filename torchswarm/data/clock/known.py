"""Which of some dated values each row of a market knows, and doubts about how they are dated.

A value is known from its date, or from its time of day if it has one. One that is labelled by a
period is known when that period ends.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchswarm.data.calendar import is_daily
from torchswarm.data.clock.spans import DAY, RowSpan, comparable, row_span
from torchswarm.data.messages import when
from torchswarm.errors import InputError, python_only, warn

_STALE = pd.Timedelta(days=4)  # a value that is fresher by less than this is not missed
_EVENING = 18  # o'clock; a later stamp is plainly after the close
_FEWEST_VALUES = 3  # that show a habit of dating


@dataclass(frozen=True, eq=False)
class Timeline:
    """A market's T `rows` beside the ascending `stamps` of R rows of values.

    Attributes:
        subject: what the values are, for messages.
        period: what the values were labelled by, such as "month". Their stamps are its last days.
        by_day: whether times of day are those of daily bars, which belong to their day.
    """

    rows: pd.Index
    stamps: pd.Index
    subject: str
    period: str | None = None
    by_day: bool = False

    @cached_property
    def latest(self) -> np.ndarray:
        """[T]: the last value that each row knows, or -1."""
        if not self._is_dated:
            return self._by_number()
        days, stamp_days = self._days
        known_by = self._last_days if self._shares_periods else days
        latest = stamp_days.searchsorted(known_by, "right") - 1
        return np.minimum(latest, self._by_instant()) if self._has_times else latest

    def warn_if_late(self, values: np.ndarray, positions: np.ndarray | slice) -> None:
        """Where the decisions at `positions` just miss `values` [R, N] that seem meant for them."""
        if not self._is_dated or len(self.stamps) < _FEWEST_VALUES:
            return
        days, stamp_days = self._days
        meant = stamp_days.searchsorted(self._last_days, "right") - 1
        fresher = (stamp_days[meant] - stamp_days[self.latest] >= _STALE) | (self.latest < 0)
        # Between daily rows, only the habit of dating by calendar ends points to the row before.
        if self._span is None and getattr(self._stamp_span, "dated_by", None) != "end":
            fresher[:] = False
        if (at := self._first_miss(np.where(fresher, meant, -1), values, positions)) is not None:
            remedy = "date the values as the returns are dated"
            if self._span is not None:
                remedy += python_only(f", or label both by {self._span.name} with to_period")
            warn(
                self.subject + f" has values that are dated just after the row that they seem "
                f"meant for: that of {when(stamp_days[meant[at]])} does not reach the row of "
                f"{when(days[at])}, which takes an older one. If they were known in time, " + remedy
            )
        elif self._has_times:
            same_day = stamp_days.searchsorted(days, "right") - 1
            by_the_close = pd.DatetimeIndex(self.stamps).hour[same_day] < _EVENING
            meant = np.where(by_the_close, same_day, -1)
            if (at := self._first_miss(meant, values, positions)) is not None:
                warn(
                    self.subject + f" has times of day, and its value of "
                    f"{self.stamps[meant[at]]} is later than the row of {self.rows[at]}, which "
                    "takes an older one. If the values were known by the close, drop their times"
                )

    def warn_if_early(self, positions: np.ndarray | slice) -> None:
        """Where the decisions at `positions` may take values that sum up a span not yet over."""
        if not self._is_dated or not (known := self.latest[positions] >= 0).any():
            return
        stamp_days = self._days[1]
        taken = self.latest[positions][known]
        span = self._stamp_span
        if self._shares_periods and self._span and self._span.dated_by == "start":
            warn(
                self.subject + f" is labelled by {self.period}, and each row of the returns is "
                f"taken to cover the {self.period} that starts on its date. If the rows end on "
                f"their dates instead, decisions see values a {self.period} early; date the "
                "values by the days on which they were known"
            )
        elif span and span.unit == "M" and (stamp_days[:-1].day == 1).all():
            if (self._last_days[positions][known] < span.last_days(stamp_days)[taken]).any():
                warn(
                    self.subject + f" is dated on the 1st of each {span.name}, and is used from "
                    f"that day. If a value sums up the {span.name} that follows, as many "
                    "vendors date it, it is used before it was known; date it by the last day"
                )
        elif not (self.by_day or self._has_times or is_daily(self.rows)):
            local = pd.DatetimeIndex(self.rows).tz_localize(None).normalize()
            own_day = pd.DatetimeIndex(self.stamps).tz_localize(None)[self.latest] == local
            if (own_day & local.duplicated("last"))[positions].any():
                warn(
                    self.subject + " is dated by day and the returns are intraday, so each value "
                    "is used from the midnight before. If it comes from that day's close, it is "
                    "used before it was known; give the values their times of day"
                )

    @property
    def _is_dated(self) -> bool:
        return all(isinstance(each, pd.DatetimeIndex) for each in (self.rows, self.stamps))

    @cached_property
    def _days(self) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
        ours, theirs = pd.DatetimeIndex(self.rows), pd.DatetimeIndex(self.stamps)
        if not (ours.tz or theirs.tz) and ours.is_normalized and theirs.is_normalized:
            return ours.as_unit("us"), theirs.as_unit("us")  # the usual case, made fast
        return comparable(ours, theirs, self.subject)

    @cached_property
    def _span(self) -> RowSpan | None:
        return row_span(self._days[0])

    @cached_property
    def _stamp_span(self) -> RowSpan | None:
        return row_span(self._days[1])

    @cached_property
    def _last_days(self) -> pd.DatetimeIndex:
        """[T]: the last day that each row may stand for. A Friday's is the Sunday after it."""
        days = self._days[0]
        if self._span is not None:
            return self._span.last_days(days)
        if not days.is_normalized:
            return days
        return days[1:].append(days[-1:] + pd.offsets.BDay()).as_unit("us") - DAY

    @property
    def _shares_periods(self) -> bool:
        """Whether rows and values are both months, say, so that March's row knows March's value."""
        return self.period is not None and getattr(self._span, "name", None) == self.period

    @property
    def _has_times(self) -> bool:
        return not (self.by_day or pd.DatetimeIndex(self.stamps).is_normalized)

    def _by_instant(self) -> np.ndarray:
        ours, theirs = pd.DatetimeIndex(self.rows), pd.DatetimeIndex(self.stamps)
        zone = "tz_convert" if ours.tz and theirs.tz else "tz_localize"
        decided, stamped = (getattr(each, zone)(None).as_unit("us") for each in (ours, theirs))
        return stamped.searchsorted(decided, "right") - 1

    def _by_number(self) -> np.ndarray:
        both = (self.rows, self.stamps)
        if not all(each.dtype.kind in "iuf" and each.is_monotonic_increasing for each in both):
            raise InputError(
                self.subject + " cannot be lined up with the returns: index both by date, or "
                "number the rows of both in order, or give one value for each asset"
            )
        return self.stamps.searchsorted(self.rows, "right") - 1

    def _first_miss(
        self, meant: np.ndarray, values: np.ndarray, positions: np.ndarray | slice
    ) -> int | None:
        """The first row whose `meant` [T] value is unknown and matters, if a decision's is too."""
        missed = meant > self.latest
        wanted, taken = values[meant[missed]], values[self.latest[missed]]
        differs = ((wanted != taken) & ~np.isnan(wanted)).any(1)
        missed[missed] = differs | (self.latest[missed] < 0)
        return int(missed.argmax()) if missed[positions].any() else None
