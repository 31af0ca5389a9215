"""How many periods make a year."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.data.calendar import has_weekends_in_part
from torchswarm.data.messages import FREQUENCY, when
from torchswarm.errors import InputError, keyword, parameter, warn

DAYS_A_YEAR = 365.25
DAILY = 200  # periods a year, or more
# Periods a year: the least and the most days from one date to the next.
_SPACINGS = {52: (5, 9), 26: (12, 17), 12: (26, 35), 4: (85, 97), 2: (175, 190), 1: (355, 375)}
_BY_OPEN_DAYS = {6: 302.0, 7: 365.0}  # in a week; exchanges have 252
_HOLIDAYS = 0.1  # the share by which a calendar's rows may differ from the usual count
_CONTRADICTION = 0.15  # likewise for a count that was given
_OTHER_SPACING = 2.5  # times longer or shorter than a period
_LONG_WEEKEND = 4  # days
_CLOSURE = 15  # days; a longer pause is a hole in the table, and not a long period
_A_RUN = 4  # steps in a row
PERIODS = parameter("periods_per_year", written="Market(returns, periods_per_year=...)")


def usual_periods(dates: pd.DatetimeIndex) -> float | None:
    """Periods a year from the usual spacing, or None for intraday and irregular dates."""
    if len(dates) < 2:
        return None
    steps = days_between(dates)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    only_a_weekend = len(steps) == 1 and 1 < usual <= _LONG_WEEKEND
    if 0.75 <= usual <= 1.25 or only_a_weekend:
        rows = np.bincount(dates.day_of_week)
        open_days = int((rows >= rows.max() / 2).sum())
        return _BY_OPEN_DAYS.get(open_days, 252.0)
    return next((float(n) for n, (low, high) in _SPACINGS.items() if low <= usual <= high), None)


def periods_per_year(index: pd.Index, given: Any) -> float:
    """The count that is `given`, or else the one that the dates show. Either is checked."""
    if given is None:
        return _inferred(index)
    if not isinstance(given, Real) or isinstance(given, bool) or not 0 < float(given) < np.inf:
        remedy = "give a positive number such as 252"
        raise InputError(parameter("periods_per_year") + f" is {given!r}: {remedy}")
    periods = float(given)
    if isinstance(index, pd.DatetimeIndex) and (usual := usual_periods(index)):
        used = keyword("periods_per_year", f"{periods:g}", written=f"periods_per_year={periods:g}")
        counted = _counted(index, usual)
        if has_weekends_in_part(index):
            warn(used + " is used for all dates, though only some of them include weekends")
        elif fault := _mixed_spacing(index, usual):
            warn(used + f" is used for all dates, though {fault}")
        elif abs(periods / counted - 1) >= _CONTRADICTION:
            warn(used + f" is used, but the dates suggest {counted:g}")
    return periods


def days_between(dates: pd.DatetimeIndex) -> np.ndarray:
    instants = dates if dates.tz is None else dates.tz_convert(None)
    return np.diff(instants.to_numpy()) / np.timedelta64(1, "D")


def _inferred(index: pd.Index) -> float:
    examples = ", such as 252 for trading days or 12 for months"
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError("returns has no dates: index it by date, or pass " + PERIODS + examples)
    usual = usual_periods(index)
    fault = "its dates are too few, uneven or close to tell the period"
    if usual is None or (fault := _mixed_spacing(index, usual)):
        raise InputError(
            f"returns has no one period, as {fault}: choose one with "
            + FREQUENCY
            + ", or pass "
            + PERIODS
            + examples,
            parameter="periods_per_year",
        )
    counted = _counted(index, usual)
    if counted != usual:
        warn(
            f"the dates have {counted:g} periods a year and not the usual {usual:g}, so annual "
            f"figures use {counted:g}; " + PERIODS + " sets another count"
        )
    return counted


def _counted(dates: pd.DatetimeIndex, usual: float) -> float:
    """The rows that a year of these dates really has, if that is far from the `usual` count."""
    steps = days_between(dates)
    steps = steps[steps <= max(_OTHER_SPACING * DAYS_A_YEAR / usual, _CLOSURE)]
    if steps.sum() < DAYS_A_YEAR or len(steps) < 12:
        return usual
    counted = DAYS_A_YEAR / steps.mean()
    return usual if abs(counted / usual - 1) <= _HOLIDAYS else float(f"{counted:.3g}")


def _mixed_spacing(dates: pd.DatetimeIndex, usual: float) -> str:
    """How the dates depart from one spacing throughout, or nothing."""
    period = DAYS_A_YEAR / usual
    steps = days_between(dates)[:-1]  # the last period may be unfinished
    close = steps < period / _OTHER_SPACING
    if close.sum() > max(1, len(steps) / 20) or _first_run(close) is not None:
        at = int(close.argmax())
        return (
            f"some periods have several rows, such as {when(dates[at])} and {when(dates[at + 1])}"
        )
    if (far := _first_run(steps > max(_OTHER_SPACING * period, _LONG_WEEKEND))) is not None:
        return f"the rows from {when(dates[far])} are {steps[far]:.0f} days apart and others less"
    return ""


def _first_run(marks: np.ndarray) -> int | None:
    totals = np.r_[0, marks.cumsum()]
    found = np.flatnonzero(totals[_A_RUN:] - totals[:-_A_RUN] == _A_RUN)
    return int(found[0]) if len(found) else None
