"""One optimised portfolio, and what can be said about it from its own window."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.backtest import Track, constant_mix, metric_table
from torchswarm.checks import flag, number
from torchswarm.errors import InputError, keyword, parameter, warn
from torchswarm.estimation import Factors
from torchswarm.problem.problems import Problems
from torchswarm.results.case import Case, MarketData, bands, metric_frame
from torchswarm.results.limits import costliest, limit_table
from torchswarm.results.orders import LARGEST_AMOUNT, latest_prices, whole_shares
from torchswarm.results.risk_model import SPECIFIC, Estimates, distinct
from torchswarm.results.stress import stressed
from torchswarm.results.ticket import ticket
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.explain.prices import Pricing
from torchswarm.strategy import Strategy, is_nested
from torchswarm.text import plain, some

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DUST = 5e-7  # what an interior-point finish leaves where the optimum has a zero
SEARCH_BOX = (
    "the paper's search box, which holds every asset and keeps the largest weight of an asset, or "
    "of a cluster, within 25 times the smallest"
)
_MOST_PRINTED = 20  # holdings
_MOST_PRICES = 5


class Trace(NamedTuple):
    """How many `steps` a swarm took, and its `best` value after each."""

    steps: int
    best: list[float]


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """The outcome of `optimize`. Every figure in it is in-sample. Printing it lists its holdings.

    Attributes:
        weights: by asset, 0 for an excluded one.
        value: the objective of `weights`, in its own units. CVaR and VaR are for one period.
        gap: a proven bound on the relative distance from the optimum, or NaN.
        status: "ok", "node limit", "unproven", "no excess return", "in breach" or "declined".
        draws: under `resample`, the weights that each seed found. `weights` is their average.
        holdings: the starting weights, if any were given.
        linkage: with clustering, SciPy's linkage matrix over the assets that are not excluded.
        strategy: as given to `optimize`.
        seed: likewise.
        engine: the engine that ran.
        device: the device that it ran on.
        in_sample: always True.
    """

    weights: pd.Series
    value: float
    gap: float
    status: str
    draws: pd.DataFrame | None
    holdings: pd.Series | None
    linkage: np.ndarray | None
    strategy: Strategy
    seed: int
    engine: str
    device: str
    _case: Case
    _unforecast: np.ndarray | None
    _problem: Problems
    _trace: Trace | Callable[[], Trace]
    _pricing_of: Callable[[Tensor], Pricing]
    _estimates: Estimates
    in_sample: bool = field(default=True, init=False)

    def __repr__(self) -> str:
        label = "synthetic, in-sample" if self.synthetic else "in-sample"
        return (
            f"Portfolio({len(self._held)} of {len(self.weights)} assets, {label} "
            f"value={self.value:.6g}, gap={self.gap:.2g}, status={self.status!r})"
        )

    def __str__(self) -> str:
        held = self._held
        shown = [(plain(asset), weight) for asset, weight in held.iloc[:_MOST_PRINTED].items()]
        width = max((len(asset) for asset, _ in shown), default=0)
        lines = [repr(self), *(f"  {asset:<{width}} {weight:8.2%}" for asset, weight in shown)]
        if len(rest := held.iloc[_MOST_PRINTED:]):
            lines.append(f"  and {len(rest)} more in .weights, which sum to {rest.sum():.2%}")
        if len(prices := costliest(self.limits, self._pricing.mandate)):
            listed = (f"{plain(name)} {price:.3g}" for name, price in prices.items())
            lines.append(f"The limits that cost most, by price: {some(listed, _MOST_PRICES)}.")
        if self.in_search_box:
            lines.append("Within the paper's search box; Constraints() allows any long-only mix.")
        return "\n".join(lines)

    @cached_property
    def history(self) -> pd.Series:
        """The swarm's best value at each step.

        Where the exact solver gave the weights, the swarm runs on the CPU when this is first read.
        """
        return pd.Series(self._traced.best, name="best value", dtype=float).rename_axis("step")

    @property
    def steps(self) -> int:
        """How many steps the swarm of `history` took. Under `resample`, the most that any took."""
        return self._traced.steps

    @property
    def market(self) -> MarketData:
        """The returns, rate and benchmarks that were fitted."""
        return self._case.market

    @property
    def periods_per_year(self) -> float:
        """What annualises the figures."""
        return self.market.periods_per_year

    @property
    def synthetic(self) -> bool:
        """Whether the market is made up."""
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
        used = self._problem.mask[0]
        labels = self._coordinates
        return pd.DataFrame(self._problem.cov.dense()[0, used][:, used].numpy(), labels, labels)

    @property
    def in_search_box(self) -> bool:
        """Whether the weights were kept in the paper's search box."""
        return self._problem.limits is None

    @property
    def risk_contributions(self) -> pd.Series:
        """By asset, its share of the variance under `cov`. They sum to 1; a hedge's is negative.

        The members of an equally weighted cluster divide its share equally.
        """
        coordinates = self._problem.coordinates()[0].numpy()
        weights = np.where(coordinates >= 0, self.weights, 0)
        mean, cov = self._problem.mean, self._problem.cov
        totals = np.bincount(coordinates.clip(min=0), weights, mean.shape[1])
        marginal = cov.times(mean.new_tensor(totals[None]))[0].numpy()
        parts = pd.Series(weights * marginal[coordinates], self.weights.index)
        return (parts / parts.sum() + 0.0).rename("risk contribution")

    @property
    def exposures(self) -> pd.Series:
        """The level of each of the constraints' `exposures`, by name."""
        limits = self.strategy.constraints
        case = self._case
        levels = {
            name: np.nan_to_num(loadings.at(case.assets, case.decisions)[0])
            @ self.weights.to_numpy()
            for name, (loadings, _, _) in ((limits and limits.exposures) or {}).items()
        }
        return pd.Series(levels, name="exposure", dtype=float)

    @cached_property
    def limits(self) -> pd.DataFrame:
        """For each limit, its "level", "floor", "cap", "slack" and shadow "price".

        The price is the change in `value` for each unit that the binding end is raised. It is NaN
        where the weights come from a search, an average, a fallback or nested allocation.
        """
        is_optimum = self.draws is None and self.status in ("ok", "node limit", "unproven")
        return limit_table(self._pricing, is_optimum=is_optimum and not is_nested(self.strategy))

    @cached_property
    def factor_risk(self) -> pd.DataFrame | None:
        """Under `Factors`: the "exposure" to each, and its "share" of the variance.

        The last row is the assets' specific risk. It is None under a covariance without factors.
        """
        if not isinstance(self.strategy.covariance, Factors):
            return None
        (model,) = self._estimates.factors()
        assert model is not None
        weights = self.weights.to_numpy()
        variances = model.variances(weights)
        columns = {
            "exposure": np.append(model.loadings @ weights, np.nan),
            "share": variances / (variances.sum() or np.nan),
        }
        names = [*model.names, distinct(SPECIFIC, model.names)]
        return pd.DataFrame(columns, pd.Index(names, name="factor", tupleize_cols=False))

    @property
    def clusters(self) -> pd.Series | None:
        """By asset: a cluster's number, -1 for noise or -2 for excluded."""
        if self._problem.clusters is None:
            return None
        return pd.Series(self._problem.clusters[0].tolist(), self.weights.index, name="cluster")

    @cached_property
    def excluded(self) -> pd.Series:
        """Why each asset that was left out could not be held."""
        reasons = self._case.reasons(self._unforecast).iloc[0].rename("reason")
        return reasons[reasons != ""]

    @cached_property
    def backfilled(self) -> pd.Series:
        """For each asset with a shorter history, how many of the first rows were filled in."""
        rows = pd.Series(self._case.backfilled_rows()[0], self.weights.index, name="rows")
        return rows[rows > 0]

    @property
    def asset_returns(self) -> pd.DataFrame:
        """Dates x assets, as they were fitted and scored: with the `backfilled` rows."""
        given = self.market.returns
        return pd.DataFrame(self._case.history.returns, given.index, given.columns, copy=True)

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
        """Dates x baselines."""
        return self._case.baseline_returns(self._track(self._case.equal_weights()).returns)

    def bands(self, level: float = 0.9) -> pd.DataFrame:
        """How much the `draws` of a resampled portfolio differ.

        Args:
            level: the central share of the draws that the range holds.

        Returns:
            By asset: the "mean" weight, and the "low" and "high" ends of the range.

        Raises:
            InputError: if the strategy does not resample, or `level` is not between 0 and 1.
        """
        if self.draws is None:
            raise InputError("bands need many fits; optimise with Strategy(resample=True)")
        return bands(self.draws.to_numpy(), self.weights.index, level)

    def orders(self, amount: float, prices: Any, *, fractional: bool = False) -> pd.DataFrame:
        """The shares to buy, or to sell short. Rounding to whole numbers heeds no limit.

        A short takes the nearest number. A long is within one share of its weight, unless the
        rounded shorts raise too little cash, which the longs then make up in equal amounts.

        Args:
            amount: the cash to invest, which is never overspent, unless the weights are geared.
            prices: by asset, or a table whose last row is used.
            fractional: give exact numbers of shares. Otherwise a warning names each holding that
                rounds to none.

        Returns:
            By held asset: its "weight", "price", "shares" and their "value".

        Raises:
            InputError: if a held asset has no positive price.
        """
        amount = number("amount", amount, 0, LARGEST_AMOUNT)
        weights = self.weights[self.weights != 0]
        price = latest_prices(prices, weights.index)
        exact = weights.to_numpy() * amount / price
        funds = amount * (weights.sum() if weights.sum() > 1 + DUST else 1)
        shares = exact if flag("fractional", fractional) else whole_shares(exact, price, funds)
        if len(unbought := weights[(shares == 0) & (weights.abs() > DUST)]) and amount:
            warn(
                f"{len(unbought)} holdings, {unbought.abs().sum():.1%} of the portfolio, round to "
                f"no shares: {some(unbought.index, 20)}; raise the "
                + parameter("amount")
                + ", or pass "
                + keyword("fractional", True)
            )
        columns = {"price": price, "shares": shares, "value": shares * price}
        return pd.DataFrame({"weight": weights} | columns)

    def trades(
        self, shares: Any, prices: Any, cash: float = 0, lot: Any = 1, cost_bps: Any = 0
    ) -> pd.DataFrame:
        """The ticket that takes what is held to these weights, as nearly as whole lots can.

        It keeps the limits, of the wealth both before its costs and after, and leaves the cash to
        pay those. A limit that is an equality is kept to within a lot. If no lots near the weights
        keep some limit, a warning says by how much.

        Args:
            shares: those that are held, by asset. Any without a weight is sold in full.
            prices: by asset, or a table whose last row is used.
            cash: beside the shares, with the proceeds of any shorts.
            lot: each other trade is a multiple of so many shares. It may differ by asset.
            cost_bps: basis points on buys plus sells, likewise.

        Returns:
            By asset: the shares "held", the signed "shares" to trade, and those held "after"; the
            trade's "price", "value" and "cost"; and the "weight" that results, beside its "target".

        Raises:
            InputError: if an asset to trade has no positive price, or all is worth nothing.
        """
        weights = self.weights.where(self.weights.abs() > DUST, 0)
        return ticket(self._pricing.mandate, weights, shares, prices, cash, lot, cost_bps)

    def stress(self, scenarios: Any) -> pd.Series:
        """What these weights would return in each of some scenarios, before costs.

        Args:
            scenarios: names mapped to a pair of dates, or to returns by asset or by factor. The
                weights are bought and held through the dates, both included. Whatever a shock does
                not name stays as it is.

        Returns:
            The return, by name.

        Raises:
            InputError: if the market has no such dates, or no such asset or factor.
        """

        def exposures() -> pd.Series:
            risk = self.factor_risk
            return pd.Series(dtype=float) if risk is None else risk["exposure"].iloc[:-1]

        return stressed(scenarios, self.weights, self._case, exposures)

    def plot(self, kind: str = "weights") -> "Figure":
        """Draw one figure.

        Args:
            kind: "weights", "equity", "drawdown", "clusters" or "convergence".

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: if this portfolio has no such figure.
        """
        from torchswarm.report.portfolio_figures import plot

        return plot(self, kind)

    def report(self, path: str | Path, *, title: str | None = None) -> Path:
        """Write one HTML file that needs no network.

        Args:
            path: where; it ends in .html.
            title: its heading.

        Returns:
            The path.

        Raises:
            InputError: if nothing can be written there.
        """
        from torchswarm.report.pages import portfolio_report

        return portfolio_report(self, path, title)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import portfolio_card

        return portfolio_card(self)

    @cached_property
    def _pricing(self) -> Pricing:
        return self._pricing_of(self._weights[0, 0])

    @cached_property
    def _traced(self) -> Trace:
        return self._trace if isinstance(self._trace, Trace) else self._trace()

    @property
    def _held(self) -> pd.Series:
        """The weights that are not zero, the largest in size first."""
        held = self.weights[self.weights.abs() > DUST]
        return held.sort_values(key=abs, ascending=False, kind="stable")

    @property
    def _coordinates(self) -> pd.Index:
        used = np.flatnonzero(self._problem.mask[0].numpy())
        unclustered = self._problem.members is None
        return self.weights.index[used] if unclustered else pd.Index(used, name="cluster")

    @property
    def _weights(self) -> Tensor:
        return torch.tensor(self.weights.to_numpy(), device=CPU).view(1, 1, -1)

    def _track(self, weights: Tensor) -> Track:
        return Track(constant_mix(weights[0], self._case.history), weights, weights.abs().sum(-1))
