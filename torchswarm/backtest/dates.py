"""Dates that a user names, and the rows that they fall on. A bare day lasts until its end."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks import refusal
from torchswarm.errors import InputError

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
_DAY = len("2024-12-31")


def as_moment(name: str, given: Any) -> str:
    """As ISO text, which has no time if that is midnight."""
    is_text = isinstance(given, str) and _ISO.fullmatch(given)
    if is_text or (isinstance(given, datetime.date | np.datetime64) and not pd.isna(given)):
        with suppress(ValueError):
            moment = pd.Timestamp(given)
            return (moment.date() if moment == moment.normalize() else moment).isoformat()
    raise refusal(name, given, "give dates, or text such as '2024-12-31'")


def rows_through(name: str, moments: Sequence[str], index: pd.Index) -> np.ndarray:
    """How many rows are dated up to each of the `moments`."""
    local = _local(name, index)
    ends = [_on_clock(each, index) + _length(each) for each in moments]
    return local.searchsorted(pd.DatetimeIndex(ends), "left")


def rows_between(name: str, first: str, last: str, index: pd.Index) -> slice:
    """Both ends count."""
    (stop,) = rows_through(name, [last], index)
    return slice(int((_local(name, index) < _on_clock(first, index)).sum()), int(stop))


def _local(name: str, index: pd.Index) -> pd.DatetimeIndex:
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(name + " names dates, and the returns have none; index them by date")
    return index.tz_localize(None).as_unit("us")


def _on_clock(moment: str, index: Any) -> pd.Timestamp:
    """In the market's own zone, if both have one."""
    given = pd.Timestamp(moment)
    return (given.tz_convert(index.tz) if given.tz and index.tz else given).tz_localize(None)


def _length(moment: str) -> pd.Timedelta:
    return pd.Timedelta(days=1) if len(moment) == _DAY else pd.Timedelta(microseconds=1)
