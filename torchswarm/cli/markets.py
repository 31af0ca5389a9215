"""Markets from the files that options name."""

import os
import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from torchswarm.cli import options
from torchswarm.cli.config import Settings, Values, as_number, pick
from torchswarm.cli.files import reader_options, settled, universe
from torchswarm.cli.messages import about
from torchswarm.data import Market, calendar, read_prices, read_rate, read_returns, to_returns
from torchswarm.data.clock.spans import dated_by_ends
from torchswarm.data.eligibility import MIN_HISTORY
from torchswarm.data.reading.options import as_period
from torchswarm.errors import InputError, warn
from torchswarm.text import some

_BY_MARKET = ("risk_free", "benchmark")
_MARGIN = pd.Timedelta(days=40)  # a benchmark may date the first and last periods differently


class Priced(NamedTuple):
    market: Market
    prices: pd.DataFrame | None  # None if the files held returns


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
    if len(markets) > 1 and (
        lone := [n for n, m in markets.items() if m.market.returns.shape[1] == 1]
    ):
        warn(f"only one asset is in {some(lone)}; pass --join to make one market of all the files")
    return markets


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
    span = pick(values, "start", "end")
    frequency = values.get("frequency")
    reader = reader_options(values)
    prices = None
    if values.get("returns"):
        returns = read_returns(paths, **span, **reader)
        calendar.check_frequency(frequency)
        if frequency is not None:
            returns = calendar.on_frequency(returns, frequency, calendar.compounded, "returns")
    else:
        if reader.pop("unit", None):
            warn("--unit does nothing without --returns")
        prices = read_prices(paths, **span, **reader)
        returns = to_returns(prices, frequency)
    if values.get("dated_by_start"):
        returns = dated_by_ends(returns)
    if "universe" not in values:
        _warn_of_idle_options(values, "universe", "--universe")
    market = Market(
        returns,
        _rate(values),
        _benchmarks(values),
        periods_per_year=values.get("periods_per_year"),
        min_history=_min_history(values.get("min_history", MIN_HISTORY)),
        universe=universe(values, list(returns.columns)) if "universe" in values else None,
        keep=[
            label.strip()
            for item in values.get("keep", [])
            for label in ([item] if item in returns else item.split(","))
        ],
    )
    return Priced(market, prices)


def _benchmarks(values: Values) -> dict[Any, pd.Series]:
    reader = reader_options(values, "benchmark")
    are_returns = values.get("benchmark_returns")
    if not are_returns and reader.pop("unit", None):
        warn("--benchmark-unit does nothing without --benchmark-returns")
    if "start" in values:
        reader["start"] = as_period("start", values["start"]).start_time - _MARGIN
    if "end" in values:
        reader["end"] = as_period("end", values["end"]).end_time + _MARGIN
    benchmarks: dict[Any, pd.Series] = {}
    for path in values.get("benchmark", []):
        read = partial(read_returns if are_returns else read_prices, path)
        table = settled(read, "benchmark", reader, values)
        if not are_returns:
            with about("", "benchmark"):
                table = to_returns(table)
        for name, series in table.items():
            benchmarks[f"{name} ({path})" if name in benchmarks else name] = series
    if not benchmarks:
        _warn_of_idle_options(values, "benchmark", "--benchmark")
    return benchmarks


def _min_history(given: Any) -> Any:
    if isinstance(given, str) and given.lower() == "none":
        return None
    return int(given) if isinstance(given, str) and re.fullmatch(r"[0-9]{1,9}", given) else given


def _rate(values: Values) -> float | pd.Series:
    given, *others = values.get("risk_free", [0])
    if others:
        raise InputError("--risk-free is given twice; keep one, or write MARKET=RATE")
    if (number := as_number(given)) is None:
        if not os.path.exists(os.path.expanduser(given)):
            raise InputError(f"--risk-free {given} is no file and no number such as 0.03 or 3%")
        read = partial(read_rate, given, per=values.get("rate_per"))
        return settled(read, "rate", reader_options(values, "rate"), values)
    _warn_of_idle_options(values, "rate", "a file as --risk-free")
    return number


def _warn_of_idle_options(values: Values, role: str, needed: str) -> None:
    for key in values:
        if key.startswith(f"{role}_"):
            warn(f"{options.flag(key)} does nothing without {needed}")
