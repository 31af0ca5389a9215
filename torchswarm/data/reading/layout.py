"""Which columns hold which asset: wide and long tables, price bars and two-row headers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import pandas as pd

from torchswarm.data.fields import are_fields, is_field, like_ticker, pick_closes
from torchswarm.data.messages import quoted
from torchswarm.data.reading import crsp
from torchswarm.data.reading.bars import close_by_shape, is_quote_history
from torchswarm.data.reading.cells import as_text
from torchswarm.data.reading.dates import is_date
from torchswarm.data.reading.numerals import has_values, is_text
from torchswarm.data.reading.table import Table
from torchswarm.data.words import CLOSES, meaning
from torchswarm.errors import InputError, option, warn
from torchswarm.text import some

_FIELD = r"(?P<field>adj(?:usted)?[ ._]?close|adjusted|close|open|high|low|volume)"
_JOINED = (rf"\W*{_FIELD}[ ._,']+(?P<asset>.+?)[')]*", rf"[(']*(?P<asset>.+?)[ ._,'-]+{_FIELD}\W*")
_MOST_HEADER_ROWS = 4
_MNEMONIC = re.compile(r"[A-Z0-9]+(_[A-Z0-9]+)+")  # a Bloomberg field, such as CUR_MKT_CAP
_RETURN = re.compile(
    r"(mth|dly|total|daily|monthly|simple)?[ _]?ret(urns?)?( ?\(?%\)?)?", re.IGNORECASE
)


@dataclass(frozen=True)
class Layout:
    """Where the values are. An asset called None is to be named after its file."""

    assets: dict[str | None, int]  # each asset's column
    tickers: int | None = None  # in a long table, the column that names each row's asset
    bars: bool = False  # whether the values were picked from open, high, low and close


def find_layout(
    table: Table, dates: pd.DatetimeIndex, wanted: Sequence[str] | None, decimal: str | None
) -> Layout:
    """`wanted` are the labels given as `column=`."""
    labels = table.labels
    others, texts = beside_dates(table)
    numeric = [n for n in others if n not in texts]
    if numeric and (paired := fields_and_assets(table, numeric)):
        refuse_other_dates(table, texts)
        return _from_pairs(table, paired, wanted)
    tickers = ticker_column(table, dates, others, texts)
    numeric = [n for n in numeric if n != tickers]
    if wanted is not None:
        return _as_asked(table, wanted, tickers, texts)
    require_numbers(table, numeric, texts)
    if tickers is not None and (signed := [n for n in numeric if crsp.is_price(labels[n])]):
        return Layout({None: signed[0]}, tickers)
    if is_quote_history(table, decimal):
        return Layout({None: 1}, bars=True)
    if are_fields([labels[n] for n in numeric]):
        return _from_fields(table, numeric, tickers)
    if len(numeric) == 1 and (tickers is not None or not labels[numeric[0]]):
        return Layout({None: numeric[0]}, tickers)
    if tickers is not None and dates.has_duplicates:
        raise InputError(
            f"name the price among {some(labels[n] for n in numeric)} with " + option("column")
        )
    if (close := close_by_shape(table, dates, numeric, decimal)) is not None:
        return Layout({None: close}, tickers, bars=True)
    return wide(table, numeric, texts)


def find_returns(table: Table, dates: pd.DatetimeIndex, wanted: Sequence[str] | None) -> Layout:
    """`find_layout` for a table of returns."""
    labels = table.labels
    others, texts = beside_dates(table)
    tickers = ticker_column(table, dates, others, texts)
    numeric = [n for n in others if n not in texts and n != tickers]
    if wanted is not None:
        return _as_asked(table, wanted, tickers, texts)
    require_numbers(table, numeric, texts)
    named = [n for n in numeric if _RETURN.fullmatch(labels[n])]
    of_one_asset = (
        tickers is not None
        or len(numeric) == 1
        or any(meaning(labels[n]) for n in numeric if n not in named)
    )
    if len(named) == 1 and of_one_asset:
        return Layout({None: named[0]}, tickers)
    if len(numeric) == 1 and (tickers is not None or not labels[numeric[0]]):
        return Layout({None: numeric[0]}, tickers)
    if (tickers is not None and dates.has_duplicates) or _has_bars(table):
        listed = some((labels[n] for n in numeric), 12)
        raise InputError(f"name the returns among {listed} with " + option("column"))
    return wide(table, numeric, texts)


def names_its_assets(table: Table) -> bool:
    """Whether it has a column of tickers. Its dates need not be read to tell."""
    days = pd.Index(table.columns[table.date].dictionary_encode().indices.to_numpy())
    return ticker_column(table, days, *beside_dates(table)) is not None


def beside_dates(table: Table) -> tuple[list[int], list[int]]:
    """The columns beside the dates, and those of them that hold text."""
    labels = table.labels
    others = [n for n in range(len(labels)) if n != table.date and not _is_filler(table, n)]
    # A close that is all text must be refused, and not passed over for a worse one.
    texts = [n for n in others if meaning(labels[n]) not in CLOSES and is_text(table.columns[n])]
    return others, texts


def require_numbers(table: Table, numeric: list[int], texts: list[int]) -> None:
    if not numeric:
        shown = f", only text such as {quoted(table.columns[texts[0]][0])}" if texts else ""
        raise InputError(f"no column of numbers stands beside the dates{shown}: check the export")


def _is_filler(table: Table, column: int) -> bool:
    """An unlabelled empty column, or row numbers."""
    label = table.labels[column]
    cells = table.columns[column]
    if not any(row[column] for row in table.above[table.header :]) and not has_values(cells):
        return True
    if not re.fullmatch(r"|#|no\.?|nr\.?|id|row|index|unnamed: \d+", label.lower()):
        return False
    counts = pd.to_numeric(pd.Series(as_text(cells).to_pylist()), errors="coerce")
    return column < table.date and counts.is_unique and bool((counts % 1 == 0).all())


def fields_and_assets(table: Table, columns: list[int]) -> dict[int, tuple[str, str]] | None:
    """Each column's (field, asset), from two of the header rows or from labels like AAPL.Close."""
    rows = [row for row in table.above if any(row[n] for n in columns)][-_MOST_HEADER_ROWS:]
    for lower, upper in combinations(reversed(rows), 2):  # the nearest pair first
        if pairs := _paired_rows(upper, lower, columns, table.date):
            return dict(zip(columns, pairs, strict=True))
    for pattern in _JOINED if len(columns) > 1 else ():
        matches = {n: re.fullmatch(pattern, table.labels[n], re.IGNORECASE) for n in columns}
        split = {n: (match["field"], match["asset"]) for n, match in matches.items() if match}
        assets = {asset for _, asset in split.values()}
        # Global Financial Data repeats the close under the bare ticker.
        bare = all(table.labels[n] in assets for n in columns if n not in split)
        if split and bare and all(map(_may_be_ticker, assets)):
            return split
    return None


def _paired_rows(
    upper_row: list[str], lower_row: list[str], columns: list[int], date: int
) -> list[tuple[str, str]] | None:
    """(field, asset) for `columns`, if one row has the fields and the other the assets."""
    # A merged cell holds its text in the first column only.
    upper = pd.Series([upper_row[n] or None for n in columns]).ffill().tolist()
    lower = [lower_row[n] for n in columns]
    if not upper_row[columns[0]]:
        return None
    for fields, assets, row in ((upper, lower, lower_row), (lower, upper, upper_row)):
        pairs = list(zip(fields, assets, strict=True))
        says_so = meaning(row[date]) == "ticker"
        known = all(is_field(field) or _MNEMONIC.fullmatch(field) for field in fields)
        repeats = len(set(fields)) < len(fields) and known
        if (says_so or repeats) and are_fields(fields) and len(set(pairs)) == len(pairs):
            return pairs
    return None


def _may_be_ticker(word: str) -> bool:
    """Not the other half of "Close Price" or "Adj Close"."""
    return meaning(word) not in CLOSES and not re.fullmatch(r"(?i)adj\.?|prev\.?|\(.*", word)


def _from_pairs(
    table: Table, paired: dict[int, tuple[str, str]], wanted: Sequence[str] | None
) -> Layout:
    if wanted is not None:
        known = [*dict.fromkeys(name for pair in paired.values() for name in pair)]
        names = {known[position_of(known, label)] for label in wanted}
        if chosen := {asset: n for n, (field, asset) in paired.items() if field in names}:
            return Layout(dict(chosen.items()), bars=True)
        paired = {n: pair for n, pair in paired.items() if pair[1] in names}
    columns = list(paired)
    fields, assets = zip(*paired.values(), strict=True)
    closes = pick_closes(fields, assets, lambda n: has_values(table.columns[columns[n]]))
    return Layout({asset: columns[n] for asset, n in closes.items()}, bars=True)


def ticker_column(table: Table, dates: pd.Index, others: list[int], texts: list[int]) -> int | None:
    """The column that tells apart rows of one date, or that names the only asset."""
    named = [n for n in others if meaning(table.labels[n]) == "ticker"]
    named = [n for n in named if has_values(table.columns[n])]
    for n in named:  # a stock keeps this number when its ticker changes
        if table.labels[n].upper() in crsp.PERMANENT:
            return n
    named = codes_first(table, named)
    for n in named:  # a column of numbers may hold the prices of an asset called STOCK
        if n in texts:
            return n
        repeats = 2 * len(table.columns[n].unique()) <= len(dates)
        if repeats and (dates.has_duplicates or _has_bars(table)):
            return n
    if not texts or 10 * dates.nunique() > 9 * len(dates):  # a few repeated rows are not "long"
        return None

    def rows_told_apart(column: int) -> int:
        return pd.MultiIndex.from_arrays([dates, table.columns[column].to_pandas()]).nunique()

    return max(texts, key=rows_told_apart)


def codes_first(table: Table, columns: list[int]) -> list[int]:
    """Of columns that are headed like tickers, a name or a row's id is the last resort."""
    return sorted(columns, key=lambda n: table.labels[n].lower() in ("name", "company", "id"))


def _as_asked(table: Table, wanted: Sequence[str], tickers: int | None, texts: list[int]) -> Layout:
    columns = [position_of(table.labels, label) for label in wanted]
    if table.date in columns:
        raise InputError(f"column names {table.labels[table.date]!r}, the dates: name the values")
    if len(columns) == 1 and (tickers is not None or are_fields(wanted) or _has_bars(table)):
        return Layout({None: columns[0]}, tickers, _has_bars(table))
    refuse_other_dates(table, texts)
    return Layout({table.labels[n]: n for n in columns})


def position_of(labels: Sequence[str], wanted: str) -> int:
    found = [n for n, label in enumerate(labels) if label == wanted] or [
        n for n, label in enumerate(labels) if label.casefold() == wanted.strip().casefold()
    ]
    if len(found) != 1:
        fault = "is there twice" if found else "is not there"
        raise InputError(f"the column {wanted!r} {fault}: the labels are {some(labels, 15)}")
    return found[0]


def _from_fields(table: Table, numeric: list[int], tickers: int | None) -> Layout:
    fields = [table.labels[n] for n in numeric]
    one_asset = [None] * len(fields)
    closes = pick_closes(fields, one_asset, lambda n: has_values(table.columns[numeric[n]]))
    close = numeric[closes[None]]
    unknown = [field for field in fields if not is_field(field)]
    if unknown and tickers is None and not _has_bars(table):
        warn(
            f"{table.labels[close]} is read and {some(unknown)} left out: "
            + option("column")
            + " chooses"
        )
    return Layout({None: close}, tickers, _has_bars(table))


def _has_bars(table: Table) -> bool:
    return len({"open", "high", "low"} & set(map(meaning, table.labels))) > 1


def wide(table: Table, numeric: list[int], texts: list[int], what: str = "prices") -> Layout:
    refuse_other_dates(table, texts)
    assets: dict[str | None, int] = {}
    left_out = [table.labels[n] or n + 1 for n in texts]
    for n in numeric:
        label = table.labels[n]
        if not label:
            raise InputError(f"column {n + 1} has no label: name its asset")
        if label in assets or label == table.labels[table.date]:
            raise InputError(f"the label {label} is there twice: rename or drop the duplicate")
        if meaning(label) == "other" and not like_ticker(label):
            left_out.append(label)
        else:
            assets[label] = n
    if left_out:
        warn(f"columns that hold no {what} are left out: {some(left_out)}")
    return Layout(assets)


def refuse_other_dates(table: Table, texts: list[int]) -> None:
    """Side by side, each asset's rows may have dates of their own."""
    for n in texts:
        cells = as_text(table.columns[n])
        if is_date(str(cells[0])) and not cells.equals(as_text(table.columns[table.date])):
            raise InputError(
                f"columns {table.date + 1} and {n + 1} hold different dates: keep one column of "
                "dates for all assets, or give each asset a file"
            )
