"""A market: asset returns with the rate, benchmarks and clock that belong to them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks import count
from torchswarm.checks.prices import looks_like_prices
from torchswarm.checks.units import PERIODS_RETURN, warn_of_units
from torchswarm.data import calendar, frequency, gaps
from torchswarm.data.clock.compounding import compounded_on
from torchswarm.data.eligibility import MIN_HISTORY
from torchswarm.data.frames import as_pandas, is_dated, refuse_cells, require_same_rows, tidy
from torchswarm.data.rate import annual_rate
from torchswarm.data.screening import report_jumps
from torchswarm.data.universe import kept_assets, membership
from torchswarm.errors import InputError, concerning, parameter, warn
from torchswarm.text import some


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Market:
    """Simple returns of some assets, checked and put on one calendar.

    Args:
        returns: [T, N] fractions (1% is 0.01), NaN where an asset has none. See `to_returns`.
        risk_free: an annual fraction, or a dated Series of them. See `read_rate`.
        benchmarks: returns on any calendar, as a Series, a DataFrame or a dict of them.
        periods_per_year: inferred from the dates; needed for undated or intraday rows.
        synthetic: marks made-up data, so that results can say so.
        min_history: an asset is admitted once it has every return of this many months, or of a
            window that is shorter. None demands every row of the window, and keeps empty rows.
        universe: the assets that a decision may hold: booleans by date and asset, a list of
            labels, such lists by date, or rows of ticker, start and end. See `read_universe`.
        keep: the labels of cash or bill funds, which the rules on constant and stale prices spare.

    Attributes:
        rate: [T] the risk-free return of each period, from the last value known by then.
        benchmarks: [T, B] on the dates of `returns`, NaN outside a benchmark's span.
        universe: booleans shaped like `returns`, or None for all assets.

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
    min_history: int | None
    universe: pd.DataFrame | None
    keep: tuple[Hashable, ...]

    def __init__(
        self,
        returns: Any,
        risk_free: float | pd.Series = 0.0,
        benchmarks: Any = None,
        *,
        periods_per_year: float | None = None,
        synthetic: bool = False,
        min_history: int | None = MIN_HISTORY,
        universe: Any = None,
        keep: Iterable[Hashable] = (),
    ) -> None:
        if min_history is not None:
            min_history = count(parameter("min_history") + " (in months)", min_history)
        with concerning("returns"):
            given = checked_returns(returns, "returns")
            report_jumps(1 + given.to_numpy(), given.index, given.columns)
            rows = np.ones(len(given), bool) if min_history is None else _rows_with_returns(given)
            frame = _on_one_calendar(given[rows], fold_weekends=periods_per_year is None)
        periods = frequency.periods_per_year(frame.index, periods_per_year)
        if min_history is not None:
            gaps.report_edge_holidays(frame, periods)
        # Without dates, the other series are matched with the rows as they were given.
        base = frame if is_dated(frame) else given
        rows = np.ones(len(frame), bool) if is_dated(frame) else rows
        annual = annual_rate(base, as_pandas(risk_free), periods)[rows]
        vars(self).update(
            returns=frame,
            risk_free=risk_free,
            benchmarks=_benchmarks(base, as_pandas(benchmarks))[rows],
            periods_per_year=periods,
            synthetic=bool(synthetic),
            rate=pd.Series(annual / periods, frame.index, name="rate"),
            min_history=min_history,
            universe=None if universe is None else membership(universe, frame),
            keep=kept_assets(keep, frame.columns),
        )

    def __repr__(self) -> str:
        return market_repr(self)


def market_repr(market: Any) -> str:
    rows, assets = market.returns.shape
    label = "synthetic, " if market.synthetic else ""
    size = f"{assets} assets, {rows} periods, {market.periods_per_year:g} a year"
    return f"{type(market).__name__}({label}{size})"


def checked_returns(table: Any, what: str) -> pd.DataFrame:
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
    rows = frame.count().to_numpy()
    # Nothing gains 50% in most periods, or 5% in most of 30, without ever losing.
    enough = min(3, max(len(frame), 2))
    level = np.select([rows >= 30, rows >= enough], [0.05, 0.5], np.inf)
    if len(labels := frame.columns[looks_like_prices(values, level)]):
        raise InputError(
            f"{what} looks like prices: {some(labels)} never falls below zero, and is typically "
            f"{frame[labels[0]].median():g}. Pass to_returns(prices), or subtract 1 from gross "
            "returns"
        )
    return frame


def _rows_with_returns(returns: pd.DataFrame) -> np.ndarray:
    empty = gaps.empty_rows(returns)
    if (~empty).sum() < 2:  # one row would not show the period
        return np.ones_like(empty)
    # A first row is empty whenever returns come from pct_change, which needs no warning.
    if empty[1:].any():
        gaps.warn_of_empty_rows(returns.index[empty], "return")
    return ~empty


def _on_one_calendar(returns: pd.DataFrame, *, fold_weekends: bool) -> pd.DataFrame:
    returns = calendar.one_row_a_period(returns, calendar.compounded, "returns")
    if not (fold_weekends and calendar.has_weekends_in_part(returns.index)):
        return returns
    warn(
        "only some of the dates include weekends, so no one count of periods a year would fit; "
        "each weekend's returns are compounded into Monday's. "
        + frequency.PERIODS
        + " keeps the rows"
    )
    return calendar.without_weekends(returns)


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
    dated = {}
    for name, table in given.items():
        frame = checked_returns(table, f"benchmark {name}")
        if frame.shape[1] != 1:
            raise InputError(f"benchmark {name} has {frame.shape[1]} columns: give each a name")
        warn_of_units(
            parameter("benchmarks", written="benchmark") + f" {name}", frame, PERIODS_RETURN
        )
        aligned[name] = series = frame.iloc[:, 0].rename(name)
        if is_dated(returns) and is_dated(series):
            dated[name] = series
        else:
            require_same_rows(returns, series, f"benchmark {name}")
    if dated:
        rows = pd.DatetimeIndex(returns.index)
        on_rows = compounded_on(rows, returns.to_numpy(), list(dated.values()), "benchmark")
        aligned |= zip(dated, on_rows, strict=True)
    return pd.DataFrame(
        {name: np.asarray(values) for name, values in aligned.items()}, returns.index, dtype=float
    )
