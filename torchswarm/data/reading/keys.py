"""Where a table starts if its rows may be keyed by asset and not by date, as sectors are."""

from collections.abc import Sequence
from typing import Literal

from torchswarm.data.fields import like_ticker
from torchswarm.data.reading.dates import is_date
from torchswarm.data.reading.numerals import MISSING, is_number
from torchswarm.data.reading.table import SEARCHED_ROWS, Rows, Start, find_start, is_spelled_date
from torchswarm.data.words import meaning, names

Keys = Literal["dates", "assets", "either"]
_TITLE_ROWS = 20  # the header is among these, of the rows that have two cells or more


def locate(rows: Rows, keys: Keys) -> Start | None:
    """The start of the table, if its rows are keyed as `keys` allows."""
    if keys == "dates":
        return find_start(rows)
    dated = find_start(rows, of_words=True) if keys == "either" else None
    return dated if dated and is_keyed_by_date(rows, dated) else _start_by_asset(rows)


def is_keyed_by_date(rows: Rows, start: Start) -> bool:
    """Whether the dates say when the values hold, and are no fact about each asset."""
    column = start.date
    assert column is not None
    body = [row for row in rows[start.row : SEARCHED_ROWS] if len(row) > column]
    above = [row for row in rows[: start.row] if any(map(str.strip, row))]
    header = above[-1] if above and len(above[-1]) > column else [""] * len(body[0])
    heading = header[column]
    if names(heading, "start", "end") or meaning(heading) == "ticker":
        return False
    if meaning(heading) == "date" and (column == 0 or heading.strip().lower() != "index"):
        return True
    others = [[cell.strip() for at, cell in enumerate(row) if at != column] for row in body]
    if column and all(len(row) == 2 and (not row[1] or is_date(row[1])) for row in others):
        return False  # spells of membership
    if not any(row[0].strip() for row in body) or column == 0:
        return True
    assets = {row[0] for row in others}
    dates = {row[column] for row in body}
    is_long = len(body[0]) == 3 or len(assets) < len(body) or len(dates) == 1
    return is_spelled_date(body[0][column]) and (is_long or all(map(is_number, others[0])))


def _start_by_asset(given: Rows) -> Start | None:
    rows = [[cell.strip() for cell in row] for row in given[:SEARCHED_ROWS]]
    margin = min((_first_filled(row) for row in rows if any(row)), default=0)
    rows = [row[margin:] for row in rows]
    places = [at for at, row in enumerate(rows) if any(row[1:])]
    if not places:
        return None
    below = [row for row in rows[places[0] :] if any(row)]
    if 2 * sum(len(row) > 1 for row in below) <= len(below):
        return None  # the separator is only in a title or a name
    top = places[0]
    for at in places[1:_TITLE_ROWS]:
        if rows[at] != rows[top] and _follows_titles(rows, top, at):
            top = at
    if not _is_header(rows, top):
        return Start(top, None)
    first = next((at for at in range(top + 1, len(rows)) if any(rows[at])), None)
    return None if first is None else Start(first, None, headed=True)


def _follows_titles(rows: Rows, top: int, at: int) -> bool:
    """Whether row `at` is the real header, and the rows from `top` to it are titles."""
    if not _is_header(rows, at) or (like_ticker(rows[at][0]) and not _has_known_words(rows[at])):
        return False
    titles = [row for row in rows[top:at] if any(row)]
    stands_apart = not any(rows[at - 1]) or all(_filled(row) < _filled(rows[at]) for row in titles)
    have_values = any(is_number(cell) for row in titles for cell in row[1:])
    return stands_apart or not (have_values or _has_known_words(rows[top]))


def _is_header(rows: Rows, at: int) -> bool:
    """Whether a row has the words of a header, or has words above numbers or dates."""
    row = rows[at]
    is_worded = not any(map(_is_typed, row[1:]))
    if not row[0] or (is_worded and _has_known_words(row)):
        return True
    if meaning(row[0]) == "ticker" and (is_worded or not like_ticker(row[0])):
        return True
    for column, cell in enumerate(row):
        below = [other[column] for other in rows[at + 1 :] if len(other) > column]
        below = [each for each in below if each not in MISSING]
        is_above_values = 2 * sum(map(_is_typed, below)) > len(below)
        if column and is_above_values and cell not in MISSING and not _is_typed(cell):
            return True
    return False


def _has_known_words(row: Sequence[str]) -> bool:
    """One such word proves little, since Stock and Value are also names of asset classes."""
    known = [cell for cell in row if meaning(cell) or names(cell, "value", "weight", "forecast")]
    return len(known) > 1 or any(names(cell, "sector", whole=True) for cell in row)


def _is_typed(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _first_filled(row: list[str]) -> int:
    return next(at for at, cell in enumerate(row) if cell)
