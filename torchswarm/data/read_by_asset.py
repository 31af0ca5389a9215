"""Forecasts, weights, sectors and membership, from files that are read as those of prices are."""

from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from torchswarm.checks import flag, refusal
from torchswarm.data.reading.options import Options, Request, Source
from torchswarm.errors import InputError, concerning
from torchswarm.text import some

if TYPE_CHECKING:
    from torchswarm.data.reading.columns import Columns

Values: TypeAlias = pd.Series | pd.DataFrame


def read_values(
    source: Source,
    *,
    assets: Iterable[Hashable] | None = None,
    column: str | list[str] | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Values:
    """Read numbers by asset, such as forecasts, weights, bounds, costs, loadings or a covariance.

    The table has rows of asset and value, or of date, asset and value, in any order and among
    other columns; or a column of dates beside one for each asset; or a labelled matrix.

    Args:
        source: as in `read_prices`.
        assets: the market's labels. They show which column names the assets, if several could.
        column: the label of the column of values, or several labels of a wide table.
        unit: "percent" divides all the numbers by 100. A cell such as 5% needs no such word.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.

    Returns:
        A Series by asset, or a DataFrame of dates x assets with NaN for blanks. Rows that are
        labelled like 2021-03 keep a PeriodIndex, and are known when their periods end.

    Raises:
        InputError: if a file can't be read or is ambiguous. It names the option to pass.

    Example:
        >>> with open("views.csv", "w") as file:
        ...     print("Name;Ticker;Forecast", "Bank;BNP;7,5%", sep="\\n", file=file)
        >>> ts.read_values("views.csv").to_dict()
        {'BNP': 0.075}
    """
    options = Options(column, dayfirst, decimal, encoding, sheet, unit=unit)
    return values_from(source, options, Request(("forecast", "weight"), _listed(assets)))


def read_sectors(
    source: Source,
    *,
    assets: Iterable[Hashable] | None = None,
    column: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Values:
    """Read a label for each asset, such as its sector, to serve as a strategy's `clustering`.

    Args:
        source: as in `read_prices`. The table is laid out as in `read_values`.
        assets: the market's labels. They show which column names the assets, if several could.
        column: the label of the column to read. By default, one that is headed like Sector.
        dayfirst: whether 01/02/2024 is the first of February.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.

    Returns:
        Text, as a Series by asset or a DataFrame of dates x assets.

    Raises:
        InputError: if a file can't be read or is ambiguous. It names the option to pass.
    """
    options = Options(column, dayfirst, None, encoding, sheet)
    return values_from(source, options, Request(("sector", "group"), _listed(assets), words=True))


def read_universe(
    source: Source,
    *,
    assets: Iterable[Hashable] | None = None,
    inclusive: bool | None = None,
    column: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Values:
    """Read the members of an index by date, to serve as a market's `universe`.

    The table has spells, as rows of ticker, start and an end that may be blank; or each date's
    members, as rows of date and ticker; or marks of 0 and 1, laid out as in `read_values`.

    Args:
        source: as in `read_prices`.
        assets: the market's labels. They show which column names the assets, if several could.
        inclusive: whether a spell's end is its last day inside. By default it is the first day
            outside, unless an asset's spells end the day before its next ones begin.
        column: the label of the column of marks in a long table.
        dayfirst: whether 01/02/2024 is the first of February.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.

    Returns:
        True and False by date and asset. A row holds until the next.

    Raises:
        InputError: if a file can't be read or is ambiguous. It names the option to pass.
    """
    from torchswarm.data.reading.membership import members_in  # Arrow is slow to import

    ends = None if inclusive is None else flag("inclusive", inclusive)
    options = Options(column, dayfirst, None, encoding, sheet)
    request = Request((), _listed(assets), words=True, keys="members")
    members = values_from(source, options, request, lambda table: members_in(table, ends))
    return members.astype(float).astype("boolean" if members.isna().any(axis=None) else bool)


@concerning("source")
def values_from(
    source: Source,
    options: Options,
    request: Request,
    read: "Callable[[Columns], Values] | None" = None,
) -> Values:
    """What `read` makes of the source's tables; by default, their values."""
    from torchswarm.data.reading.by_asset import values_in
    from torchswarm.data.reading.columns import Columns
    from torchswarm.data.reading.sources import read_source

    def in_file(tables: list[Any], name: str) -> list[Values]:
        return [(read or values_in)(Columns(each, options, request, name)) for each in tables]

    found = read_source(source, options, request, in_file)
    parts = [(path, part) for path, own in found.items() for part in own]
    if len(parts) > 1 and request.keys == "members":  # a file's silence is no mark
        raise InputError(
            f"{some(found)}: membership must be one table; join the files, or give dated lists "
            "under the same header"
        )
    return parts[0][1] if len(parts) == 1 else _joined(parts)


def _joined(parts: list[tuple[Path, Values]]) -> Values:
    """Where they overlap they must agree."""
    files = some(dict.fromkeys(path for path, _ in parts))
    tables = [part for _, part in parts]
    if len({(type(table), str(table.index.dtype)) for table in tables}) > 1:
        raise InputError(f"{files}: the tables are not all dated alike; date them the same way")
    stacked = [table if table.ndim == 1 else table.stack(future_stack=True) for table in tables]
    filled = [cells.dropna() for cells in stacked if cells.notna().any()]
    if not filled:
        raise InputError(f"{files}: every value is missing; export them again")
    cells = pd.concat(filled)
    by_place = cells.groupby(level=list(range(cells.index.nlevels)), sort=False)
    if len(clashing := (counts := by_place.nunique()).index[counts > 1]):
        raise InputError(f"{files}: the files give {clashing[0]} different values; keep one")
    merged = by_place.first()
    return merged if tables[0].ndim == 1 else merged.unstack().sort_index()


def _listed(assets: Any) -> tuple[Hashable, ...]:
    if isinstance(assets, str) or not isinstance(assets, Iterable | None):
        raise refusal("assets", assets, "give the market's labels, such as returns.columns")
    return () if assets is None else tuple(assets)
