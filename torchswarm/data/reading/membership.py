"""One table as membership by date: spells, dated lists of members, or marks of 0 and 1."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.clock.labels import stamps_of
from torchswarm.data.messages import quoted, when
from torchswarm.data.reading.by_asset import from_long, from_wide, without_notes
from torchswarm.data.reading.cells import as_text
from torchswarm.data.reading.columns import Columns
from torchswarm.data.reading.dates import parse_labels
from torchswarm.data.reading.numerals import MISSING, has_values
from torchswarm.data.words import names
from torchswarm.errors import InputError, keyword, option, warn
from torchswarm.text import some

_FORMS = (
    "give rows of ticker,start,end, or of date,ticker for each date's members, or a column of "
    "dates beside a column of 0 and 1 for each asset"
)
_IN = r"1([.,]0*)?(e\+0+)?|true|wahr|vrai|yes|y|x|in|add(ed|ition)?"
_OUT = r"0([.,]0*)?(e\+0+)?|false|falsch|faux|no|n|out|remov(ed?|al)|delet(ed?|ion)|drop(ped)?"
_BY_CHANCE = 0.05  # the share of spells after which an asset may truly be out for one day
_OPEN_END = re.compile(r"current|present|active|now|nat|.*\b(2999|9999)\b.*|(2999|9999)\d{4}", re.I)


def members_in(source: Columns, inclusive: bool | None) -> pd.Series | pd.DataFrame:
    """1 for a member and 0 for another asset. NaN keeps what the row above says."""
    table = source.table
    if not table.is_dated:
        return _from_spells(source, inclusive)
    if inclusive is not None:
        raise InputError(
            keyword("inclusive", inclusive) + " is for spells, and there are none here"
        )
    columns = source.filled
    unmarked = [column for column in columns if not _are_marks(table.columns[column])]
    assets = source.of_assets(unmarked)
    if assets is None:
        if not columns:
            raise InputError(f"nothing stands beside the dates; {_FORMS}")
        notes = [column for column in unmarked if _is_a_note(table.columns[column])]
        columns = without_notes(source, source.asked or columns, notes)
        marks = [_marks(table.columns[column]) for column in columns]
        return from_wide(source, columns, np.column_stack(marks))
    others = [column for column in columns if column != assets]
    marked = [n for n in others if names(table.labels[n], "member")]
    if marked := source.asked or marked or [n for n in others if _are_marks(table.columns[n])]:
        return from_long(source, assets, _marks(table.columns[marked[0]]))
    return _from_lists(source, assets)


def _from_lists(source: Columns, assets: int) -> pd.DataFrame:
    """Each date lists all its members, in rows of their own or in one cell."""
    listed = pc.split_pattern_regex(as_text(source.table.columns[assets]), r"\s*[,;]\s*")
    table = source.table.rows(pc.list_parent_indices(listed).to_numpy())
    table.columns[assets] = listed.flatten()
    members = from_long(replace(source, table=table), assets, np.ones(len(table.lines)))
    if len(members) > 1 and members.count().max() == 1:
        warn(
            "each date is taken to list all its members, though no asset is listed twice; if the "
            "dates are those on which assets joined, head their column start"
        )
    return members.fillna(0)


def _from_spells(source: Columns, inclusive: bool | None) -> pd.Series | pd.DataFrame:
    table = source.table
    if source.asked:
        raise InputError(
            option("column") + " names a column of dated marks, and there is none here"
        )
    columns = source.filled
    dated = [n for n in columns if source.holds_dates(n) or names(table.labels[n], "start", "end")]
    assets = source.of_assets([column for column in columns if column not in dated])
    others = [column for column in columns if column != assets]
    if assets is not None and not dated and len(others) == 1:
        return pd.Series(_marks(table.columns[others[0]]), source.labels_in(assets))
    starts = [n for n in dated if names(table.labels[n], "start")]
    ends = [n for n in dated if names(table.labels[n], "end")]
    if len(others) == 2 and dated:  # whatever their headings
        dated = others
    unnamed = [column for column in dated if column not in starts + ends]
    starts = starts or unnamed[:1]
    ends = ends or [column for column in unnamed if column not in starts]
    if assets is None or len(starts) != 1 or len(ends) > 1:
        raise InputError(f"the columns of tickers, starts and ends are not clear; {_FORMS}")

    tickers = pd.Index(source.labels_in(assets), dtype=object)
    first = as_text(table.columns[starts[0]]).to_pylist()
    last = as_text(table.columns[ends[0]]).to_pylist() if ends else [""] * len(first)
    if blank := [line for line, text in zip(table.lines, first, strict=True) if text in MISSING]:
        raise InputError(f"line {blank[0]} has no start, which each spell needs; {_FORMS}")
    last = ["" if text in MISSING or _OPEN_END.fullmatch(text) else text for text in last]
    texts = sorted({*first, *filter(None, last)})
    days = stamps_of(parse_labels(texts, source.options.dayfirst, in_order=False))
    spells = pd.DataFrame({"ticker": tickers})
    for name, column in (("start", first), ("end", last)):
        spells[name] = pd.Series(days, texts).reindex(column).array
    if len(wrong := spells[spells["end"] < spells["start"]]):
        raise InputError(
            f"{wrong['ticker'].iloc[0]} ends on {when(wrong['end'].iloc[0])}, before it starts; "
            "correct the row"
        )
    if inclusive is None:
        inclusive = _ends_are_inside(spells)
    return _by_date(spells.assign(end=spells["end"] + pd.Timedelta(days=int(inclusive))))


def _ends_are_inside(spells: pd.DataFrame) -> bool:
    """Whether an end is the last day inside, and not the first outside.

    A spell's successor starts on the day of its end under one habit, and the day after under the
    other. An asset that leaves for a single day settles it.
    """
    closed = spells.dropna(subset="end")
    starts = pd.MultiIndex.from_frame(spells[["ticker", "start"]])
    next_days = [closed["end"] + step for step in (pd.Timedelta(days=1), pd.offsets.BDay())]
    same_day = closed["end"].isin(spells["start"]).sum()
    day_after = next_days[0].isin(spells["start"]) | next_days[1].isin(spells["start"])
    resumed = np.any(
        [pd.MultiIndex.from_arrays([closed["ticker"], day]).isin(starts) for day in next_days],
        axis=0,
    )
    is_the_habit = day_after.sum() > same_day
    if not is_the_habit and resumed.sum() <= _BY_CHANCE * len(closed):
        return False
    if is_the_habit and resumed.any():
        warn(
            f"spells of {some(closed['ticker'][resumed].unique())} end the day before their next "
            "begins, so every end is taken for the last day inside and not the first day outside; "
            + keyword("inclusive", True)
            + " or "
            + keyword("inclusive", False)
            + " settles it"
        )
        return True
    warn(
        f"an end is taken for the first day outside, but {some(closed['ticker'][day_after])} end "
        "the day before another spell begins; if it is the last day inside, pass "
        + keyword("inclusive", True)
        + ", and if not, "
        + keyword("inclusive", False)
    )
    return False


def _by_date(spells: pd.DataFrame) -> pd.DataFrame:
    """A row for each date on which a spell starts or ends. Spells may overlap."""
    dates = pd.DatetimeIndex([*spells["start"], *spells["end"].dropna()]).unique().sort_values()
    asset, tickers = pd.factorize(spells["ticker"])
    is_closed = spells["end"].notna().to_numpy()
    changes = np.zeros((len(dates), len(tickers)), np.int32)
    np.add.at(changes, (dates.get_indexer(spells["start"]), asset), 1)
    np.add.at(changes, (dates.get_indexer(spells["end"][is_closed]), asset[is_closed]), -1)
    return pd.DataFrame(changes.cumsum(0) > 0, dates.rename("Date"), list(tickers))


def _marks(cells: pa.Array) -> np.ndarray:
    coded = pc.dictionary_encode(as_text(cells))
    marks = []
    for text in coded.dictionary.to_pylist():
        if (mark := _mark(text)) is None:
            raise InputError(f"{quoted(text)} is not 0 or 1; {_FORMS}")
        marks.append(mark)
    return np.array(marks)[coded.indices.to_numpy()]


def _are_marks(cells: pa.Array) -> bool:
    texts = as_text(cells.unique()).to_pylist()
    return has_values(cells) and all(_mark(text) is not None for text in texts)


def _is_a_note(cells: pa.Array) -> bool:
    marks = set(map(_mark, as_text(cells.unique()).to_pylist()))
    return None in marks and not marks & {0, 1}


def _mark(text: str) -> float | None:
    if text in MISSING:
        return np.nan
    if re.fullmatch(_IN, text, re.IGNORECASE):
        return 1.0
    return 0.0 if re.fullmatch(_OUT, text, re.IGNORECASE) else None
