"""A market laid out for a schedule, and the labelled tables that results make from it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.backtest import (
    Costs,
    History,
    Impact,
    Rates,
    Windows,
    month_numbers,
    return_metrics,
    risk_metrics,
    risks_last,
)
from torchswarm.backtest.impact import untradable
from torchswarm.by_asset import Decisions
from torchswarm.data import EXCLUSIONS, Market, eligibility
from torchswarm.data.eligibility import MIN_HISTORY, eligibility_on, history_starts, stopped_rows
from torchswarm.data.gaps import edge_holidays
from torchswarm.data.market import market_repr
from torchswarm.errors import InputError, parameter
from torchswarm.estimation import backfilled
from torchswarm.results.exclusions import SPLIT
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.transfers import all_sent

EQUAL_WEIGHT = "equal weight"


@dataclass(frozen=True, eq=False, repr=False)
class MarketData:
    """What a result keeps of a `Market`. It serves wherever a market does.

    Attributes:
        returns: dates x assets, simple returns.
        rate: the risk-free return of each period.
        benchmarks: dates x benchmarks.
        periods_per_year: what annualises them.
        synthetic: whether the market is made up.
        min_history: the months of returns that admit an asset, or None for a whole window.
        universe: booleans shaped like `returns`, or None for all assets.
        keep: the assets that may have constant or stale prices.
    """

    returns: pd.DataFrame
    rate: pd.Series
    benchmarks: pd.DataFrame
    periods_per_year: float
    synthetic: bool
    min_history: int | None = MIN_HISTORY
    universe: pd.DataFrame | None = None
    keep: tuple[Hashable, ...] = ()
    _buys_stopped: bool = False  # as version 0.1.0 did, for the runs that it stored

    __repr__ = market_repr


def market_data(market: Any) -> MarketData:
    """From a `Market`, or from a bare table of returns."""
    if isinstance(market, str):
        remedy = "pass to_returns(read_prices(path)) or a Market"
        raise InputError(parameter("market") + f" is {market!r}: {remedy}")
    if not isinstance(market, Market | MarketData):
        market = Market(market)
    # Copies, because results are computed lazily and the caller may go on to change the market.
    return MarketData(
        returns=market.returns.copy(),
        rate=market.rate.copy(),
        benchmarks=market.benchmarks.copy(),
        periods_per_year=market.periods_per_year,
        synthetic=market.synthetic,
        min_history=market.min_history,
        universe=None if market.universe is None else market.universe.copy(),
        keep=market.keep,
        _buys_stopped=isinstance(market, MarketData) and market._buys_stopped,
    )


@dataclass(frozen=True, eq=False)
class Case:
    """A named market and its windows. `benchmarked` asks for the benchmark-relative metrics."""

    name: Hashable
    market: MarketData
    windows: Windows
    benchmarked: bool

    @property
    def assets(self) -> pd.Index:
        return self.market.returns.columns

    @property
    def decision_dates(self) -> pd.Index:
        """Splits have numbers instead."""
        if self.windows.has_paths:
            return pd.RangeIndex(len(self.windows), name=SPLIT)
        return self.decisions.dates

    @property
    def decisions(self) -> Decisions:
        return Decisions(self.market.returns.index, self.windows.stops - 1)

    @property
    def trades(self) -> Decisions:
        """When the costs of each trade of a path are known."""
        return Decisions(self.market.returns.index, self.windows.priced_on)

    @property
    def earning_dates(self) -> pd.Index:
        return self.market.returns.index[self.windows.earning]

    @cached_property
    def observed(self) -> History:
        """The market's own numbers. A holiday at either end of the table has returns of zero."""
        market = self.market
        benchmark = None
        if market.benchmarks.shape[1]:
            benchmark = market.benchmarks.iloc[:, 0].to_numpy()
        elif self.benchmarked:
            benchmark = np.full(len(market.returns), np.nan)
        returns = np.asfortranarray(market.returns.to_numpy())  # an asset's rows lie together
        if market.min_history is not None:
            holidays = edge_holidays(market.returns, market.periods_per_year)
            if holidays.any():
                returns = returns.copy(order="F")
                returns[holidays] = 0
        return History(returns, market.rate.to_numpy(), benchmark, market.periods_per_year)

    @cached_property
    def history(self) -> History:
        """What a backtest earns. In-sample, short histories are completed as the fit saw them."""
        observed = self.observed
        if not (self.windows.in_sample and self.backfilled_rows().any()):
            return observed
        (window,) = self.windows.learning
        eligible = self.exclusions()[0] == 0
        start = int(self.history_starts()[0, eligible].min())
        returns = observed.returns.copy()
        returns[window.start : start, eligible] = observed.rate[window.start : start, None]
        returns[start : window.stop, eligible] = self.completed(0)
        return replace(observed, returns=returns)

    @property
    def scored(self) -> History:
        """The history of the rows on which decisions earn."""
        rows = self.windows.earning
        if self.history is not self.observed:
            return self.history[rows]
        return self._stretches.setdefault((rows.start, rows.stop), self.observed[rows])

    @cached_property
    def _stretches(self) -> dict[tuple[int, int], History]:
        """Schedules that are scored on the same rows share what is worked out from those."""
        return {}

    def on(self, windows: Windows) -> "Case":
        """The same market, and no copy of it, under other windows."""
        if windows is self.windows:
            return self
        other = replace(self, windows=windows)
        vars(other).update(observed=self.observed, _stretches=self._stretches)
        return other

    def rates(self, costs: Sequence[Costs]) -> Rates:
        return Rates.of(costs, self.assets, self.trades, self.observed)

    def untradable(self, impact: Impact | None) -> pd.DataFrame:
        """Decision dates x assets: True for one that has a return then, but no volume."""
        is_listed = ~np.isnan(self.observed.returns[self.decisions.positions])
        lacks_volume = impact is not None and untradable(impact, self.assets, self.decisions)
        return pd.DataFrame(is_listed & lacks_volume, self.decision_dates, self.assets)

    def training(self) -> "Case":
        """The first decision alone, held through the very rows that it learned from."""
        return self.on(self.windows.training())

    def exclusions(self) -> np.ndarray:
        """[W, N] indices into `EXCLUSIONS`; 0 where an asset is eligible."""
        return self._admission[0]

    def history_starts(self) -> np.ndarray:
        """[W, N]: the row from which an asset has every return of the window."""
        return self._admission[1]

    def backfilled_rows(self) -> np.ndarray:
        """[W, N]: how many of the window's first rows each eligible asset lacks."""
        return np.where(
            self.exclusions() == 0, self.history_starts() - self.windows.starts[:, None], 0
        )

    def completed(self, window: int) -> np.ndarray:
        """The eligible assets' returns [rows, n] from their longest history on, backfilled."""
        eligible = self.exclusions()[window] == 0
        firsts = self.history_starts()[window, eligible]
        start = int(firsts.min())
        returns = self.observed.returns.T[eligible, start : self.windows.stops[window]].T
        return backfilled(returns, firsts - start) if firsts.max() > start else returns

    @cached_property
    def backfill_bytes(self) -> int:
        """The memory that the filled-in rows of all windows take."""
        if not np.isnan(self.observed.returns).any():
            return 0
        missing = self.backfilled_rows()
        return 8 * int((missing.max(1) * (missing > 0).sum(1)).sum())

    @cached_property
    def _admission(self) -> tuple[np.ndarray, np.ndarray]:
        market = self.market
        returns = self.observed.returns
        # After a total loss there is nothing left to buy, and no log return.
        tradable = np.where(returns > -1, returns, np.nan)
        starts = self.windows.starts
        stops = self.windows.stops
        if (stretches := self.windows.stretches) is not None:
            codes = eligibility_on(stretches, tradable, self.assets.isin(market.keep))
            return codes, np.broadcast_to(starts[:, None], codes.shape)
        needed_from = None
        if market.min_history is not None:
            months = month_numbers(market.returns.index, market.periods_per_year)
            needed_from = months.searchsorted(
                months[stops - 1] - min(market.min_history, months[-1] + 1), "right"
            )
        codes = eligibility(
            tradable,
            starts,
            stops,
            needed_from=needed_from,
            members=None if market.universe is None else market.universe.to_numpy()[stops - 1],
            kept=self.assets.isin(market.keep),
            stopped_rows=None if market._buys_stopped else stopped_rows(market.periods_per_year),
        )
        return codes, history_starts(tradable, starts, stops)

    def reasons(self, unforecast: np.ndarray | None = None) -> pd.DataFrame:
        """Decision dates x assets. Where windows share a date, any one's reason stands.

        `unforecast` [W, N] marks the assets that a strategy had no forecast for.
        """
        codes = self.exclusions()
        if unforecast is not None:
            codes = np.where(unforecast & (codes == 0), EXCLUSIONS.index("no forecast"), codes)
        dates = self.decision_dates
        if not self.windows.has_paths:
            firsts = np.unique(self.windows.stops, return_index=True)[1]
            codes, dates = np.maximum.reduceat(codes, firsts), dates[firsts]
        return pd.DataFrame(np.array(EXCLUSIONS, dtype=object)[codes], dates, self.assets)

    def equal_weights(self) -> Tensor:
        """[1, W, N] equal over the eligible assets, and cash where there are none."""
        eligible = self.exclusions() == 0
        return torch.tensor(eligible / eligible.sum(1, keepdims=True).clip(min=1), device=CPU)[None]

    def baseline_returns(self, equal: Tensor) -> pd.DataFrame:
        """The equal-weight returns `equal` [1, T] beside the benchmarks'."""
        table = self.market.benchmarks.iloc[self.windows.earning].copy()
        table.insert(0, EQUAL_WEIGHT, equal[0].numpy(), allow_duplicates=True)
        return table

    def baselines(self, equal: Mapping[str, Tensor]) -> pd.DataFrame:
        """The equal-weight metrics, then each benchmark's over the periods that it covers."""
        scored = self.scored
        tables = [metric_frame(equal, periods=len(scored.rate))]
        for values in self.market.benchmarks.to_numpy()[self.windows.earning].T:
            rows = np.isfinite(values)
            returns = torch.tensor(values[None, rows], device=CPU)
            own = return_metrics(returns, scored[rows]) | risk_metrics(returns) if any(rows) else {}
            tables.append(metric_frame(own).reindex([0]).assign(periods=rows.sum()))
        names = [EQUAL_WEIGHT, *self.market.benchmarks]
        return pd.concat(tables).set_axis(pd.Index(names, name="baseline", tupleize_cols=False))


def metric_frame(table: Mapping[str, Tensor], **constants: Any) -> pd.DataFrame:
    columns = (each.numpy() for each in all_sent(table.values(), CPU))
    return pd.DataFrame(risks_last(dict(zip(table, columns, strict=True)) | constants))


def bands(draws: np.ndarray, index: pd.Index, level: Any) -> pd.DataFrame:
    """The mean of `draws` [S, len(index)], and the range that holds the central `level` of them."""
    if not isinstance(level, float) or not 0 < level < 1:
        remedy = "give a fraction between 0 and 1, such as 0.9"
        raise InputError(parameter("level") + f" is {level!r}: {remedy}")
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return pd.DataFrame({"mean": draws.mean(0), "low": low, "high": high}, index)
