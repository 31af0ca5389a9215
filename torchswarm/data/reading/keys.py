"""Where a table starts if its rows may be keyed by asset and not by date, as sectors are."""

from collections.abc import Container, Sequence

from torchswarm.data.fields import like_ticker
from torchswarm.data.reading.dates import is_date
from torchswarm.data.reading.numerals import MISSING, is_number
from torchswarm.data.reading.options import Request
from torchswarm.data.reading.table import SEARCHED_ROWS, Rows, Start, find_start, is_spelled_date
from torchswarm.data.words import meaning, names

Labels = Container[str]  # the market's, if they are known
_HEADINGS = ("value", "weight", "forecast", "start", "end")
_TITLE_ROWS = 20  # the header is among these, of the rows that have two cells or more


def locate(rows: Rows, request: Request) -> Start | None:
    """The start of the table, if its rows are keyed as the `request` allows."""
    if request.keys == "dates":
        return find_start(rows)
    dated = None if request.keys == "assets" else find_start(rows, of_words=True)
    if dated and is_keyed_by_date(rows, dated, request):
        return dated
    return _start_by_asset(rows, request.labels)


def is_keyed_by_date(rows: Rows, start: Start, request: Request) -> bool:
    """Whether the dates say when the values hold, and are no fact about each asset."""
    heading, dates, others, leads = _around_the_dates(rows, start)
    are_facts = (
        _are_spells(heading, others) if request.keys == "members" else names(heading, "added")
    )
    if are_facts or request.keys == "assets":
        return False
    if meaning(heading) == "date":
        return True
    if not is_spelled_date(dates[0]):  # 20210331 and 202103 could also be tickers or amounts
        return leads and meaning(heading) != "ticker"
    assets_repeat = len({tuple(row[:1]) for row in others}) < len(others)
    is_long = len(others[0]) == 2 or assets_repeat or len(set(dates)) == 1
    return leads or is_long or all(map(is_number, others[0]))


def _around_the_dates(rows: Rows, start: Start) -> tuple[str, list[str], Rows, bool]:
    """Their heading, the first dates, those rows' other cells, and whether the dates come first."""
    column = start.date
    assert column is not None
    body = [row for row in rows[start.row : SEARCHED_ROWS] if len(row) > column]
    above = [row for row in rows[: start.row] if any(map(str.strip, row))]
    header = above[-1] if above and len(above[-1]) > column else [""] * len(body[0])
    # A margin or row numbers may stand before the table.
    has_margin = column > 0 and bool(above) and not header[0].strip()
    first = int(has_margin and not any(row[0].strip(" 0123456789") for row in body))
    others = [[cell.strip() for cell in (*row[first:column], *row[column + 1 :])] for row in body]
    return header[column], [row[column] for row in body], others, column == first


def _are_spells(heading: str, others: Rows) -> bool:
    """Whether the `others` cells of rows that have a date under `heading` show it to be a start."""
    if any(is_date(cell) for row in others for cell in row):
        return True
    is_open = all(len(row) == 2 and not row[1] and not _is_mark(row[0]) for row in others)
    return is_open or (names(heading, "start") and not all(map(_is_mark, others[0])))


def _is_mark(cell: str) -> bool:
    return cell.lower() in ("", "true", "false") or (cell[:1] in "01" and len(cell) < 4)


def _start_by_asset(given: Rows, assets: Labels) -> Start | None:
    rows = [[cell.strip() for cell in row] for row in given[:SEARCHED_ROWS]]
    margin = min((_first_filled(row) for row in rows if any(row)), default=0)
    rows = [row[margin:] for row in rows]
    places = [at for at, row in enumerate(rows) if any(row[1:])]
    if not places:
        return None
    below = [row for row in rows[places[0] :] if any(row)]
    # A wrong separator cuts few rows, or cuts them between a cell's quotes.
    if 2 * sum(len(row) > 1 and not row[0].count('"') % 2 for row in below) <= len(below):
        return None
    top = places[0]
    for at in places[1:_TITLE_ROWS]:
        if rows[at] != rows[top] and _follows_titles(rows, top, at, assets):
            top = at
    if not _is_header(rows, top, assets):
        return Start(top, None)
    first = next((at for at in range(top + 1, len(rows)) if any(rows[at])), None)
    return None if first is None else Start(first, None, headed=True)


def _follows_titles(rows: Rows, top: int, at: int, assets: Labels) -> bool:
    """Whether row `at` is the real header, and the rows from `top` to it are titles."""
    needs_words = like_ticker(rows[at][0]) or _has_known_words(rows[top])
    if not _is_header(rows, at, assets) or (needs_words and not _has_known_words(rows[at])):
        return False
    titles = [row for row in rows[top:at] if any(row)]
    stands_apart = not any(rows[at - 1]) or all(_filled(row) < _filled(rows[at]) for row in titles)
    have_values = any(is_number(cell) for row in titles for cell in row[1:])
    may_be_data = have_values or _has_known_words(rows[top]) or not rows[at][0]
    is_headed = _is_above_numbers(rows, at) or any(names(cell, "sector") for cell in rows[at])
    return stands_apart or (is_headed and not may_be_data)


def _is_header(rows: Rows, at: int, assets: Labels) -> bool:
    """Whether a row has the words of a header, or has words above numbers or dates."""
    row = rows[at]
    is_worded = not any(map(_is_typed, row[1:]))
    if len(row) > 2 and all(cell in assets for cell in row[1:]) and _is_above_numbers(rows, at):
        return True
    if row[0] in assets:
        return all(cell in assets for cell in row) and _is_above_numbers(rows, at)
    if not row[0] or (is_worded and _has_known_words(row)):
        return True
    if meaning(row[0]) == "ticker" and (is_worded or not like_ticker(row[0])):
        return True
    leads_with_values = not _is_typed(row[0]) and any(
        is_number(cell) for below in rows[at + 1 : at + 2] for cell in below[:1]
    )
    if leads_with_values and any(meaning(cell) == "ticker" for cell in row[1:]):
        return True
    for column, cell in enumerate(row):
        below = [other[column] for other in rows[at + 1 :] if len(other) > column]
        below = [each for each in below if each not in MISSING]
        is_above_values = 2 * sum(map(_is_typed, below)) > len(below)
        if column and is_above_values and cell not in MISSING and not _is_typed(cell):
            return True
    return False


def _is_above_numbers(rows: Rows, at: int) -> bool:
    return any(is_number(cell) for row in rows[at + 1 : at + 2] for cell in row[1:])


def _has_known_words(row: Sequence[str]) -> bool:
    """One such word proves little, since Stock and Value are also names of asset classes."""
    known = [cell for cell in row if meaning(cell) or names(cell, *_HEADINGS)]
    return len(known) > 1 or any(names(cell, "sector", whole=True) for cell in row)


def _is_typed(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _first_filled(row: list[str]) -> int:
    return next(at for at, cell in enumerate(row) if cell)
