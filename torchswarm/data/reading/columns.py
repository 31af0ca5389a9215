"""Which of a table's columns names the assets, and which holds the values that are wanted."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from torchswarm.data.escapes import from_cell
from torchswarm.data.reading.cells import as_text
from torchswarm.data.reading.dates import is_date
from torchswarm.data.reading.layout import codes_first, position_of
from torchswarm.data.reading.numerals import has_values, is_text
from torchswarm.data.reading.options import Options, Request
from torchswarm.data.reading.table import SEARCHED_ROWS, Table
from torchswarm.data.words import meaning, names
from torchswarm.errors import InputError, option, warn
from torchswarm.text import some

NO_VALUES = "no column of values stands beside the assets: give asset,value or date,asset,value"
_ROW_NUMBERS = re.compile(r"|#|no\.?|nr\.?|row|index|unnamed: \d+", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    """A `table` that is being read for the `request`. `name` is that of its file."""

    table: Table
    options: Options
    request: Request
    name: str = ""

    @cached_property
    def filled(self) -> list[int]:
        """Those beside the dates, less row numbers and empty ones without a label."""
        table = self.table
        found = [
            column
            for column, (label, cells) in enumerate(zip(table.labels, table.columns, strict=True))
            if (label or has_values(cells)) and not (table.is_dated and column == table.date)
        ]
        leads = len(found) > 1 and found[0] < table.date if table.is_dated else len(found) > 2
        return found[1:] if leads and self._counts_rows(found[0]) else found

    @cached_property
    def asked(self) -> list[int]:
        """Those that `column=` names."""
        return [position_of(self.table.labels, label) for label in self.options.labels or ()]

    @cached_property
    def known(self) -> dict[str, Hashable]:
        """The market's labels, which need not be text, by how they read."""
        return {_read(str(label)): label for label in self.request.assets}

    def of_assets(self, among: Sequence[int]) -> int | None:
        """The column that names each row's asset, or None if the header names the assets.

        The market's own labels are the best sign, then a heading such as Ticker, then text.
        """
        table = self.table
        if table.is_dated or len(table.lines) == 1:
            among = [n for n in among if not self.is_an_asset(n)]
        is_one_a_date = table.is_dated and len(self._distinct(table.date)) == len(table.lines)
        texts = [n for n in among if is_text(table.columns[n])]
        headed = codes_first(table, [n for n in among if meaning(table.labels[n]) == "ticker"])
        # With one row a date, plain numbers are the values of a wide table.
        codes = [n for n in (headed if is_one_a_date else among) if self._holds_codes(n)]
        keys = [n for n in among if n in texts or n in codes]
        headed = [n for n in headed if n in keys]
        shared = {n: len(self.known.keys() & self._distinct(n)) for n in (*headed, *keys)}
        if any(shared.values()):
            return max(shared, key=shared.__getitem__)
        if headed:
            return headed[0]
        keys = [n for n in keys if not names(table.labels[n], "sector", "value", whole=True)]
        if not table.is_dated:
            return next(iter(keys), None)
        if is_one_a_date:
            return (
                keys[0] if len(keys) == 1 and len(among) == 2 and not self.request.words else None
            )
        return next(
            filter(self._tells_rows_apart, sorted(keys, key=lambda n: n not in texts)), None
        )

    def of_values(self, among: Sequence[int]) -> int:
        """The column that is asked for, or the only one that fits, or one headed as requested."""
        table = self.table
        if len(self.asked) > 1:
            raise InputError(option("column") + " names several, and one holds the values; pick it")
        if self.asked:
            return self.asked[0]
        if sum(is_date(table.labels[n]) for n in among) > 1:
            raise InputError("the dates run across a row: transpose the table, so they run down")
        dates = list(filter(self.holds_dates, among))
        if table.is_dated and dates:
            warn(
                f"the values are dated by {self._shown([table.date])}, and not by "
                f"{self._shown(dates)}; keep only the dates on which they were known"
            )
        usable = [n for n in among if n not in dates]
        if not self.request.words:  # a lone column of text is refused by its first cell
            usable = [n for n in usable if not is_text(table.columns[n])] or usable
        if not usable:
            raise InputError(NO_VALUES)
        headings = (*self.request.headings, "value")
        matches = (
            [n for n in usable if names(table.labels[n], heading, whole=whole)]
            for heading in headings
            for whole in (True, False)
        )
        found = usable if len(usable) == 1 else next(filter(None, matches), [])
        if len(found) == 1:
            return found[0]
        wanted = f"{'more than one' if found else 'none'} named {headings[0]}"
        raise InputError(
            f"there are several columns and {wanted}: choose among {self._shown(found or usable)} "
            "with " + option("column") + ", or keep only asset,value or date,asset,value"
        )

    def holds_dates(self, column: int) -> bool:
        cells = self.table.columns[column]
        first = next(filter(None, as_text(cells[:SEARCHED_ROWS]).to_pylist()), "")
        return pa.types.is_temporal(cells.type) or (is_date(first) and not first.isdigit())

    def is_an_asset(self, column: int) -> bool:
        """Whether its heading is one of the market's labels."""
        return _read(self.table.labels[column]) in self.known

    def labels_in(self, column: int) -> list[Hashable]:
        cells = as_text(self.table.columns[column]).to_pylist()
        if "" in cells:
            raise InputError(f"line {self.table.lines[cells.index('')]} names no asset: fill it in")
        return self.as_labels(cells)

    def as_labels(self, texts: Sequence[str]) -> list[Hashable]:
        return [self.known.get(_read(text), from_cell(text)) for text in texts]

    def _distinct(self, column: int) -> set[str]:
        return set(map(_read, as_text(self.table.columns[column].unique()).to_pylist()))

    def _holds_codes(self, column: int) -> bool:
        """Whole numbers may be tickers, as they are in Tokyo and at CRSP."""
        first = as_text(self.table.columns[column][:1])[0].as_py()
        return first.isdigit() and all(text.isdigit() for text in self._distinct(column))

    def _counts_rows(self, column: int) -> bool:
        table = self.table
        if table.header is None or not _ROW_NUMBERS.fullmatch(table.labels[column]):
            return False
        numbers = self._distinct(column)
        are_assets = numbers <= set(table.labels) or numbers <= self.known.keys()
        return self._holds_codes(column) and len(numbers) == len(table.lines) and not are_assets

    def _tells_rows_apart(self, column: int) -> bool:
        """Whether it differs among rows of one date, as it does not in a row that is repeated."""
        dates, cells = self.table.columns[self.table.date], self.table.columns[column]
        pairs = pa.table([dates, cells], ["date", "asset"]).group_by(["date", "asset"])
        return len(pairs.aggregate([])) > len(dates.unique())

    def _shown(self, columns: Sequence[int]) -> str:
        return some((self.table.labels[n] or f"column {n + 1}" for n in columns), 12)


def _read(cell: str) -> str:
    """A Mac may write an accent as a character of its own."""
    return unicodedata.normalize("NFC", from_cell(cell))
