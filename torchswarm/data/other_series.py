"""Putting a rate or a benchmark on a market's dates."""

import numpy as np
import pandas as pd

from torchswarm.data.calendar import is_daily, trading_days
from torchswarm.data.clock import days_between, usual_periods
from torchswarm.data.messages import FREQUENCY, when
from torchswarm.errors import InputError, keyword, warn

_CALENDAR_PERIODS = {52: "W", 12: "M", 4: "Q", 1: "Y"}
_CLEARLY = 0.2  # a margin in correlation


def rate_on(dates: pd.DatetimeIndex, rate: pd.Series) -> np.ndarray:
    """The last rate published on or before each date."""
    published = pd.DatetimeIndex(rate.index)
    ours, theirs = comparable(dates, published, "risk_free")
    latest = theirs.searchsorted(ours, side="right") - 1
    if latest[0] < 0:
        start = when(published[0])
        later = keyword("start", start, written=f"returns.loc['{start}':]")
        raise InputError(
            f"risk_free starts on {start}, after the first return on {when(dates[0])}, and is "
            "never filled backwards: give earlier rates, or use " + later
        )
    patience = max(10.0, 2 * float(np.median(days_between(theirs)))) if len(theirs) > 1 else 10.0
    age = np.asarray((ours - theirs[latest]).days)
    if age.max() > patience:
        oldest = int(age.argmax())
        warn(
            f"risk_free has no value after {when(published[latest[oldest]])} up to "
            f"{when(dates[oldest])}: {rate.iloc[latest[oldest]]:.3%} is carried forward"
        )
    return rate.to_numpy()[latest]


def compound_on(dates: pd.DatetimeIndex, returns: pd.Series, kind: str = "benchmark") -> np.ndarray:
    """Compound a series' returns into the periods that end on `dates`; NaN outside its span."""
    name = f"{kind} {returns.name}"
    known = returns.dropna()
    ours, theirs = comparable(dates, known.index, name)
    our_periods = usual_periods(ours)
    their_periods = usual_periods(theirs)
    if our_periods and their_periods and their_periods < our_periods / 1.5:
        raise InputError(
            f"{name} has {their_periods:g} periods a year and returns has {our_periods:g}: "
            f"give a finer {kind}, or make both with " + FREQUENCY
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


def benchmark_on(returns: pd.DataFrame, benchmark: pd.Series) -> np.ndarray:
    """`compound_on` the market's dates, or on the month ends that its 1sts may stand for."""
    dates = pd.DatetimeIndex(returns.index)
    days = trading_days(dates)
    as_dated = compound_on(dates, benchmark)
    finer = (usual_periods(pd.DatetimeIndex(benchmark.index)) or 0) > 12
    if not (finer and usual_periods(days) == 12 and (days.day[:-1] == 1).all()):
        return as_dated
    # Yahoo and Kenneth French date a whole month on its 1st. A price taken on the 1st looks the
    # same, so the reading under which the benchmark moves with the assets is taken.
    month_ends = days + pd.offsets.MonthEnd(0)
    if not month_ends.is_unique:
        month_ends = month_ends[:-1].append(
            days[-1:] + pd.offsets.MonthEnd(0) + pd.Timedelta(days=1)
        )
    by_month = compound_on(month_ends, benchmark)
    both = pd.DataFrame({"dated": as_dated, "month": by_month}, dates)
    with np.errstate(all="ignore"):
        fit = both.assign(assets=returns.mean(axis=1)).corr(min_periods=12)["assets"].abs()
    if not fit["month"] > fit["dated"] + _CLEARLY:
        return as_dated
    warn(
        f"the returns dated on the 1st move with benchmark {benchmark.name} over the month that "
        "follows, so each is taken to stand for that whole month"
    )
    return by_month


def _opening(dates: pd.DatetimeIndex, periods: float | None) -> pd.Timestamp:
    """When the first period began, which the dates of returns do not say."""
    first = dates[0]
    if periods in (12, 4, 1):
        period = first.to_period(_CALENDAR_PERIODS[int(periods)])
        if (period.end_time - first).days < 10:
            return period.start_time - pd.Timedelta(days=1)
        return first - pd.DateOffset(months=12 // int(periods))
    return first - pd.Timedelta(days=np.median(days_between(dates)) if len(dates) > 1 else 1)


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
