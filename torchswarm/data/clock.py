"""How many periods make a year, and how other series are put on a market's dates."""

import numpy as np
import pandas as pd

from torchswarm.data.frames import require_same_clock
from torchswarm.data.messages import FREQUENCY, when
from torchswarm.errors import InputError, warn

# Periods a year: the least and the most days from one date to the next.
_SPACINGS = {52: (5, 9), 26: (12, 17), 12: (26, 35), 4: (85, 97), 2: (175, 190), 1: (355, 375)}
_CALENDAR_PERIODS = {52: "W", 12: "M", 4: "Q", 1: "Y"}
_DAYS_A_YEAR = {6: 302.0, 7: 365.0}  # by days open in a week; exchanges have 252


def infer_periods(dates: pd.DatetimeIndex) -> float | None:
    """Periods a year from the usual spacing, or None for intraday and irregular dates."""
    if len(dates) < 2:
        return None
    steps = _steps(dates)
    usual = np.quantile(steps, 0.5, method="lower")
    only_a_weekend = len(steps) == 1 and 1 < usual <= 4
    if 0.75 <= usual <= 1.25 or only_a_weekend:
        rows = np.bincount(dates.day_of_week)
        open_days = int((rows >= rows.max() / 2).sum())
        return _DAYS_A_YEAR.get(open_days, 252.0)
    return next((float(n) for n, (low, high) in _SPACINGS.items() if low <= usual <= high), None)


def rate_on(dates: pd.DatetimeIndex, rate: pd.Series) -> np.ndarray:
    """The last rate published on or before each date."""
    published = pd.DatetimeIndex(rate.index)
    require_same_clock(dates, published, ("returns", "risk_free"))
    ours, theirs = _comparable(dates, published)
    latest = theirs.searchsorted(ours, side="right") - 1
    if latest[0] < 0:
        start = when(published[0])
        raise InputError(
            f"risk_free starts on {start}, after the first return on {when(dates[0])}, and is "
            f"never filled backwards: give earlier rates, or use returns.loc['{start}':]"
        )
    patience = max(10.0, 2 * float(np.median(_steps(theirs)))) if len(theirs) > 1 else 10.0
    age = np.asarray((ours - theirs[latest]).days)
    if age.max() > patience:
        oldest = int(age.argmax())
        warn(
            f"risk_free has no value after {when(published[latest[oldest]])} up to "
            f"{when(dates[oldest])}: {rate.iloc[latest[oldest]]:.3%} is carried forward"
        )
    return rate.to_numpy()[latest]


def compound_on(dates: pd.DatetimeIndex, returns: pd.Series) -> np.ndarray:
    """Compound a benchmark's returns into the periods that end on `dates`; NaN outside its span."""
    name = f"benchmark {returns.name}"
    require_same_clock(dates, returns.index, ("returns", name))
    known = returns.dropna()
    ours, theirs = _comparable(dates, pd.DatetimeIndex(known.index))
    our_periods = infer_periods(ours)
    their_periods = infer_periods(theirs)
    if our_periods and their_periods and their_periods < our_periods / 1.5:
        raise InputError(
            f"{name} has {their_periods:g} periods a year and returns has {our_periods:g}: "
            "give a finer benchmark, or make both with " + FREQUENCY
        )
    if our_periods == their_periods and (unit := _CALENDAR_PERIODS.get(int(our_periods or 0))):
        # One month's bar may be dated its 1st, its last trading day or its last day.
        ours, theirs = (index.to_period(unit).to_timestamp() for index in (ours, theirs))
    starts = ours[:-1].insert(0, _opening(ours, our_periods))
    row = ours.searchsorted(theirs)
    inside = (row < len(ours)) & (theirs > starts[0])
    compounded = np.zeros(len(ours))  # not log1p and expm1, which would disturb a lone return
    for position, value in zip(row[inside], known.to_numpy()[inside], strict=True):
        compounded[position] += value + value * compounded[position]
    # A pause of up to two weeks is a holiday. In a longer one the benchmark is unknown.
    latest = theirs[np.maximum(theirs.searchsorted(ours, side="right") - 1, 0)]
    covered = (ours >= theirs[0]) & (ours <= theirs[-1]) & ((ours - latest).days <= 14)
    covered[row[inside]] = True
    if their_periods and our_periods and their_periods > 1.5 * our_periods:
        # Half a month of a finer benchmark is not the month's return.
        slack = pd.Timedelta(days=4 + 365 / their_periods)
        covered &= (starts >= theirs[0] - slack) & (ours <= theirs[-1] + slack)
    if not covered.any():
        raise InputError(
            f"{name} runs from {when(known.index[0])} to {when(known.index[-1])} and shares no "
            f"period with the returns, which start on {when(dates[0])}: give one that overlaps"
        )
    return np.where(covered, compounded, np.nan)


def _opening(dates: pd.DatetimeIndex, periods: float | None) -> pd.Timestamp:
    """When the first period began, which the dates of returns do not say."""
    first = dates[0]
    if periods in (12, 4, 1):
        period = first.to_period(_CALENDAR_PERIODS[int(periods)])
        if (period.end_time - first).days < 10:
            return period.start_time - pd.Timedelta(days=1)
        return first - pd.DateOffset(months=12 // int(periods))
    return first - pd.Timedelta(days=np.median(_steps(dates)) if len(dates) > 1 else 1)


def _steps(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))


def _comparable(
    ours: pd.DatetimeIndex, theirs: pd.DatetimeIndex
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Daily rows meet by local date, whatever their zones; intraday rows meet by instant."""
    ours = ours.as_unit("us")
    theirs = theirs.as_unit("us")
    days = ours.tz_localize(None).normalize()
    if days.is_unique:
        return days, theirs.tz_localize(None).normalize()
    return (ours, theirs) if ours.tz is None else (ours.tz_convert(None), theirs.tz_convert(None))
