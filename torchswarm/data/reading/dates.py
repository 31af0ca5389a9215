"""Dates as they are written. One order of day and month must fit a whole column."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchswarm.data.calendar import SUNDAY, trading_days
from torchswarm.data.messages import quoted
from torchswarm.data.words import fold, month_number
from torchswarm.errors import InputError, keyword

_TIME = re.compile(
    r"(?:(?<=\d)t|[\s,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?"
    r"\s*(z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?$"
)
_FILLERS = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(?<=\d)(st|nd|rd|th|er)\b"
    r"|\b(de|of|\u0433|r)\b|[年月日년월일]|(?<=^\d{4})m(?=\d)"
)
_BARE = re.compile(r"\d+(\.\d+)?(e\+\d+)?")
_QUARTER = re.compile(r"(?P<year>\d{4})[ /-]?q([1-4])|q([1-4])[ /-]?(?P<last>\d{4})")
_ISO_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_WEEK = re.compile(r"(\d{4})-(\d\d)-(\d\d)/(\d{4})-(\d\d)-(\d\d)")  # as pandas writes one
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_SERIAL_ZERO = datetime(1899, 12, 30)
_UNIX_ZERO = datetime(1970, 1, 1)
_YEARS = range(1800, 2200)
_WHOLE = re.compile(r"-?\d{1,13}")
_MOST_SECONDS = 5e9  # since 1970; a larger number counts milliseconds
_DAY_MS = 86_400_000


class _Written(NamedTuple):
    days: dict[str, datetime]  # by order: "dmy", "mdy", "ymd", "my", or "" if it needs none
    offset: int | None = None  # minutes east of UTC
    period: str | None = None  # what it names if that is not a day, as a pandas frequency


def is_date(text: str, *, bare: bool = False) -> bool:
    """Whether text can be a date. With `bare`, plain numbers such as serials count too."""
    text = text.strip()
    if not bare and _BARE.fullmatch(text) and not (len(text) == 8 and text.isdigit()):
        return False
    return bool(_read(text).days)


def are_year_months(texts: Sequence[str]) -> bool:
    """Whether these are consecutive months, written like 192607. Prices are never so regular."""
    texts = [text.strip() for text in texts]
    if len(texts) < 2 or not all(
        len(text) == 6 and text.isdigit() and is_date(text, bare=True) for text in texts
    ):
        return False
    months = [12 * int(text[:4]) + int(text[4:]) for text in texts]
    return set(np.diff(months)) in ({1}, {-1})


def unix_times(texts: Sequence[str]) -> pd.DatetimeIndex | None:
    """A column of Unix times in whole minutes, or None if it is not one.

    Before 1973 they are negative, or small enough to pass one by one for serials or YYYYMMDD.
    """
    texts = [text.strip() for text in texts]
    if len(set(texts)) < 2 or not all(
        _WHOLE.fullmatch(text) and int(text) % 60 == 0 for text in texts
    ):
        return None
    if all(len(text) <= 8 and is_date(text, bare=True) for text in texts):
        return None
    numbers = np.array(list(map(int, texts)))
    in_ms = np.abs(numbers).max() > _MOST_SECONDS or np.diff(np.unique(numbers)).min() >= _DAY_MS
    return pd.DatetimeIndex(numbers.astype("datetime64[ms]" if in_ms else "datetime64[s]")).as_unit(
        "us"
    )


def parse_dates(texts: list[str], dayfirst: bool | None = None) -> pd.DatetimeIndex:
    """Distinct texts, in file order, as the dates of prices or returns.

    Rows that come once a day lose their time and UTC offset and keep the day as written, unless
    it is a Sunday: a Monday's midnight in Asia is still Sunday in UTC.
    """
    if (times := unix_times(texts)) is not None:
        days = trading_days(times.tz_localize("UTC"))
        return days if days.nunique() == times.nunique() else times
    written = _all_read(texts)
    local = _settle_order(texts, written, dayfirst)
    days = local.normalize()
    offsets = {each.offset for each in written}
    daily = days.nunique() == local.nunique()
    if offsets == {None}:
        return trading_days(local) if daily else local
    if (local == days).all() or (daily and SUNDAY not in days.day_of_week):
        return days
    return _instants(texts, written, local)


def parse_labels(
    texts: list[str], dayfirst: bool | None = None, *, in_order: bool = True
) -> pd.Index:
    """Distinct texts as the labels of values, which keep all that says when they were known.

    So times of day stay, and texts such as 2021-03 give a PeriodIndex. Among texts of other kinds,
    a period stands for its last day. `in_order` says whether the texts are in file order.
    """
    if (times := unix_times(texts)) is not None:
        return times
    written = _all_read(texts)
    local = _settle_order(texts, written, dayfirst, in_order=in_order)
    periods = [each.period for each in written]
    if len(set(periods)) == 1 and periods[0]:
        return local.to_period(periods[0])
    if any(periods):
        ends = (
            day.to_period(period).end_time.normalize() if period else day
            for day, period in zip(local, periods, strict=True)
        )
        local = pd.DatetimeIndex(list(ends)).as_unit("us")
    has_offsets = any(each.offset is not None for each in written)
    return _instants(texts, written, local) if has_offsets and not local.is_normalized else local


def _all_read(texts: list[str]) -> list[_Written]:
    written = [_read(text.strip()) for text in texts]
    for text, each in zip(texts, written, strict=True):
        if not each.days:
            raise InputError(f"{quoted(text)} is not a date: correct it, best as 2024-01-31")
    return written


def _instants(
    texts: list[str], written: list[_Written], local: pd.DatetimeIndex
) -> pd.DatetimeIndex:
    offsets = {each.offset for each in written}
    if None in offsets:
        naive = next(text for text, each in zip(texts, written, strict=True) if each.offset is None)
        raise InputError(f"{quoted(naive)} has no UTC offset but other dates do: write all alike")
    shifts = pd.to_timedelta([each.offset or 0 for each in written], unit="min")
    instants = (local - shifts).tz_localize("UTC").as_unit("us")
    return instants.tz_convert(timezone(shifts[0])) if len(offsets) == 1 else instants


def _settle_order(
    texts: list[str], written: list[_Written], dayfirst: bool | None, *, in_order: bool = True
) -> pd.DatetimeIndex:
    unsure = [(t, w.days) for t, w in zip(texts, written, strict=True) if "" not in w.days]
    if not unsure:
        return _in_order(written, "")
    orders = (
        ["dmy", "mdy", "ymd", "my"] if dayfirst is None else ["dmy" if dayfirst else "mdy", "my"]
    )
    misfits = {o: next((text for text, days in unsure if o not in days), None) for o in orders}
    readings = {order: _in_order(written, order) for order in orders if misfits[order] is None}
    if not readings:
        if dayfirst is not None:
            raise InputError(
                f"the date {quoted(misfits[orders[0]])} defies " + keyword("dayfirst", dayfirst)
            )
        raise InputError(
            f"the date {quoted(misfits['dmy'])} is not day-first and {quoted(misfits['mdy'])} is "
            "not month-first: write all dates alike, best as 2024-01-31"
        )
    if "ymd" in readings and any(_span(r) < _span(readings["ymd"]) for r in readings.values()):
        del readings["ymd"]  # a two-digit year seldom comes first
    if "dmy" in readings and all("." in text[:3] for text, _ in unsure):
        readings.pop("mdy", None)  # no country writes 01.31.2024
    example = quoted(next((t for t, days in unsure if len(set(days.values())) > 1), unsure[0][0]))
    dates = _only_even_calendar(list(readings.values()))
    if dates is None:
        raise InputError(
            f"dates such as {example} are ambiguous, since day and month fit in either order: "
            "pass " + keyword("dayfirst", True) + " or " + keyword("dayfirst", False)
        )
    if "my" in readings and not (len(dates) > 2 and _steps(dates).max() < 100):
        raise InputError(f"dates such as {example} seem to lack a year: write them in full")
    in_sequence = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    if in_order and len(unsure) < len(texts) and not in_sequence:
        raise InputError(
            f"only some dates are written like {example}, and the rows are out of order: a "
            "spreadsheet may have swapped day and month in the others. Export the file again"
        )
    return dates


def _only_even_calendar(readings: list[pd.DatetimeIndex]) -> pd.DatetimeIndex | None:
    """The one reading, or the evenly spaced one if the others bunch up between long holes."""
    if all(reading.equals(readings[0]) for reading in readings):
        return readings[0]
    if readings[0].nunique() < 4:
        return None
    holes = [_steps(reading).max() / np.median(_steps(reading)) for reading in readings]
    best, second = np.argsort(holes)[:2]
    return readings[best] if holes[best] <= 5 and holes[second] > 10 else None


def _in_order(written: list[_Written], order: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex([w.days.get("") or w.days[order] for w in written]).as_unit("us")


def _steps(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.diff(np.unique(dates)) / np.timedelta64(1, "D")


def _span(dates: pd.DatetimeIndex) -> pd.Timedelta:
    return dates.max() - dates.min()


@lru_cache(maxsize=1 << 15)  # the files of a folder repeat each other's dates
def _read(text: str) -> _Written:
    if len(text) > 60:
        return _Written({})
    text = text.lower() if text.isascii() else fold(text)
    if _BARE.fullmatch(text):
        period = {4: "Y", 6: "M"}.get(len(text)) if text.isdigit() else None
        return _Written(_from_number(text), period=period)
    if named := _quarter_or_week(text):
        return named
    clock = timedelta()
    offset = None
    if time := _TIME.search(text):
        hour, minute, second, half, utc, sign, hours_east, minutes_east = time.groups()
        if int(hour) > 23 or int(minute) > 59 or int(hours_east or 0) > 14:
            return _Written({})
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        clock = timedelta(hours=hours, minutes=int(minute), seconds=float(second or 0))
        if utc or sign:
            offset = (int(hours_east or 0) * 60 + int(minutes_east or 0)) * (
                -1 if sign == "-" else 1
            )
        text = text[: time.start()]
    orders = _orders(_FILLERS.sub(" ", text))
    days = {order: _day(*parts) for order, parts in orders.items()}
    period = "M" if any(not day for _, _, day in orders.values()) else None
    return _Written({order: day + clock for order, day in days.items() if day}, offset, period)


def _quarter_or_week(text: str) -> _Written | None:
    """Such a label is dated by its last day."""
    with suppress(ValueError):
        if found := _QUARTER.fullmatch(text):
            last_month = 3 * int(found[2] or found[3])
            days = "30" if last_month in (6, 9) else "31"
            end = _day(found["year"] or found["last"], str(last_month), days)
            return _Written({"": end}, period="Q") if end else None
        if (found := _ISO_WEEK.fullmatch(text)) and int(found[1]) in _YEARS:
            sunday = datetime.fromisocalendar(int(found[1]), int(found[2]), 7)
            return _Written({"": sunday}, period="W")
        if found := _WEEK.fullmatch(text):
            start, end = _day(*found.groups()[:3]), _day(*found.groups()[3:])
            if start and end and (end - start).days == 6:
                return _Written({"": end}, period=f"W-{_WEEKDAYS[end.weekday()]}")
    return None


def _orders(text: str) -> dict[str, tuple[str, str, str]]:
    """(year, month, day) for each order in which the text could be meant. A day may be ""."""
    if re.search(r"[^\w\s./,'-]|^\s*-", text):
        return {}
    numbers = re.findall(r"\d+", text)
    names = re.findall(r"[^\W\d]+", text)
    month = str(month_number(names[0]) or "") if len(names) == 1 else ""
    if (names and not month) or ("," in text and not month):
        return {}
    match bool(month), [len(number) for number in numbers], numbers:
        case (True, [4, 1 | 2], [year, day]) | (True, [1 | 2, 2 | 4], [day, year]):
            return {"": (year, month, day)}
        case True, [2 | 4], [year]:
            return {"" if len(year) == 4 else "my": (year, month, "")}
        case False, [4, 1 | 2, 1 | 2], [year, month, day]:
            return {"": (year, month, day)}
        case False, [1 | 2, 1 | 2, 2 | 4], [a, b, c]:
            return {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        case (False, [4, 1 | 2], [year, month]) | (False, [1 | 2, 4], [month, year]):
            return {"": (year, month, "")}
        case False, [8], [digits]:
            return {"": (digits[:4], digits[4:6], digits[6:])}
    return {}


def _from_number(text: str) -> dict[str, datetime]:
    number = float(text)
    day = None
    if text.isdigit() and len(text) in (4, 6, 8):
        day = _day(text[:4], text[4:6] or "1", text[6:] or "1")
    elif 10_000 <= number < 80_000:  # a spreadsheet's serial number
        day = _SERIAL_ZERO + timedelta(seconds=round(number * 86_400))
    elif 1e8 < number < _MOST_SECONDS or 1e11 < number < 5e12:  # Unix seconds or milliseconds
        day = _UNIX_ZERO + timedelta(seconds=number if number < _MOST_SECONDS else number / 1000)
    return {"": day} if day else {}


def _day(year: str, month: str, day: str) -> datetime | None:
    full = int(year)
    if len(year) == 2:  # prices lie in the past
        full += 2000 if 2000 + full <= date.today().year + 1 else 1900
    try:
        return datetime(full, int(month), int(day or 1)) if full in _YEARS else None
    except ValueError:
        return None
