"""What a sweep found, with labels back on. It reads the same from memory and from a folder."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch

from torchswarm.backtest import Track, backtest, metric_table
from torchswarm.data.messages import some
from torchswarm.errors import InputError
from torchswarm.results.case import Case, MarketData, bands, metric_frame
from torchswarm.results.parts import Parts, Readable
from torchswarm.pipeline.prepare import STAGES
from torchswarm.results.study import Study, check_fits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchswarm.results.comparison.compare import Comparison

# One seed, "mean" for the weights averaged over seeds, or None for every seed.
Seed = int | Literal["mean"] | None
_READ_FILES = "ask for one seed, or query the Parquet files with DuckDB"


class SweepResult:
    """The outcome of `sweep` or `load`.

    Attributes:
        seeds, schedule, cost_bps, fallback: as given to `sweep`.
        strategies: each strategy's settings as plain JSON, by name.
        in_sample: whether the returns were earned on the rows that chose the weights.
        complete: False if a stored run was cut short; only its finished seeds then appear.
        folder: where the results are stored, or None.
    """

    def __init__(self, study: Study, parts: Parts, folder: Path | None, complete: bool) -> None:
        self._study, self._parts = study, parts
        self.seeds, self.strategies, self.schedule = study.seeds, study.strategies, study.schedule
        self.cost_bps, self.fallback = study.cost_bps, study.fallback
        self.in_sample, self.complete, self.folder = study.schedule is None, complete, folder

    def __repr__(self) -> str:
        sizes = map(len, (self._study.markets, self.strategies, self.seeds))
        label = "in-sample" if self.in_sample else f"out-of-sample, {self.schedule}"
        return "SweepResult({} markets x {} strategies x {} seeds, {})".format(*sizes, label)

    @property
    def markets(self) -> dict[Hashable, MarketData]:
        return {case.name: case.market for case in self._study.cases}

    @property
    def synthetic(self) -> bool:
        """Whether any market is made up."""
        return any(case.market.synthetic for case in self._study.cases)

    @property
    def engine(self) -> str:
        return self._ran_on("engine")

    @property
    def device(self) -> str:
        return self._ran_on("device")

    @property
    def seconds(self) -> dict[str, float]:
        """Time spent in each stage, summed over workers and over resumed calls."""
        spent = [origin["seconds"] for origin in self._origins()]
        return {stage: sum(seconds.get(stage, 0.0) for seconds in spent) for stage in STAGES}

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each market, strategy and seed, with its metrics."""
        rows = len(self._study.markets) * len(self.strategies) * len(self.seeds)
        check_fits(320 * rows, "the summary", "query its Parquet files with DuckDB")
        tables = []
        for m, market in enumerate(self._study.markets):
            for s, strategy in enumerate(self.strategies):
                if parts := self._parts.get((m, s)):
                    seeds, order = self._order(parts, self.seeds)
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
        """Dates x baselines."""
        case = self._case(market)
        phase = _training(case) if in_sample else case
        return phase.baseline_returns(self._backtest(phase, case.equal_weights()).returns)

    def weights(self, market: Hashable, strategy: Hashable, seed: Seed = None) -> pd.DataFrame:
        """Decision dates x assets, as held after any fallback. Every seed: by (seed, date)."""
        case = self._case(market)
        seeds, weights = self._weights(case, strategy, seed)
        index = _by_seed(seeds, case.decision_dates) if seed is None else case.decision_dates
        return pd.DataFrame(weights.reshape(len(index), -1), index, case.assets)

    def returns(
        self, market: Hashable, strategy: Hashable, seed: Seed = None, *, in_sample: bool = False
    ) -> Any:
        """Net returns from the period after the first decision. Every seed: dates x seeds.

        `in_sample` gives the first decision's weights held through their own training window.
        """
        case = _training(self._case(market)) if in_sample else self._case(market)
        if in_sample or seed == "mean":
            seeds, weights = self._weights(self._case(market), strategy, seed)
            returns = self._backtest(case, torch.tensor(weights)).returns.numpy()
        else:
            seeds, returns = self._read(case, strategy, seed, "net_return")
        table = pd.DataFrame(returns.T, case.earning_dates, pd.Index(seeds, name="seed"))
        return table if seed is None else table.iloc[:, 0]

    def decisions(
        self, market: Hashable, strategy: Hashable, seed: int | None = None
    ) -> pd.DataFrame:
        """Each decision's status, objective value, gap and turnover."""
        case, columns = self._case(market), {}
        for name in ("status", "value", "gap", "turnover"):
            seeds, values = self._read(case, strategy, seed, name)
            columns[name] = values.ravel()
        dates = case.decision_dates
        return pd.DataFrame(columns, _by_seed(seeds, dates) if seed is None else dates)

    def phases(self, market: Hashable, strategy: Hashable, seed: Seed = None) -> pd.DataFrame:
        """Metrics "in-sample", as in `returns`, and "out-of-sample". Each starts from cash."""
        case = self._case(market)
        seeds, weights = self._weights(case, strategy, seed)
        phases = {"in-sample": _training(case)} | (
            {} if self.in_sample else {"out-of-sample": case}
        )
        tables = {}
        for name, phase in phases.items():
            table = metric_table(self._backtest(phase, torch.tensor(weights)), phase.scored)
            tables[name] = metric_frame(table).set_axis(seeds)
        both = pd.concat(tables, names=["phase", "seed"])
        return both if seed is None else both.droplevel("seed")

    def bands(self, market: Hashable, strategy: Hashable, level: float = 0.9) -> pd.DataFrame:
        """By (date, asset): the mean weight over seeds, and the range of the central `level`."""
        case = self._case(market)
        axes = [case.decision_dates, case.assets]
        index = pd.MultiIndex.from_product(axes, names=["date", "asset"])
        return bands(self._read(case, strategy, None, "weight")[1], index, level)

    def clusters(self, market: Hashable, strategy: Hashable) -> pd.DataFrame | None:
        """Decision dates x assets: a cluster's number, -1 for noise or -2 for excluded."""
        case = self._case(market)
        part = self._pair(case, strategy)[0]
        if self.strategies[strategy]["clustering"] is None:
            return None
        labels = part.read("cluster")[0].reshape(len(case.windows), -1)
        return pd.DataFrame(labels, case.decision_dates, case.assets, copy=True)

    def excluded(self, market: Hashable) -> pd.DataFrame:
        """Decision dates x assets: why an asset could not be held, or "" if it could."""
        return self._case(market).reasons()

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
        """Rank strategies over seeds by `metric`, and test their Sharpe ratios against luck.

        `level`, `block` (in rows), `draws` and `seed` set the bootstrap. `trials` counts every
        strategy tried, here or before, for the deflated Sharpe ratio.
        """
        from torchswarm.results.comparison.compare import compare

        return compare(self, list(self.markets), metric, level, trials, block, draws, seed)

    def plot(
        self, kind: str = "equity", market: Hashable = None, strategy: Hashable = None
    ) -> "Figure":
        """A market's "equity", "drawdown", "seeds", "differences" or "convergence", or one
        strategy's "weights" or "clusters". A name is needed only where there is a choice.
        """
        from torchswarm.report.sweep_figures import plot

        return plot(self, kind, market, strategy)

    def report(
        self, path: str | Path, *, title: str | None = None, comparison: "Comparison | None" = None
    ) -> Path:
        """Write one HTML file that needs no network. `comparison` defaults to `compare()`."""
        from torchswarm.report.pages import sweep_report

        return sweep_report(self, path, title, comparison)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import sweep_card

        return sweep_card(self)

    def _case(self, market: Hashable) -> Case:
        return self._study.cases[_position("market", market, list(self._study.markets))]

    def _pair(self, case: Case, strategy: Hashable) -> list[Readable]:
        at = self._study.markets.index(case.name)
        if parts := self._parts.get((at, _position("strategy", strategy, list(self.strategies)))):
            return parts
        raise InputError(
            f"{strategy!r} has not run on {case.name!r}; repeat the sweep to finish it"
        )

    def _read(
        self, case: Case, strategy: Hashable, seed: Any, column: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chosen seeds that have finished, and their rows [S, X] of a column."""
        if seed is not None and not (isinstance(seed, Integral) and seed in self.seeds):
            raise InputError(
                f"seed {seed!r} is not in this sweep; choose from {some(self.seeds[:6])}"
            )
        wanted = self.seeds if seed is None else np.array([seed])
        each = (
            len(case.windows) * len(case.assets) if column == "weight" else len(case.earning_dates)
        )
        check_fits(8 * len(wanted) * each, f"all {len(wanted):,} seeds", _READ_FILES)
        parts = [part for part in self._pair(case, strategy) if np.isin(part.seeds, wanted).any()]
        if not parts:
            raise InputError(f"seed {seed} has not finished; repeat the sweep to finish it")
        seeds, order = self._order(parts, wanted)
        return seeds, np.concatenate([part.read(column) for part in parts])[order]

    def _weights(self, case: Case, strategy: Hashable, seed: Seed) -> tuple[Any, np.ndarray]:
        """The seeds, and their weights [S, W, N]."""
        if seed == "mean":  # summed part by part, so that any number of seeds fits in memory
            total, count = np.zeros(1), 0
            for part in self._pair(case, strategy):
                own = part.read("weight")[np.isin(part.seeds, self.seeds)]
                total, count = total + own.sum(0), count + len(own)
            return ["mean"], (total / count).reshape(1, len(case.windows), -1)
        seeds, flat = self._read(case, strategy, seed, "weight")
        return seeds, flat.reshape(len(seeds), len(case.windows), -1)

    def _backtest(self, case: Case, weights: torch.Tensor) -> Track:
        return backtest(
            weights[:, : len(case.windows)],
            case.history,
            case.windows.edges,
            self.cost_bps / 10_000,
        )

    @staticmethod
    def _order(parts: list[Readable], wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `wanted` that the parts hold, and their rows once the parts are joined."""
        rows = pd.Index(np.concatenate([part.seeds for part in parts])).get_indexer(
            pd.Index(wanted)
        )
        return wanted[rows >= 0], rows[rows >= 0]

    def _origins(self) -> list[dict[str, Any]]:
        return [part.origin for parts in self._parts.values() for part in parts]

    def _ran_on(self, key: str) -> str:
        used = {name for origin in self._origins() for name in origin[key].split("+")}
        return ", ".join(sorted(used - {"none"})) or "none"


def _position(kind: str, name: Hashable, names: list[Hashable]) -> int:
    if name not in names:
        raise InputError(
            f"this sweep has no {kind} {name!r}; choose from {some(map(repr, names), 20)}"
        )
    return names.index(name)


def _training(case: Case) -> Case:
    return replace(case, windows=case.windows.training())


def _by_seed(seeds: np.ndarray, dates: pd.Index) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([pd.Index(seeds), dates], names=["seed", "date"])
