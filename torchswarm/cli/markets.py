"""Markets and holdings from the files that options name."""

import csv
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from torchswarm.cli import options
from torchswarm.cli.config import Settings, Values, as_number, by_label
from torchswarm.cli.messages import about
from torchswarm.cli.output import from_cell
from torchswarm.data import Market, read_prices, read_rate, to_returns
from torchswarm.data.messages import when
from torchswarm.errors import InputError, warn
from torchswarm.text import some

_BY_MARKET = ("risk_free", "benchmark")


class Priced(NamedTuple):
    market: Market
    prices: pd.DataFrame


def read_markets(settings: Settings, *, join: bool) -> dict[str, Priced]:
    """A market for each file, or one for all if `join`, and one for each table with files."""
    files = settings.shared.get("files", [])
    named = _named(files) if not join or len(files) < 2 else {"market": files}
    for name, table in settings.market.items():
        if "files" in table:
            named.setdefault(name, table["files"])
        elif name not in named:
            raise InputError(
                f"[market.{name}] has no files; add them, or name one of {list(named)}"
            )
    if not named:
        raise InputError("no prices are given; name a file or a folder, or try: torchswarm demo")
    markets = {}
    for name, paths in named.items():
        flags = _own_flags(settings.flags, name, list(named))
        with about(name if len(named) > 1 else ""):
            markets[name] = _read(paths, settings.top | settings.market.get(name, {}) | flags)
    if len(markets) > 1 and (lone := [n for n, m in markets.items() if m.prices.shape[1] == 1]):
        warn(f"only one asset is in {some(lone)}; pass --join to make one market of all the files")
    return markets


def read_holdings(items: list[Any]) -> dict[str | None, float]:
    """From ASSET=WEIGHT items, tables, and CSV files such as `optimize` itself writes."""
    entries: list[Any] = []
    for item in items:
        is_file = isinstance(item, Path) or (
            isinstance(item, str) and ("=" not in item or os.path.isfile(item))
        )
        entries += _holdings_file(Path(os.path.expanduser(item))) if is_file else [item]
    return by_label("holdings", entries)


def _holdings_file(path: Path) -> list[dict[str, str]]:
    remedy = "give a UTF-8 CSV with a row of asset,weight for each holding"
    try:
        rows = [row for row in csv.reader(path.read_text("utf-8-sig").splitlines()) if any(row)]
    except (OSError, ValueError, csv.Error) as error:
        cause = getattr(error, "strerror", "it is not such text")
        raise InputError(f"{path} cannot be read ({cause}); {remedy}") from None
    if not rows or any(len(row) != len(rows[0]) or len(row) < 2 for row in rows):
        raise InputError(f"{path} is not a table of two columns or more; {remedy}")
    header = [cell.strip().lower() for cell in rows[0]]
    if "weight" not in header[1:] and len(header) > 2:
        raise InputError(f"{path} has several columns and none named weight; {remedy}")
    column = header.index("weight", 1) if "weight" in header[1:] else 1
    body = rows if as_number(header[column]) is not None else rows[1:]
    return [{from_cell(row[0].strip()): row[column].strip()} for row in body]


def _named(files: list[Path]) -> dict[str, list[Path]]:
    """By the file's own name, or by its whole path where names repeat."""
    if repeated := [path for path, times in Counter(files).items() if times > 1]:
        raise InputError(f"{some(repeated)} is given twice; name each market once")
    stems = [Path(os.path.abspath(path)).stem for path in files]
    return {
        stem if stems.count(stem) == 1 else str(path): [path]
        for stem, path in zip(stems, files, strict=True)
    }


def _own_flags(flags: Values, market: str, markets: list[str]) -> Values:
    """Keep, of MARKET=VALUE items, this market's. Its own rate replaces the one for all."""
    own = {key: value for key, value in flags.items() if key not in _BY_MARKET}
    for key in _BY_MARKET:
        mine = []
        common = []
        for item in flags.get(key, []):
            name, equals, value = item.partition("=")
            if not equals or (name not in markets and os.path.exists(item)):
                common.append(item)
            elif name not in markets:
                raise InputError(
                    f"{options.flag(key)} names no market: {name!r}; use {some(markets, 20)}"
                )
            elif name == market:
                mine.append(value)
        if chosen := (mine or common) if key == "risk_free" else mine + common:
            own[key] = chosen
    return own


def _read(paths: list[Path], values: Values) -> Priced:
    prices = _between(read_prices(paths, **_reader(values, "")), values)
    returns = to_returns(prices, values.get("frequency"))
    with about("", "rate"):
        rate = _rate(values)
    benchmarks: dict[Any, pd.Series] = {}
    for path in values.get("benchmark", []):
        with about("", "benchmark"):
            table = to_returns(read_prices(path, **_reader(values, "benchmark_")))
        for name, series in table.items():
            benchmarks[f"{name} ({path})" if name in benchmarks else name] = series
    if not benchmarks:
        _warn_of_idle_options(values, "benchmark", "--benchmark")
    market = Market(returns, rate, benchmarks, periods_per_year=values.get("periods_per_year"))
    return Priced(market, prices)


def _rate(values: Values) -> float | pd.Series:
    given, *others = values.get("risk_free", [0])
    if others:
        raise InputError("--risk-free is given twice; keep one, or write MARKET=RATE")
    if (number := as_number(given)) is None:
        if not os.path.exists(os.path.expanduser(given)):
            raise InputError(f"--risk-free {given} is no file and no number such as 0.03 or 3%")
        return read_rate(given, unit=values.get("rate_unit"), **_reader(values, "rate_"))
    _warn_of_idle_options(values, "rate", "a file as --risk-free")
    return number


def _warn_of_idle_options(values: Values, role: str, needed: str) -> None:
    for key in values:
        if key.startswith(f"{role}_"):
            warn(f"{options.flag(key)} does nothing without {needed}")


def _reader(values: Values, prefix: str) -> Values:
    given = {key: values[prefix + key] for key in options.READER if prefix + key in values}
    if len(given.get("column", ())) == 1:
        given["column"] = given["column"][0]
    # A sheet named 2024 is likelier than a workbook with that many.
    if re.fullmatch(r"[0-9]{1,2}", str(given.get("sheet"))):
        given["sheet"] = int(given["sheet"])
    return given


def _between(prices: pd.DataFrame, values: Values) -> pd.DataFrame:
    if "start" not in values and "end" not in values:
        return prices
    days = pd.DatetimeIndex(prices.index).tz_localize(None)
    start, end = (_period(key, values[key]) if key in values else None for key in ("start", "end"))
    kept = prices[
        (days >= (days[0] if start is None else start.start_time))
        & (days <= (days[-1] if end is None else end.end_time))
    ]
    if len(kept) < 2:
        raise InputError(
            f"--start and --end leave {len(kept)} rows of prices; choose days within "
            f"{when(days[0])} to {when(days[-1])}"
        )
    return kept


def _period(key: str, given: Any) -> pd.Period:
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", str(given)):
            return pd.Period(str(given))
    except ValueError:
        pass
    raise InputError(
        f"{options.flag(key)} is {given!r}; give a date as 2024, 2024-12 or 2024-12-31"
    )
