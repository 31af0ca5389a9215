"""Which columns hold each asset's volumes, and the close at which its shares were traded."""

from contextlib import suppress
from dataclasses import dataclass, field

import pandas as pd

from torchswarm.data.fields import are_fields, like_ticker, pick_closes
from torchswarm.data.reading import crsp, layout
from torchswarm.data.reading.bars import close_by_shape, is_quote_history
from torchswarm.data.reading.cells import numbers_of
from torchswarm.data.reading.numerals import has_values
from torchswarm.data.reading.options import Options
from torchswarm.data.reading.table import Table
from torchswarm.data.reading.volume_words import Heading, heading
from torchswarm.data.volumes import move_like_prices
from torchswarm.data.words import CLOSES, meaning
from torchswarm.errors import InputError, held_back, option, warn
from torchswarm.text import some

_PAID = ("close", "last", "value", "adjusted")  # nobody paid a price that is net of later dividends
_PRICES = ("adjusted", "close", "last", "open", "high", "low")


@dataclass(frozen=True)
class Fields:
    """One asset's columns, or those of all in a long table."""

    labels: dict[int, str]
    volumes: dict[int, Heading] = field(default_factory=dict)
    close: int | None = None

    @property
    def is_adjusted(self) -> bool:
        return self.close is not None and meaning(self.labels[self.close]) == "adjusted"


def find_fields(
    table: Table, dates: pd.DatetimeIndex, options: Options
) -> tuple[dict[str | None, Fields], int | None] | None:
    """The fields by asset, and any column of tickers. None if each column is an asset."""
    others, texts = layout.beside_dates(table)
    numeric = [n for n in others if n not in texts]
    paired = layout.fields_and_assets(table, numeric) if numeric else None
    # "Share volume" beside "Dollar volume" is not a pair of assets.
    if paired and not all(
        heading(table.labels[n]).kind and table.labels[n] not in pair for n, pair in paired.items()
    ):
        layout.refuse_other_dates(table, texts)
        return _of_pairs(table, paired, options.labels), None
    tickers = layout.ticker_column(table, dates, others, texts)
    labels = {n: table.labels[n] for n in others if n != tickers}
    numeric = [n for n in numeric if n != tickers]
    asked = [layout.position_of(table.labels, label) for label in options.labels or ()]
    if is_quote_history(table, options.decimal):
        volumes = {5: Heading("volume")} if len(labels) == 6 else {}
        return {None: Fields(labels, _asked(labels, asked) or volumes, 1)}, None
    close = _close(table, labels)
    volumes = _volumes(labels, close)
    of_one_asset = (
        tickers is not None
        or are_fields([labels[n] for n in numeric])
        or (bool(volumes) and any(map(crsp.is_price, labels.values())))
        or any(not like_ticker(labels[n]) and volumes[n].kind != "value" for n in volumes)
    )
    rest = [n for n in numeric if n not in volumes and n not in asked]
    if close is None and (of_one_asset or len(asked) == 1):
        close = _close_by_shape(table, dates, rest, options.decimal)
        of_one_asset |= close is not None
    if not of_one_asset:
        return None
    name = None
    if close is None and tickers is None and not are_fields([labels[n] for n in numeric]):
        if len(rest) > 1 and not asked:
            raise InputError(
                f"{some(labels[n] for n in volumes)} stands beside {some(labels[n] for n in rest)} "
                "and does not say whose it is: give each asset a file, or a column of its own"
            )
        if len(rest) == 1:  # as in Date,AAPL,Volume
            close, name = rest[0], labels[rest[0]] or None
    if tickers is not None and len(numeric) == 1 and not _is_price(labels[numeric[0]]):
        asked, close = asked or numeric, None  # a long table's only numbers, however headed
    volumes = _asked(labels, asked) or volumes
    return {name: Fields(labels, volumes, None if close in volumes else close)}, tickers


def _of_pairs(
    table: Table, paired: dict[int, tuple[str, str]], wanted: list[str] | None
) -> dict[str | None, Fields]:
    """`wanted` may name a field, assets, or both."""
    known = [*dict.fromkeys(name for pair in paired.values() for name in pair)]
    names = {known[layout.position_of(known, label)] for label in wanted or ()}
    by_asset: dict[str, dict[int, str]] = {}
    for column, (label, asset) in paired.items():
        by_asset.setdefault(asset, {})[column] = label
    found: dict[str | None, Fields] = {}
    chosen = names & by_asset.keys()
    for asset, labels in by_asset.items():
        if asset in chosen or not chosen:
            close = _close(table, labels)
            asked = _asked(labels, [n for n in labels if labels[n] in names])
            found[asset] = Fields(
                labels, asked if names - chosen else _volumes(labels, close), close
            )
    return found


def _is_price(label: str) -> bool:
    return meaning(label) in _PRICES or crsp.is_price(label)


def _volumes(labels: dict[int, str], close: int | None) -> dict[int, Heading]:
    return {n: heading(label) for n, label in labels.items() if heading(label).kind and n != close}


def _asked(labels: dict[int, str], asked: list[int]) -> dict[int, Heading]:
    if len(asked) > 1:
        raise InputError(option("column") + " names several, and one holds the volumes; pick it")
    for n in asked:
        if n not in labels or _is_price(labels[n]):
            raise InputError(
                option("column") + f" names {labels.get(n, 'the dates or the tickers')}, and not "
                f"volumes: choose among {some(labels.values(), 12)}"
            )
    # Being asked for, a Value is as likely a volume as a Turnover is.
    found = {n: heading(labels[n]) for n in asked}
    return {n: h._replace(kind="turnover") if h.kind == "value" else h for n, h in found.items()}


def _close(table: Table, labels: dict[int, str]) -> int | None:
    """The close on the same footing as the shares: the plain one, unless they are adjusted."""
    if signed := [n for n, label in labels.items() if crsp.is_price(label)]:
        return signed[0]
    columns = [n for n, label in labels.items() if meaning(label) in CLOSES]
    if not columns:
        return None
    kinds = {heading(label).kind for label in labels.values()}
    order = CLOSES if "adjusted" in kinds and not kinds & {"shares", "volume"} else _PAID
    with suppress(InputError):  # of two alike, the user chooses by giving the prices
        closes = pick_closes(
            [labels[n] for n in columns],
            [None] * len(columns),
            lambda n: has_values(table.columns[columns[n]]),
            order,
        )
        return columns[closes[None]]
    return None


def _close_by_shape(
    table: Table, dates: pd.DatetimeIndex, columns: list[int], decimal: str | None
) -> int | None:
    close = None
    with held_back(True), suppress(InputError):  # their advice is for a reader of prices
        close = close_by_shape(table, dates, columns, decimal, adjusted=False)
    # The volumes of a large and a small company enclose those of others, as bars do.
    if close is None or not move_like_prices(numbers_of(table, [close], decimal, kind="price")):
        return None
    warn(
        f"by the shape of the numbers, {table.labels[close]!r} is taken for the close: "
        + option("prices")
        + " gives others"
    )
    return close
