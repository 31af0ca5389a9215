"""One optimised portfolio, and what can be said about it from its own window."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm import clustering
from torchswarm.backtest import Track, constant_mix, metric_table
from torchswarm.checks import number
from torchswarm.data.messages import some
from torchswarm.errors import InputError
from torchswarm.solvers import Problems
from torchswarm.strategy import Strategy
from torchswarm.results.case import Case, MarketData, bands, metric_frame
from torchswarm.pipeline.prepare import asset_covariance, fitted_returns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """The outcome of `optimize`. Every figure in it is in-sample.

    Attributes:
        weights: by asset, 0 for an excluded one.
        value: the annualised objective of `weights`.
        gap: a proven bound on the relative distance from the optimum, or NaN.
        status: "ok" or "no excess return".
        history: the swarm's best value at each step.
        steps: how many steps the swarm took.
        draws: under `resample`, the weights that each seed found. `weights` is their average.
        holdings: the starting weights, if any were given.
    """

    weights: pd.Series
    value: float
    gap: float
    status: str
    history: pd.Series
    steps: int
    draws: pd.DataFrame | None
    holdings: pd.Series | None
    strategy: Strategy
    seed: int
    engine: str
    device: str
    _case: Case
    _problem: Problems
    in_sample: bool = field(default=True, init=False)

    def __repr__(self) -> str:
        label = "synthetic, in-sample" if self.synthetic else "in-sample"
        return (
            f"Portfolio({(self.weights != 0).sum()} of {len(self.weights)} assets, {label} "
            f"value={self.value:.6g}, gap={self.gap:.2g}, status={self.status!r})"
        )

    @property
    def market(self) -> MarketData:
        return self._case.market

    @property
    def periods_per_year(self) -> float:
        return self.market.periods_per_year

    @property
    def synthetic(self) -> bool:
        return self.market.synthetic

    @property
    def risk_free(self) -> float:
        """The window's average annual rate."""
        return float(self.market.rate.mean() * self.periods_per_year)

    @property
    def mean(self) -> pd.Series:
        """The annual returns over `risk_free` that were assumed, by asset or by cluster."""
        mean = self._problem.mean[self._problem.mask]
        return pd.Series(mean.numpy(), self._coordinates, name="excess return")

    @property
    def cov(self) -> pd.DataFrame:
        """The annual covariance that goes with `mean`."""
        used, labels = self._problem.mask[0], self._coordinates
        return pd.DataFrame(self._problem.cov[0, used][:, used].numpy(), labels, labels)

    @property
    def clusters(self) -> pd.Series | None:
        """By asset: a cluster's number, -1 for noise or -2 for excluded."""
        if self._problem.clusters is None:
            return None
        return pd.Series(self._problem.clusters[0].tolist(), self.weights.index, name="cluster")

    @cached_property
    def excluded(self) -> pd.Series:
        """Why each asset that was left out could not be held."""
        reasons = self._case.reasons().iloc[0].rename("reason")
        return reasons[reasons != ""]

    @cached_property
    def returns(self) -> pd.Series:
        """Returns before costs, with the weights restored each period, as objectives assume."""
        returns = self._track(self._weights).returns[0]
        return pd.Series(returns.numpy(), self.market.returns.index, name="portfolio")

    @cached_property
    def metrics(self) -> pd.Series:
        """The metrics of `returns`. Turnover is that of the trade from `holdings`."""
        table = metric_table(self._track(self._weights), self._case.history)
        metrics = metric_frame(table).astype(float).iloc[0].rename("in-sample")
        if self.holdings is not None:
            metrics["turnover"] = (self.weights - self.holdings).abs().sum()
        return metrics

    @cached_property
    def baselines(self) -> pd.DataFrame:
        """The same metrics for equal weights and for each benchmark."""
        track = self._track(self._case.equal_weights())
        return self._case.baselines(metric_table(track, self._case.history))

    @cached_property
    def baseline_returns(self) -> pd.DataFrame:
        return self._case.baseline_returns(self._track(self._case.equal_weights()).returns)

    @cached_property
    def linkage(self) -> np.ndarray | None:
        """SciPy's linkage matrix over the assets that are not excluded, for a dendrogram."""
        case, strategy = self._case, self.strategy
        (kept,) = eligible = case.exclusions() == 0
        if strategy.clustering is None or kept.sum() < 2:
            return None
        spans = (case.windows.starts, case.windows.stops, eligible)
        cov = asset_covariance(case.history, strategy, *spans)
        returns = fitted_returns(case.history, strategy)[:, kept]
        own_cov = None if cov is None else cov[0][np.ix_(kept, kept)]
        return clustering.linkage(strategy.clustering, returns, own_cov)

    def bands(self, level: float = 0.9) -> pd.DataFrame:
        """By asset: the mean of the `draws`, and the range of their central `level`."""
        if self.draws is None:
            raise InputError("bands need many fits; optimise with Strategy(resample=True)")
        return bands(self.draws.to_numpy(), self.weights.index, level)

    def orders(self, amount: float, prices: Any) -> pd.DataFrame:
        """Whole shares to buy with `amount` of cash, which is never overspent.

        `prices` is by asset, or is a table whose last row is used. Each position is within one
        share of its weight, so it can pass a limit by as much.
        """
        amount = number("amount", amount, 0, 1e15)
        weights = self.weights[self.weights != 0]
        price = _latest_prices(prices, weights.index)
        exact = weights.to_numpy() * amount / price
        shares = np.floor(exact)
        # Rounding down always fits. Round up where it gains most, while the cash lasts.
        for at in np.argsort((0.5 - exact % 1) * price, kind="stable"):
            if exact[at] % 1 >= 0.5:
                shares[at] += 1
                shares[at] -= (shares * price).sum() > amount
        while (shares * price).sum() > amount:  # weights can sum to a hair over 1
            shares[np.where(shares > 0, price, np.inf).argmin()] -= 1
        columns = {"price": price, "shares": shares.astype(np.int64), "value": shares * price}
        return pd.DataFrame({"weight": weights} | columns)

    def plot(self, kind: str = "weights") -> "Figure":
        """Draw the "weights", "equity", "drawdown", "clusters" or "convergence"."""
        from torchswarm.report.portfolio_figures import plot

        return plot(self, kind)

    def report(self, path: str | Path, *, title: str | None = None) -> Path:
        """Write one HTML file that needs no network."""
        from torchswarm.report.pages import portfolio_report

        return portfolio_report(self, path, title)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import portfolio_card

        return portfolio_card(self)

    @property
    def _coordinates(self) -> pd.Index:
        used = np.flatnonzero(self._problem.mask[0].numpy())
        unclustered = self._problem.members is None
        return self.weights.index[used] if unclustered else pd.Index(used, name="cluster")

    @property
    def _weights(self) -> Tensor:
        return torch.tensor(self.weights.to_numpy()).view(1, 1, -1)

    def _track(self, weights: Tensor) -> Track:
        return Track(constant_mix(weights[0], self._case.history), weights, weights.abs().sum(-1))


def by_asset(name: str, given: Any) -> pd.Series:
    """A mapping or Series of numbers by label, as floats with NaN for anything else."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{name} is a {type(given).__name__}; give a dict or a Series by asset")
    series = pd.Series(given)
    if series.index.has_duplicates:
        repeated = some(series.index[series.index.duplicated()])
        raise InputError(f"{name} lists {repeated} more than once; give each asset one value")
    return pd.to_numeric(series, errors="coerce").astype(float)


def _latest_prices(prices: Any, assets: pd.Index) -> np.ndarray:
    if isinstance(prices, pd.DataFrame) and len(prices):
        prices = prices.sort_index().iloc[-1]
    price = by_asset("prices", prices).reindex(assets).to_numpy()
    if (unusable := ~(np.isfinite(price) & (price > 0))).any():
        raise InputError(f"prices has no positive price for {some(assets[unusable])}; add one")
    return price
