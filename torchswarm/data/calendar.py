"""Which day a stamp stands for, and tables whose rows are not one to a period."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.data.messages import when
from torchswarm.errors import InputError, keyword, parameter, warn
from torchswarm.text import some

FREQUENCIES = {"daily": "D", "weekly": "W", "monthly": "M", "quarterly": "Q"}
SATURDAY = 5
SUNDAY = 6
FRIDAY = 4
DAY = pd.Timedelta(days=1)
_FEWEST_PERIODS = 3

# Joins the rows of a table or a series that share a key. A period with no value gives NaN.
Combine = Callable[[Any, Any], Any]


def last_of(prices: Any, keys: Any) -> Any:
    return prices.groupby(keys).last()


def compounded(returns: Any, keys: Any) -> Any:
    groups = returns.groupby(keys)
    product = (1 + returns).groupby(keys).prod(min_count=1) - 1
    return product.where(groups.count() > 1, groups.last())  # adding 1 would disturb a lone return


def trading_days(dates: pd.Index) -> pd.DatetimeIndex:
    """The day that each stamp stands for, without a zone."""
    dates = pd.DatetimeIndex(dates).as_unit("us")
    days = dates.tz_localize(None).normalize()
    return days + DAY if _are_midnights_further_east(dates) else days


def is_daily(dates: pd.Index) -> bool:
    """Whether there is at most one row a day."""
    return trading_days(dates).is_unique


def on_frequency(table: pd.DataFrame, frequency: str, combine: Combine, what: str) -> pd.DataFrame:
    """One row for each calendar period, dated by the last row in it."""
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(
            keyword("frequency", frequency) + f" needs dates: index the {what} by date"
        )
    periods = _period_numbers(table.index, FREQUENCIES[frequency])
    steps = np.diff(np.unique(periods))
    if len(steps) and np.median(steps) > (4 if frequency == "daily" else 1):
        remedy = "leave " + parameter("frequency") + " out"
        raise InputError(f"the {what} are coarser than {frequency}: " + remedy)
    return _joined(table, periods, combine)


def check_frequency(frequency: Any) -> None:
    if frequency is not None and not (isinstance(frequency, str) and frequency in FREQUENCIES):
        remedy = f"leave it out, or use one of {some(FREQUENCIES)}"
        raise InputError(parameter("frequency") + f" is {frequency!r}: {remedy}")


def one_row_a_period(table: pd.DataFrame, combine: Combine, what: str) -> pd.DataFrame:
    """Join the rows in which assets name one day, week, month or quarter by different stamps."""
    if not isinstance(table.index, pd.DatetimeIndex):
        return table
    table = _one_row_a_day(table, combine, what)
    present = table.notna().to_numpy()
    if present.all():
        return table
    for unit, name in (("Q", "quarter"), ("M", "month"), ("W", "week")):
        periods = _period_numbers(table.index, unit)
        # The last period is left out of the test, as vendors add a row for its latest price.
        earlier = periods < periods[-1]
        counts = _values_by_period(present[earlier], periods[earlier])
        if _FEWEST_PERIODS <= len(counts) < earlier.sum() and counts.max() == 1:
            second = int(np.argmax(np.diff(periods) == 0)) + 1
            warn(
                f"{what}: assets date the same {name} differently, as "
                f"{when(table.index[second - 1])} "
                f"and {when(table.index[second])}; such rows are joined, to give one a {name}"
            )
            return _joined(table, periods, combine)
    return table


def has_weekends_in_part(dates: pd.Index) -> bool:
    """Whether some months have six or seven rows a week, and others never more than five."""
    if not isinstance(dates, pd.DatetimeIndex) or not is_daily(dates):
        return False
    _, rows = np.unique(_period_numbers(dates, "W"), return_counts=True)
    weeks = min(13, len(rows) // 3)
    extra = np.convolve((rows - 5).clip(min=0), np.ones(max(weeks, 1)), "valid")
    # An exchange's few special Saturday sessions are fewer than six in a quarter.
    return bool(extra.max() >= 6 and extra.min() == 0 and np.quantile(rows, 0.1) > 1)


def without_weekends(returns: pd.DataFrame) -> pd.DataFrame:
    """Each Saturday's and Sunday's return compounded into the next weekday's."""
    days = trading_days(returns.index).to_numpy().astype("datetime64[D]")
    return _joined(returns, np.busday_offset(days, 0, roll="forward").astype(int), compounded)


def _are_midnights_further_east(dates: pd.DatetimeIndex) -> bool:
    """Whether these are bars of another zone: Berlin's Monday starts on Sunday evening in UTC."""
    if len(dates) < 5:
        return False
    local = dates.tz_localize(None)
    earliest = 18 if dates.tz is None else 11  # a naive afternoon is more likely a close
    if not ((local.hour >= earliest) & (local.minute % 15 == 0) & (local.second == 0)).all():
        return False
    if dates.tz is not None and (local - dates.tz_convert(None)).min() >= pd.Timedelta(hours=2):
        return False  # exchanges there do trade on Sundays
    by_weekday = np.bincount(local.day_of_week, minlength=7)
    from_sunday = by_weekday[SUNDAY] > 2 * (by_weekday[FRIDAY] + by_weekday[SATURDAY])
    on_month_ends = local.is_month_end.all() and by_weekday[SATURDAY:].any()
    # Weeks that are dated Friday are far more common than those that close on a Thursday.
    before_fridays = str(dates.tz) == "UTC" and by_weekday[FRIDAY - 1] > 0.8 * len(dates)
    return bool(from_sunday or on_month_ends or before_fridays)


def _one_row_a_day(table: pd.DataFrame, combine: Combine, what: str) -> pd.DataFrame:
    dates = pd.DatetimeIndex(table.index)
    days = dates.tz_localize(None).normalize()
    if days.is_unique:
        return table
    counts = _values_by_period(table.notna().to_numpy(), days.to_numpy())
    crowded = (counts > 1).sum(0)
    if len(counts) < _FEWEST_PERIODS or (crowded > np.maximum((counts > 0).sum(0) / 10, 1)).any():
        return table  # intraday rows
    warn(
        f"{what}: some days have two stamps, first {when(days[days.duplicated()][0])}; they are "
        "joined, to give one row a day"
    )
    own = [series.dropna() for _, series in table.items()]
    by_day = [combine(series, trading_days(series.index)) for series in own]
    joined = pd.concat(by_day, axis=1, sort=True).set_axis(table.columns, axis=1)
    index = pd.DatetimeIndex(joined.index, name=dates.name)
    summer = np.ones(len(index), bool)
    return joined.set_axis(index.tz_localize(dates.tz, summer, nonexistent="shift_forward"))


def _period_numbers(dates: pd.Index, unit: str) -> np.ndarray:
    return trading_days(dates).to_period(unit).astype("int64").to_numpy()


def _values_by_period(present: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """[periods, N], from the marks `present` [T, N] on rows in ascending `periods` [T]."""
    firsts = np.unique(periods, return_index=True)[1]
    return np.add.reduceat(present, firsts, dtype=np.int32) if len(firsts) else present


def _joined(table: pd.DataFrame, keys: np.ndarray, combine: Combine) -> pd.DataFrame:
    last = np.r_[np.diff(keys) != 0, True]
    return combine(table, keys).set_axis(table.index[last])
