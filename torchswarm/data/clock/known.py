"""Which of some dated values each row of a market knows, and doubts about how they are dated.

A value is known from its date, or from its time of day if it has one. One that is labelled by a
period is known when that period ends.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchswarm.data.calendar import DAY
from torchswarm.data.clock.spans import BY_PERIOD, RowSpan, comparable, row_span
from torchswarm.data.messages import when
from torchswarm.errors import InputError, warn

Positions = np.ndarray | slice  # of the rows on which decisions fall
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

    def warn_if_late(self, values: np.ndarray, positions: Positions) -> None:
        """Where the decisions at `positions` just miss `values` [R, N] that seem meant for them."""
        if not self._is_dated or len(self.stamps) < _FEWEST_VALUES:
            return
        days, stamp_days = self._days
        meant = self._dated_just_after()
        if (at := self._first_miss(meant, values, positions)) is not None:
            remedy = "If they were known in time, date them as the returns are dated"
            if self._span and self._span.dated_by == "start":
                remedy += f". If each row covers the {self._span.name} that it starts, "
                remedy += BY_PERIOD + " says so"
            warn(
                self.subject + " has values that are dated just after the row that they seem "
                f"meant for: that of {when(stamp_days[meant[at]])} does not reach the row of "
                f"{when(days[at])}, which takes an older one. " + remedy
            )
        elif self._has_times:
            meant = self._stamped_by_the_close()
            if (at := self._first_miss(meant, values, positions)) is not None:
                warn(
                    self.subject + " has times of day, and its value of "
                    f"{self.stamps[meant[at]]} is later than the row of {self.rows[at]}, which "
                    "takes an older one. If the values were known by the close, drop their times"
                )

    def warn_if_early(self, positions: Positions) -> None:
        """Where the decisions at `positions` may take values that sum up a span not yet over."""
        if not self._is_dated:
            return
        if self._shares_periods and self._span and self._span.dated_by == "start":
            warn(
                self.subject + f" is labelled by {self.period}, and each row of the returns is "
                f"taken to cover the {self.period} that starts on its date; "
                + BY_PERIOD
                + " confirms that. If the rows end on their dates instead, decisions see values "
                f"a {self.period} early, so date the values by the days on which they were known"
            )
        elif self._stamp_span and self._inside_a_values_span()[positions].any():
            name = self._stamp_span.name
            warn(
                self.subject + f" is dated at the start of each {name}, and is used from that "
                f"day. If a value sums up the {name} that follows, as many vendors date it, it "
                "is used before it was known; date it by the last day"
            )
        elif self._inside_a_values_day()[positions].any():
            warn(
                self.subject + " is dated by day and the returns are intraday, so each value "
                "is used from the midnight before. If it comes from that day's close, it is "
                "used before it was known; give the values their times of day"
            )

    def _dated_just_after(self) -> np.ndarray:
        """[T]: the last value within the span that each row may stand for, if it is much newer."""
        # Between daily rows, only the habit of dating by calendar ends points to the row before.
        if self._span is None and getattr(self._stamp_span, "dated_by", None) != "end":
            return self.latest
        stamp_days = self._days[1]
        meant = stamp_days.searchsorted(self._last_days, "right") - 1
        is_newer = (stamp_days[meant] - stamp_days[self.latest] >= _STALE) | (self.latest < 0)
        return np.where(is_newer, meant, self.latest)

    def _stamped_by_the_close(self) -> np.ndarray:
        """[T]: the last value of each row's own day, unless it came in the evening."""
        days, stamp_days = self._days
        same_day = stamp_days.searchsorted(days, "right") - 1
        return np.where(pd.DatetimeIndex(self.stamps).hour[same_day] < _EVENING, same_day, -1)

    def _inside_a_values_span(self) -> np.ndarray:
        """[T]: the rows that end before the week or month does whose start dates their value."""
        span = self._stamp_span
        if span is None or span.dated_by != "start":
            return np.zeros(len(self.rows), bool)
        return (self.latest >= 0) & (self._last_days < span.last_days(self._days[1])[self.latest])

    def _inside_a_values_day(self) -> np.ndarray:
        """[T]: the intraday rows, other than a day's last, whose value is dated by that day."""
        if self.by_day or self._has_times or self._days[0].is_normalized:
            return np.zeros(len(self.rows), bool)
        days = pd.DatetimeIndex(self.rows).tz_localize(None).normalize()
        own_day = pd.DatetimeIndex(self.stamps).tz_localize(None)[self.latest] == days
        return own_day & days.duplicated("last")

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

    @cached_property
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
        self, meant: np.ndarray, values: np.ndarray, positions: Positions
    ) -> int | None:
        """A row whose `meant` [T] value is unknown and matters, if that is so for any decision.

        It is the market's first such row, so that all the schedules of a grid give one warning.
        """
        missed = meant > self.latest
        wanted, taken = values[meant[missed]], values[self.latest[missed]]
        differs = ((wanted != taken) & ~np.isnan(wanted)).any(1)
        missed[missed] = differs | (self.latest[missed] < 0)
        decided = np.arange(len(missed))[positions]
        if not missed[decided].any():
            return None
        return int(decided[0] if len(decided) == 1 else missed.argmax())
