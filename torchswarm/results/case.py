"""A market laid out for a schedule, and the labelled tables that results make from it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.backtest import History, Windows, return_metrics
from torchswarm.data import EXCLUSIONS, Market, eligibility
from torchswarm.data.market import market_repr
from torchswarm.errors import InputError, parameter

EQUAL_WEIGHT = "equal weight"
BASIS_POINTS = 10_000  # in 1


@dataclass(frozen=True, eq=False, repr=False)
class MarketData:
    """What a result keeps of a `Market`. It serves wherever a market does.

    Attributes:
        returns: dates x assets, simple returns.
        rate: the risk-free return of each period.
        benchmarks: dates x benchmarks.
        periods_per_year: what annualises them.
        synthetic: whether the market is made up.
    """

    returns: pd.DataFrame
    rate: pd.Series
    benchmarks: pd.DataFrame
    periods_per_year: float
    synthetic: bool

    __repr__ = market_repr


def market_data(market: Any) -> MarketData:
    """From a `Market`, or from a bare table of returns."""
    if isinstance(market, str):
        remedy = "pass to_returns(read_prices(path)) or a Market"
        raise InputError(parameter("market") + f" is {market!r}: {remedy}")
    if not isinstance(market, Market | MarketData):
        market = Market(market)
    # Copies, because results are computed lazily and the caller may go on to change the market.
    returns = market.returns.copy()
    rate = market.rate.copy()
    benchmarks = market.benchmarks.copy()
    return MarketData(returns, rate, benchmarks, market.periods_per_year, market.synthetic)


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
        return self.market.returns.index[self.windows.stops - 1]

    @property
    def earning_dates(self) -> pd.Index:
        return self.market.returns.index[self.windows.earning]

    @property
    def history(self) -> History:
        market = self.market
        benchmark = None
        if market.benchmarks.shape[1]:
            benchmark = market.benchmarks.iloc[:, 0].to_numpy()
        elif self.benchmarked:
            benchmark = np.full(len(market.returns), np.nan)
        returns = market.returns.to_numpy()
        rate = market.rate.to_numpy()
        return History(returns, rate, benchmark, market.periods_per_year)

    @property
    def scored(self) -> History:
        """The history of the rows on which decisions earn."""
        return self.history[self.windows.earning]

    def exclusions(self) -> np.ndarray:
        """[W, N] indices into `EXCLUSIONS`; 0 where an asset is eligible."""
        returns = self.history.returns
        # After a total loss there is nothing left to buy, and no log return.
        tradable = np.where(returns > -1, returns, np.nan)
        return eligibility(tradable, self.windows.starts, self.windows.stops)

    def reasons(self) -> pd.DataFrame:
        reasons = np.array(EXCLUSIONS)[self.exclusions()]
        return pd.DataFrame(reasons, self.decision_dates, self.assets)

    def equal_weights(self) -> Tensor:
        """[1, W, N] equal over the eligible assets, and cash where there are none."""
        eligible = self.exclusions() == 0
        return torch.tensor(eligible / eligible.sum(1, keepdims=True).clip(min=1))[None]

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
            own = (
                return_metrics(torch.tensor(values[None, rows]), scored[rows]) if any(rows) else {}
            )
            tables.append(metric_frame(own).reindex([0]).assign(periods=rows.sum()))
        names = [EQUAL_WEIGHT, *self.market.benchmarks]
        return pd.concat(tables).set_axis(pd.Index(names, name="baseline", tupleize_cols=False))


def metric_frame(table: Mapping[str, Tensor], **constants: Any) -> pd.DataFrame:
    return pd.DataFrame({name: values.cpu().numpy() for name, values in table.items()} | constants)


def bands(draws: np.ndarray, index: pd.Index, level: Any) -> pd.DataFrame:
    """The mean of `draws` [S, len(index)], and the range that holds the central `level` of them."""
    if not isinstance(level, float) or not 0 < level < 1:
        remedy = "give a fraction between 0 and 1, such as 0.9"
        raise InputError(parameter("level") + f" is {level!r}: {remedy}")
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return pd.DataFrame({"mean": draws.mean(0), "low": low, "high": high}, index)
