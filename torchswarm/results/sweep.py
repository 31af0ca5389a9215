"""What a sweep found, with labels back on. It reads the same from memory and from a folder."""

from collections.abc import Hashable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch

from torchswarm.backtest import Track, backtest, metric_table
from torchswarm.results.case import BASIS_POINTS, Case, MarketData, bands, metric_frame
from torchswarm.results.parts import STAGES, Parts
from torchswarm.results.reader import Reader, rows_of
from torchswarm.results.study import Study
from torchswarm.runtime.memory import check_fits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchswarm.results.comparison.compare import Comparison

# One seed, "mean" for the weights averaged over seeds, or None for every seed.
Seed = int | Literal["mean"] | None
_BYTES_PER_ROW = 320  # of the summary


class SweepResult:
    """The outcome of `sweep` or `load`.

    Attributes:
        seeds: as given to `sweep`, as an array.
        schedule: as given.
        cost_bps: as given.
        fallback: as given.
        strategies: each strategy's settings as plain JSON, by name.
        in_sample: whether the returns were earned on the rows that chose the weights.
        complete: False if a stored run was cut short; only its finished seeds then appear.
        folder: where the results are stored, or None.
    """

    def __init__(self, study: Study, parts: Parts, folder: Path | None, complete: bool) -> None:
        self._study = study
        self._reader = Reader(study, parts)
        self.seeds = study.seeds
        self.strategies = study.strategies
        self.schedule = study.schedule
        self.cost_bps = study.cost_bps
        self.fallback = study.fallback
        self.in_sample = study.schedule is None
        self.complete = complete
        self.folder = folder

    def __repr__(self) -> str:
        sizes = map(len, (self._study.markets, self.strategies, self.seeds))
        label = "in-sample" if self.in_sample else f"out-of-sample, {self.schedule!r}"
        return "SweepResult({} markets x {} strategies x {} seeds, {})".format(*sizes, label)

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
        """A row for each market, strategy and seed, with its metrics."""
        rows = len(self._study.markets) * len(self.strategies) * len(self.seeds)
        check_fits(_BYTES_PER_ROW * rows, "the summary", "query its Parquet files with DuckDB")
        tables = []
        for market in self._study.markets:
            for strategy in self.strategies:
                if parts := self._reader.finished(market, strategy):
                    seeds, order = rows_of(parts, self.seeds)
                    keys = {"market": [market] * len(seeds), "strategy": [strategy] * len(seeds)}
                    table = pd.concat([part.summary for part in parts]).iloc[order]
                    tables.append(
                        pd.DataFrame(keys | {"seed": seeds}).join(table.reset_index(drop=True))
                    )
        if not tables:
            return pd.DataFrame(columns=["market", "strategy", "seed"])
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def baselines(self) -> pd.DataFrame:
        """Each market's metrics for equal weights, on the same terms, and for its benchmarks."""
        tables = []
        for case in self._study.cases:
            track = self._backtest(case, case.equal_weights())
            table = case.baselines(metric_table(track, case.scored)).reset_index()
            table.insert(0, "market", pd.Series([case.name] * len(table)))
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def baseline_returns(self, market: Hashable, *, in_sample: bool = False) -> pd.DataFrame:
        """The returns of equal weights, on the same terms, and of the benchmarks.

        Args:
            market: its name.
            in_sample: give those of the first training window instead.

        Returns:
            Dates x baselines.

        Raises:
            InputError: if the sweep has no such name.
        """
        case = self._reader.case(market)
        phase = case.training() if in_sample else case
        return phase.baseline_returns(self._backtest(phase, case.equal_weights()).returns)

    def weights(self, market: Hashable, strategy: Hashable, seed: Seed = None) -> pd.DataFrame:
        """The weights of each decision, as held after any fallback.

        Args:
            market: its name.
            strategy: its name.
            seed: one seed, "mean" for the weights averaged over seeds, or None for every seed.

        Returns:
            Decision dates x assets. For every seed, the rows are (seed, date).

        Raises:
            InputError: if the sweep has no such name or seed, or the table would not fit in memory.
        """
        case = self._reader.case(market)
        seeds, weights = self._reader.weights(market, strategy, seed)
        index = _by_seed(seeds, case.decision_dates) if _is_several(seed) else case.decision_dates
        return pd.DataFrame(weights.reshape(len(index), -1), index, case.assets)

    def returns(
        self,
        market: Hashable,
        strategy: Hashable,
        seed: Seed | list[int] = None,
        *,
        in_sample: bool = False,
    ) -> Any:
        """Net returns from the period after the first decision.

        Args:
            market: its name.
            strategy: its name.
            seed: as in `weights`, or a list of seeds.
            in_sample: hold the first weights through their own training window instead.

        Returns:
            A Series by date, or for several seeds dates x seeds.

        Raises:
            InputError: if the sweep has no such name or seed, or the table would not fit in memory.
        """
        case = self._reader.case(market)
        case = case.training() if in_sample else case
        if in_sample or seed == "mean":
            seeds, weights = self._reader.weights(market, strategy, seed)
            returns = self._backtest(case, torch.tensor(weights)).returns.numpy()
        else:
            seeds, returns = self._reader.column(market, strategy, seed, "net_return")
        table = pd.DataFrame(returns.T, case.earning_dates, pd.Index(seeds, name="seed"))
        return table if _is_several(seed) else table.iloc[:, 0]

    def decisions(
        self, market: Hashable, strategy: Hashable, seed: int | list[int] | None = None
    ) -> pd.DataFrame:
        """How each decision went.

        Args:
            market: its name.
            strategy: its name.
            seed: one seed, a list of them, or None for every seed.

        Returns:
            The status, objective value, gap and turnover, by date or by (seed, date).

        Raises:
            InputError: if the sweep has no such name or seed, or the table would not fit in memory.
        """
        case = self._reader.case(market)
        columns = {}
        for name in ("status", "value", "gap", "turnover"):
            seeds, values = self._reader.column(market, strategy, seed, name)
            columns[name] = values.ravel()
        dates = case.decision_dates
        return pd.DataFrame(columns, _by_seed(seeds, dates) if _is_several(seed) else dates)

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
        case = self._reader.case(market)
        seeds, weights = self._reader.weights(market, strategy, seed)
        phases = {"in-sample": case.training()}
        if not self.in_sample:
            phases["out-of-sample"] = case
        tables = {}
        for name, phase in phases.items():
            table = metric_table(self._backtest(phase, torch.tensor(weights)), phase.scored)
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
        case = self._reader.case(market)
        axes = [case.decision_dates, case.assets]
        index = pd.MultiIndex.from_product(axes, names=["date", "asset"])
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
        case = self._reader.case(market)
        part = self._reader.required(market, strategy)[0]
        if self.strategies[strategy]["clustering"] is None:
            return None
        labels = part.read("cluster")[0].reshape(len(case.windows), -1)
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
        return self._reader.required(market, strategy)[0].linkage

    def excluded(self, market: Hashable) -> pd.DataFrame:
        """The assets that were left out.

        Args:
            market: its name.

        Returns:
            Decision dates x assets: why an asset could not be held, or "" if it could.

        Raises:
            InputError: if the sweep has no such name.
        """
        return self._reader.case(market).reasons()

    def compare(
        self,
        metric: str = "sharpe",
        *,
        level: float = 0.95,
        trials: int | None = None,
        block: int | None = None,
        draws: int = 2000,
        seed: int = 0,
    ) -> "Comparison":
        """Rank strategies over seeds, and test their Sharpe ratios against luck.

        Args:
            metric: the column of `summary` that ranks them.
            level: of the bootstrap intervals.
            trials: every strategy tried, here or before, for the deflated Sharpe ratio.
            block: the bootstrap's block length in rows; by default the cube root of their count.
            draws: how many times it resamples.
            seed: of its random numbers.

        Returns:
            A `Comparison`.

        Raises:
            InputError: if the metric does not rank, or a number is out of range.
        """
        from torchswarm.results.comparison.compare import compare

        return compare(self, list(self.markets), metric, level, trials, block, draws, seed)

    def plot(
        self, kind: str = "equity", market: Hashable = None, strategy: Hashable = None
    ) -> "Figure":
        """Draw one figure. A name is needed only where there is a choice.

        Args:
            kind: a market's "equity", "drawdown", "seeds", "differences" or "convergence", or one
                strategy's "weights" or "clusters".
            market: its name.
            strategy: its name.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: if the sweep has no such name or figure.
        """
        from torchswarm.report.sweep_figures import plot

        return plot(self, kind, market, strategy)

    def report(
        self, path: str | Path, *, title: str | None = None, comparison: "Comparison | None" = None
    ) -> Path:
        """Write one HTML file that needs no network.

        Args:
            path: where; it ends in .html.
            title: its heading.
            comparison: what `compare` returned; by default `compare()`.

        Returns:
            The path.

        Raises:
            InputError: if nothing can be written there, or `comparison` is of another sweep.
        """
        from torchswarm.report.pages import sweep_report

        return sweep_report(self, path, title, comparison)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import sweep_card

        return sweep_card(self)

    def _backtest(self, case: Case, weights: torch.Tensor) -> Track:
        return backtest(
            weights[:, : len(case.windows)],
            case.history,
            case.windows.edges,
            self.cost_bps / BASIS_POINTS,
        )

    def _ran_on(self, key: str) -> str:
        used = {name for origin in self._reader.origins() for name in origin[key].split("+")}
        return ", ".join(sorted(used - {"none"})) or "none"


def _is_several(seed: Any) -> bool:
    return seed is None or isinstance(seed, list)


def _by_seed(seeds: np.ndarray, dates: pd.Index) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([pd.Index(seeds), dates], names=["seed", "date"])
