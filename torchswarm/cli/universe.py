"""Membership by date, from the file that --universe names."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from torchswarm.cli.tables import read_rows
from torchswarm.data.reading.dates import is_date, parse_dates
from torchswarm.errors import InputError, prefixed

_MARKS = {"1": 1.0, "1.0": 1.0, "true": 1.0, "0": 0.0, "0.0": 0.0, "false": 0.0, "": float("nan")}
_FORMS = (
    "give rows of ticker,start,end, or a column of dates beside a column of 0 and 1 for each asset"
)


def read_universe(given: Any) -> pd.DataFrame:
    """Dates x assets. A spell includes its start and not its end, which may be blank."""
    path = Path(os.path.expanduser(given))
    try:
        rows = read_rows(path, "universe")
        if len(rows) < 2 or len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
            raise InputError(f"this is not a table with a header; {_FORMS}")
        return _from_marks(rows) if is_date(rows[1][0]) else _from_spells(rows)
    except InputError as error:
        raise prefixed(f"{path}: ", error) from None


def _from_marks(rows: list[list[str]]) -> pd.DataFrame:
    header, *body = rows
    if unknown := {cell for row in body for cell in row[1:] if cell.lower() not in _MARKS}:
        raise InputError(f"{min(unknown)!r} is not 0 or 1; {_FORMS}")
    marks = [[_MARKS[cell.lower()] for cell in row[1:]] for row in body]
    return pd.DataFrame(marks, parse_dates([row[0] for row in body]), header[1:])


def _from_spells(rows: list[list[str]]) -> pd.DataFrame:
    spells = rows if is_date(rows[0][1]) else rows[1:]
    if len(rows[0]) != 3 or not all(ticker and start for ticker, start, _ in spells):
        raise InputError(f"each row needs a ticker and a start; {_FORMS}")
    texts = sorted({cell for _, *ends in spells for cell in ends if cell})
    dates = dict(zip(texts, parse_dates(texts), strict=True))
    index = pd.DatetimeIndex(sorted(set(dates.values())))
    members: dict[str, Any] = {}
    for ticker, start, end in spells:
        if end and dates[end] < dates[start]:
            raise InputError(f"{ticker} ends on {end}, before it starts; correct the row")
        inside = (index >= dates[start]) & (index < dates[end] if end else True)
        members[ticker] = members.get(ticker, False) | inside
    return pd.DataFrame(members, index)
