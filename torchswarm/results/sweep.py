"""What a sweep found, with labels back on. It reads the same from memory and from a folder."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch

from torchswarm.backtest import Impact, Track, metric_table
from torchswarm.backtest.splits import needs_one_history
from torchswarm.by_asset import ByAsset
from torchswarm.checks import flag, refusal
from torchswarm.errors import InputError, parameter
from torchswarm.estimation import Factors
from torchswarm.results.attribution import Attribution
from torchswarm.results.baselines import Baselines
from torchswarm.results.case import Case, MarketData, bands, metric_frame
from torchswarm.results.exclusions import SPLIT
from torchswarm.results.explainer import Explainer
from torchswarm.results.parts import STAGES, Parts
from torchswarm.results.reader import Reader
from torchswarm.results.risk_model import EstimatesOf
from torchswarm.results.samples import sample_of
from torchswarm.results.scoring import scored_track
from torchswarm.results.study import Study
from torchswarm.results.summary import impossible_table, summary_table
from torchswarm.runtime.devices import CPU
from torchswarm.text import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchswarm.results.comparison.compare import Comparison

# One seed, "mean" for the weights averaged over seeds, or None for every seed.
Seed = int | Literal["mean"] | None


class SweepResult:
    """The outcome of `sweep` or `load`.

    Attributes:
        seeds: as given to `sweep`, as an array.
        schedule: as given, before any axis of a grid changes it.
        paths: how many `PurgedCV` makes, or None under another schedule.
        fallback: as given.
        strategies: each strategy's settings as plain JSON, by name.
        in_sample: whether the returns were earned on the rows that chose the weights.
        complete: False if a stored run was cut short; only its finished seeds then appear.
        folder: where the results are stored, or None.
    """

    def __init__(
        self,
        study: Study,
        parts: Parts,
        folder: Path | None,
        complete: bool,
        estimates: EstimatesOf,
    ) -> None:
        self._study = study
        self._reader = Reader(study, parts)
        self._explainer = Explainer(self._reader, estimates)
        self.seeds = study.seeds
        self.strategies = {each.name: each.strategy for each in study.settings if each.strategy}
        self.schedule = study.schedule
        self.paths = study.paths if study.has_paths else None
        self.fallback = study.fallback
        self.in_sample = study.schedule is None
        self.complete = complete
        self.folder = folder

    def __repr__(self) -> str:
        sizes = len(self._study.markets), len(self._study.settings), len(self.seeds)
        label = sample_of(self)
        if axes := ", ".join(self._study.axes):
            label += f", over {axes}"
        elif not self.in_sample:
            label += f", {self.schedule!r}"
        shape = " x ".join(map(counted, sizes, ("market", "strategy", "seed")))
        return f"SweepResult({shape}, {label})"

    @property
    def cost_bps(self) -> Any:
        """As given, before any axis of a grid changes it: a number, a Series or a table."""
        return _as_given(self._study.costs.trading)

    @property
    def borrow_bps(self) -> Any:
        """As given, like `cost_bps`."""
        return _as_given(self._study.costs.borrowing)

    @property
    def fee_bps(self) -> Any:
        """As given, like `cost_bps`."""
        return _as_given(self._study.costs.fee)

    @property
    def impact(self) -> Impact | None:
        """As given, like `cost_bps`."""
        return self._study.costs.impact

    @property
    def markets(self) -> dict[Hashable, MarketData]:
        """Each market's data, by name."""
        return {case.name: case.market for case in self._study.cases}

    @property
    def synthetic(self) -> bool:
        """Whether any market is made up."""
        return any(case.market.synthetic for case in self._study.cases)

    @property
    def engine(self) -> str:
        """The engines that ran."""
        return self._ran_on("engine")

    @property
    def device(self) -> str:
        """The devices that they ran on."""
        return self._ran_on("device")

    @property
    def seconds(self) -> dict[str, float]:
        """Time spent in each stage, summed over workers and over resumed calls."""
        spent = [origin["seconds"] for origin in self._reader.origins()]
        return {stage: sum(seconds.get(stage, 0.0) for seconds in spent) for stage in STAGES}

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each market, strategy, seed and any path, with its axes and its metrics."""
        return summary_table(self._reader)

    @property
    def settings(self) -> pd.DataFrame:
        """By the name of each strategy, its value on each axis of a grid."""
        names = [setting.name for setting in self._study.settings]
        return self._study.points.set_axis(pd.Index(names, name="strategy", tupleize_cols=False))

    @property
    def impossible(self) -> pd.DataFrame:
        """A row for each setting of a grid that could not run on a market, with the `reason`."""
        return impossible_table(self._study)

    @cached_property
    def baselines(self) -> pd.DataFrame:
        """Each market's metrics for equal weights, on each schedule and cost, and benchmarks."""
        tables = []
        for market, baselines in zip(self._study.markets, self._baselines, strict=True):
            table = baselines.table()
            table.insert(0, "market", pd.Series([market] * len(table)))
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def baseline_returns(
        self, market: Hashable, strategy: Hashable = None, *, in_sample: bool = False
    ) -> pd.DataFrame:
        """The returns of equal weights, on the same terms, and of the benchmarks.

        Args:
            market: its name.
            strategy: in a grid, the setting whose schedule and costs apply. By default the first.
            in_sample: give those of the first training window instead.

        Returns:
            Dates x baselines.

        Raises:
            InputError: if the sweep has no such name.
        """
        baselines = self._baselines[self._reader.market(market)]
        baseline = baselines.all[0]
        if strategy is not None:
            baseline = baselines.of(self._reader.setting(market, strategy))
        return baseline.training_returns if in_sample else baseline.returns.copy()

    def weights(self, market: Hashable, strategy: Hashable, seed: Seed = None) -> pd.DataFrame:
        """The weights of each decision, as held after any fallback.

        Args:
            market: its name.
            strategy: its name.
            seed: one seed, "mean" for the weights averaged over seeds, or None for every seed.

        Returns:
            Decision dates x assets. For every seed, the rows are (seed, date). Under `PurgedCV`
            there are splits in place of dates.

        Raises:
            InputError: if the sweep has no such name or seed, or the table would not fit in memory.
        """
        case = self._reader.case(market, strategy)
        seeds, weights = self._reader.weights(market, strategy, seed)
        index = self._decisions_of(case, seeds, seed)
        return pd.DataFrame(weights.reshape(len(index), -1), index, case.assets)

    def returns(
        self,
        market: Hashable,
        strategy: Hashable,
        seed: Seed | list[int] = None,
        *,
        in_sample: bool = False,
    ) -> Any:
        """Net returns from the period after the first trade, or in a grid on the common dates.

        Args:
            market: its name.
            strategy: its name.
            seed: as in `weights`, or a list of seeds.
            in_sample: hold the first weights through their own training window instead.

        Returns:
            A Series by date, or for several seeds dates x seeds. Under `PurgedCV`, dates x paths
            or dates x (seed, path).

        Raises:
            InputError: if the sweep has no such name or seed, or the table would not fit in memory.
        """
        case = self._reader.case(market, strategy)
        case = case.training() if in_sample else case
        if in_sample or seed == "mean":
            seeds, weights = self._reader.weights(market, strategy, seed)
            returns = self._backtest(case, strategy, weights).returns.numpy()
        else:
            seeds, returns = self._reader.column(market, strategy, seed, "net_return")
        if case.windows.has_paths:
            columns = _by_seed(seeds, pd.RangeIndex(case.windows.paths), "path")
            table = pd.DataFrame(returns.reshape(len(columns), -1).T, case.earning_dates, columns)
            return table if _is_several(seed) else table.droplevel("seed", axis=1)
        table = pd.DataFrame(returns.T, case.earning_dates, pd.Index(seeds, name="seed"))
        return table if _is_several(seed) else table.iloc[:, 0]

    def decisions(
        self,
        market: Hashable,
        strategy: Hashable,
        seed: int | list[int] | None = None,
        *,
        forecasts: bool = True,
    ) -> pd.DataFrame:
        """How each decision went.

        Args:
            market: its name.
            strategy: its name.
            seed: one seed, a list of them, or None for every seed.
            forecasts: False leaves out the last column, and the time that it takes.

        Returns:
            By date or by (seed, date): the status, objective value, gap and turnover, and the
            annual "forecast_volatility" of the weights under the strategy's covariance. That is
            estimated again for this call, and is NaN, with a warning, if a stored run lacks it.

        Raises:
            InputError: if the sweep has no such name or seed, or the table would not fit in memory.
        """
        case = self._reader.case(market, strategy)
        columns = {}
        for name in ("status", "value", "gap", "turnover"):
            seeds, values = self._reader.column(market, strategy, seed, name)
            columns[name] = values.ravel()
        table = pd.DataFrame(columns, self._decisions_of(case, seeds, seed))
        if not flag("forecasts", forecasts):
            return table
        volatility = self._explainer.forecasts(market, strategy, seeds)
        return table.assign(forecast_volatility=volatility.ravel())

    def holdings(
        self, market: Hashable, strategy: Hashable, seed: Seed = None, *, by: Any = "asset"
    ) -> pd.DataFrame:
        """The weights at the start of each period, as they have drifted and been traded.

        Args:
            market: its name.
            strategy: its name.
            seed: as in `weights`.
            by: as in `attribution`. By factor, these are the exposures.

        Returns:
            The dates of `returns` x assets. For every seed, the rows are (seed, date).

        Raises:
            InputError: as in `attribution`.
        """
        return self._explainer.split(Attribution.holdings, market, strategy, seed, by)

    def attribution(
        self, market: Hashable, strategy: Hashable, seed: Seed = None, *, by: Any = "asset"
    ) -> pd.DataFrame:
        """Where each period's return came from. Each row sums to that of `returns`.

        Args:
            market: its name.
            strategy: its name.
            seed: as in `weights`.
            by: "asset"; "side", for long and short; a sector for each asset, which may be dated;
                "factor", for those of the strategy's `Factors`; or another `Factors`.

        Returns:
            The rows of `holdings`, with a column for each part, "cash" and each kind of cost.

        Raises:
            InputError: if the sweep has no such name or seed, a held asset has no sector, there is
                no factor model, or the table would not fit in memory.
        """
        return self._explainer.split(Attribution.returns, market, strategy, seed, by)

    def factor_risk(
        self, market: Hashable, strategy: Hashable, seed: Seed = None, *, by: Any = "factor"
    ) -> pd.DataFrame:
        """Each factor's share of the variance that was forecast at each decision.

        Args:
            market: its name.
            strategy: its name.
            seed: as in `weights`.
            by: "factor", for those of the strategy's `Factors`, or another `Factors`.

        Returns:
            The rows of `weights`, with a column for each factor and one for "specific" risk.

        Raises:
            InputError: if the sweep has no such name or seed, or there is no factor model.
        """
        if not (isinstance(by, Factors) or (isinstance(by, str) and by == "factor")):
            raise refusal("by", f"<{type(by).__name__}>", "give 'factor' or Factors(...)")
        return self._explainer.split(Attribution.risk, market, strategy, seed, by)

    def phases(self, market: Hashable, strategy: Hashable, seed: Seed = None) -> pd.DataFrame:
        """Metrics in and out of sample, each starting from cash.

        Args:
            market: its name.
            strategy: its name.
            seed: as in `weights`.

        Returns:
            The rows "in-sample", as in `returns`, and "out-of-sample"; by (phase, seed) for all.

        Raises:
            InputError: if the sweep has no such name or seed, or the table would not fit in memory.
        """
        case = self._reader.case(market, strategy)
        seeds, weights = self._reader.weights(market, strategy, seed)
        phases = {"in-sample": case.training()}
        if not self.in_sample:
            phases["out-of-sample"] = case
        tables = {}
        for name, phase in phases.items():
            table = metric_table(self._backtest(phase, strategy, weights), phase.scored)
            tables[name] = metric_frame(table).set_axis(seeds)
        both = pd.concat(tables, names=["phase", "seed"])
        return both if _is_several(seed) else both.droplevel("seed")

    def bands(self, market: Hashable, strategy: Hashable, level: float = 0.9) -> pd.DataFrame:
        """How much the weights differ among seeds.

        Args:
            market: its name.
            strategy: its name.
            level: the central share of the seeds that the range holds.

        Returns:
            By (date, asset): the "mean" weight, and the "low" and "high" ends of the range.

        Raises:
            InputError: if the sweep has no such name, or `level` is not between 0 and 1.
        """
        case = self._reader.case(market, strategy)
        axes = [case.decision_dates, case.assets]
        index = pd.MultiIndex.from_product(axes, names=[self._decision, "asset"])
        return bands(self._reader.column(market, strategy, None, "weight")[1], index, level)

    def clusters(self, market: Hashable, strategy: Hashable) -> pd.DataFrame | None:
        """Each decision's clusters.

        Args:
            market: its name.
            strategy: its name.

        Returns:
            Decision dates x assets: a cluster's number, -1 for noise or -2 for excluded. None
            without clustering.

        Raises:
            InputError: if the sweep has no such name.
        """
        case = self._reader.case(market, strategy)
        if (labels := self._reader.clusters(market, strategy)) is None:
            return None
        return pd.DataFrame(labels, case.decision_dates, case.assets, copy=True)

    def linkage(self, market: Hashable, strategy: Hashable) -> np.ndarray | None:
        """The tree of assets behind the last decision's clusters.

        Args:
            market: its name.
            strategy: its name.

        Returns:
            SciPy's linkage matrix over the assets not excluded then, or None without clustering.

        Raises:
            InputError: if the sweep has no such name.
        """
        return self._reader.one(market, strategy).pieces[0].part.linkage

    def excluded(self, market: Hashable, strategy: Hashable = None) -> pd.DataFrame:
        """The assets that were left out.

        Args:
            market: its name.
            strategy: the one whose dates and forecasts count. By default, those of all.

        Returns:
            Decision dates x assets: why an asset could not be held, or "" if it could.

        Raises:
            InputError: if the sweep has no such name.
        """
        setting = None if strategy is None else self._reader.setting(market, strategy)
        return self._reader.reasons(self._reader.market(market), setting)

    def untradable(self, market: Hashable) -> pd.DataFrame:
        """The assets that had returns but no volume, under `impact`.

        Args:
            market: its name.

        Returns:
            Decision dates x assets: True where an order could not be filled.

        Raises:
            InputError: if the sweep has no such name.
        """
        return self._study.cases[self._reader.market(market)].untradable(self.impact)

    def compare(
        self,
        metric: str = "sharpe",
        *,
        level: float = 0.95,
        trials: int | None = None,
        block: int | None = None,
        draws: int = 2000,
        seed: int = 0,
        against: Hashable = None,
    ) -> "Comparison":
        """Rank the strategies, and test whether seeds, dates or the search explain the lead.

        Args:
            metric: the column of `summary` that ranks them.
            level: of the bootstrap intervals.
            trials: every strategy tried, here or before, for the deflated Sharpe ratio.
            block: the bootstrap's block length in rows; by default the cube root of their count.
            draws: how many times it resamples.
            seed: of its random numbers.
            against: what the strategies are tested against: "cash", or the name of a strategy or a
                benchmark. By default, equal weights on each strategy's own terms.

        Returns:
            A `Comparison`.

        Raises:
            InputError: if the metric does not rank, a number is out of range, or some market has
                no such rival.
        """
        from torchswarm.results.comparison.compare import compare

        return compare(self, list(self.markets), metric, level, trials, block, draws, seed, against)

    def plot(
        self,
        kind: str = "equity",
        market: Hashable = None,
        strategy: Hashable = None,
        *,
        axes: Sequence[str] | None = None,
    ) -> "Figure":
        """Draw one figure. A name is needed only where there is a choice.

        Args:
            kind: a market's "equity", "drawdown", "seeds", "differences" or "convergence", or one
                strategy's "weights" or "clusters". A grid also has "heatmap", "timing" and
                "capacity", and `PurgedCV` has "paths".
            market: its name.
            strategy: its name. In a grid, the best by default.
            axes: the one or two of a heat map. By default, those that matter most.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: if the sweep has no such name or figure.
        """
        from torchswarm.report.sweep_figures import plot

        return plot(self, kind, market, strategy, axes)

    def report(
        self,
        path: str | Path,
        *,
        title: str | None = None,
        comparison: "Comparison | None" = None,
        strategy: Hashable = None,
        sectors: Any = None,
    ) -> Path:
        """Write one HTML file that needs no network.

        Args:
            path: where; it ends in .html.
            title: its heading.
            comparison: what `compare` returned; by default `compare()`.
            strategy: write this one's factsheet, in place of the report on them all.
            sectors: for a factsheet, a label for each asset. By default, the strategy's `groups`.

        Returns:
            The path.

        Raises:
            InputError: if nothing can be written there, `comparison` is of another sweep, or the
                sweep has no such strategy.
        """
        from torchswarm.report.factsheet import factsheet
        from torchswarm.report.pages import sweep_report

        if comparison is not None and getattr(comparison, "result", None) is not self:
            remedy = " is not of this sweep; pass what its compare() returned"
            raise InputError(parameter("comparison") + remedy)
        if strategy is not None and self._study.has_paths:
            raise needs_one_history("a factsheet")
        if strategy is not None:
            return factsheet(self, strategy, path, title, comparison, sectors)
        if sectors is not None:
            raise InputError(parameter("sectors") + " are for a factsheet; name its strategy")
        return sweep_report(self, path, title, comparison)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import sweep_card

        return sweep_card(self)

    @cached_property
    def _baselines(self) -> list[Baselines]:
        return [Baselines(self._study, market) for market in range(len(self._study.markets))]

    @property
    def _decision(self) -> str:
        return SPLIT if self._study.has_paths else "date"

    def _decisions_of(self, case: Case, seeds: np.ndarray, seed: Seed | list[int]) -> pd.Index:
        dates = case.decision_dates
        return _by_seed(seeds, dates, self._decision) if _is_several(seed) else dates

    def _backtest(self, phase: Case, strategy: Hashable, weights: np.ndarray) -> Track:
        costs = self._reader.setting(phase.name, strategy).costs
        return scored_track(torch.tensor(weights, device=CPU), phase, [costs])

    def _ran_on(self, key: str) -> str:
        used = {name for origin in self._reader.origins() for name in origin[key].split("+")}
        return ", ".join(sorted(used - {"none"})) or "none"


def _as_given(bps: float | ByAsset) -> Any:
    return bps.given.copy() if isinstance(bps, ByAsset) else bps


def _is_several(seed: Any) -> bool:
    return seed is None or isinstance(seed, list)


def _by_seed(seeds: np.ndarray, labels: pd.Index, name: str) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([pd.Index(seeds), labels], names=["seed", name])
