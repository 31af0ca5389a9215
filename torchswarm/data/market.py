"""A market: asset returns with the rate, benchmarks and clock that belong to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks.prices import looks_like_prices
from torchswarm.data.clock import compound_on, infer_periods, rate_on
from torchswarm.data.frames import is_dated, refuse_cells, tidy
from torchswarm.data.messages import quoted
from torchswarm.errors import InputError, concerning, keyword, parameter, warn
from torchswarm.text import some

# Annual rates beyond these are taken for percentages.
_LOWEST_RATE = -0.05
_HIGHEST_RATE = 1.0
_PERIODS = parameter("periods_per_year", written="Market(returns, periods_per_year=...)")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Market:
    """Simple returns of some assets, checked and put on one calendar.

    Args:
        returns: [T, N] fractions (1% is 0.01), NaN where an asset has none. See `to_returns`.
        risk_free: an annual fraction, or a dated Series of them. See `read_rate`.
        benchmarks: returns on any calendar, as a Series, a DataFrame or a dict of them.
        periods_per_year: inferred from the dates; needed for undated or intraday rows.
        synthetic: marks made-up data, so that results can say so.

    Attributes:
        rate: [T] the risk-free return of each period, from the last value known by then.
        benchmarks: [T, B] on the dates of `returns`, NaN outside a benchmark's span.

    Raises:
        InputError: if the returns look like prices or percentages, the rate is not an annual
            fraction, or the dates do not say how long a period is.

    Example:
        >>> ts.Market([[0.01, 0.02], [-0.01, 0.0], [0.03, -0.02]], 0.02, periods_per_year=12)
        Market(2 assets, 3 periods, 12 a year)
    """

    returns: pd.DataFrame
    risk_free: float | pd.Series
    benchmarks: pd.DataFrame
    periods_per_year: float
    synthetic: bool
    rate: pd.Series

    def __init__(
        self,
        returns: Any,
        risk_free: float | pd.Series = 0.0,
        benchmarks: Any = None,
        *,
        periods_per_year: float | None = None,
        synthetic: bool = False,
    ) -> None:
        with concerning("returns"):
            frame = _checked_returns(returns, "returns")
        periods = _periods_per_year(frame.index, periods_per_year)
        vars(self).update(
            returns=frame,
            risk_free=risk_free,
            benchmarks=_benchmarks(frame, benchmarks),
            periods_per_year=periods,
            synthetic=bool(synthetic),
            rate=pd.Series(_annual_rate(frame, risk_free) / periods, frame.index, name="rate"),
        )

    def __repr__(self) -> str:
        return market_repr(self)


def market_repr(market: Any) -> str:
    rows, assets = market.returns.shape
    label = "synthetic, " if market.synthetic else ""
    size = f"{assets} assets, {rows} periods, {market.periods_per_year:g} a year"
    return f"{type(market).__name__}({label}{size})"


def _checked_returns(table: Any, what: str) -> pd.DataFrame:
    frame = tidy(table, what)
    values = frame.to_numpy()
    if np.isnan(values).all():
        raise InputError(f"{what} holds only NaN: give at least one return")
    refuse_cells(
        frame,
        values < -1,
        what,
        "a simple return is at least -1: divide percentages by 100, and apply expm1 to log returns",
    )
    count = frame.count().to_numpy()
    # Nothing gains 50% in most periods, or 5% in most of 30, without ever losing.
    enough = min(3, max(len(frame), 2))
    level = np.select([count >= 30, count >= enough], [0.05, 0.5], np.inf)
    if len(labels := frame.columns[looks_like_prices(values, level)]):
        raise InputError(
            f"{what} looks like prices: {some(labels)} never falls below zero, and is typically "
            f"{frame[labels[0]].median():g}. Pass to_returns(prices), or subtract 1 from gross "
            "returns"
        )
    return frame


def _periods_per_year(index: pd.Index, given: Any) -> float:
    inferred = infer_periods(index) if isinstance(index, pd.DatetimeIndex) else None
    if given is None:
        if inferred is None:
            dated = isinstance(index, pd.DatetimeIndex)
            fault = "dates too few, uneven or close to tell the period" if dated else "no dates"
            raise InputError(
                f"returns has {fault}: index it by date, or pass " + _PERIODS + ", such as 252 for "
                "trading days or 12 for months"
            )
        return inferred
    if not _is_number(given) or not 0 < given < np.inf:
        raise InputError(
            parameter("periods_per_year") + f" is {given!r}: give a positive number such as 252"
        )
    if inferred and not 0.85 < given / inferred < 1.15:
        used = keyword("periods_per_year", f"{given:g}", written=f"periods_per_year={given:g}")
        warn(used + f" is used, but the dates suggest {inferred:g}")
    return float(given)


@concerning("risk_free")
def _annual_rate(returns: pd.DataFrame, risk_free: Any) -> np.ndarray:
    if _is_number(risk_free) and np.isfinite(float(risk_free)):
        annual = np.full(len(returns), float(risk_free))
    elif isinstance(risk_free, pd.Series | pd.DataFrame):
        annual = _dated_rate(returns, tidy(risk_free, "risk_free"))
    else:
        raise InputError(
            f"risk_free is {quoted(risk_free)}: give an annual fraction such as 0.03, "
            "or a dated Series of them, as read_rate returns"
        )
    wrong = annual[(annual < _LOWEST_RATE) | (annual >= _HIGHEST_RATE)]
    if len(wrong):
        raise InputError(
            f"risk_free holds {wrong[0]:g}, which would be {wrong[0]:.0%} a year: it takes annual "
            "fractions, so divide a rate in percent by 100"
        )
    if annual.max() > 0.25:
        warn(f"risk_free reaches {annual.max():.0%} a year: if it is in percent, divide it by 100")
    return annual


def _dated_rate(returns: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    if table.shape[1] != 1:
        raise InputError(f"risk_free has the columns {some(table.columns)}: pass one of them")
    rate = table.iloc[:, 0].dropna()
    if rate.empty:
        raise InputError("risk_free holds only NaN: give at least one rate")
    if is_dated(returns) and is_dated(rate):
        return rate_on(pd.DatetimeIndex(returns.index), rate)
    _require_same_rows(returns, rate, "risk_free")
    return rate.to_numpy()


@concerning("benchmarks")
def _benchmarks(returns: pd.DataFrame, given: Any) -> pd.DataFrame:
    if given is None:
        given = {}
    elif isinstance(given, pd.Series):
        given = {"benchmark" if given.name is None else given.name: given}
    elif isinstance(given, pd.DataFrame):
        given = dict(tidy(given, "benchmarks").items()) if given.shape[1] else {}
    elif not isinstance(given, Mapping):
        raise InputError(
            f"benchmarks is a {type(given).__name__}: give a Series, DataFrame or dict"
        )
    aligned = {}
    for name, table in given.items():
        frame = _checked_returns(table, f"benchmark {name}")
        if frame.shape[1] != 1:
            raise InputError(f"benchmark {name} has {frame.shape[1]} columns: give each a name")
        series = frame.iloc[:, 0].rename(name)
        if is_dated(returns) and is_dated(series):
            aligned[name] = compound_on(pd.DatetimeIndex(returns.index), series)
        else:
            _require_same_rows(returns, series, f"benchmark {name}")
            aligned[name] = series.to_numpy()
    return pd.DataFrame(aligned, returns.index, dtype=float)


def _require_same_rows(returns: pd.DataFrame, other: pd.Series, what: str) -> None:
    if not other.index.equals(returns.index):
        raise InputError(
            f"{what} cannot be lined up with returns: index both by date, "
            "or give it a value for each row under the same index"
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
