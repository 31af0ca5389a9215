"""The rows of a comparison's table: settings beside their baselines, over seeds and dates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from torchswarm.results.baselines import Baseline
from torchswarm.results.comparison.rival import Rival
from torchswarm.results.comparison.seeds import is_tie, quantiles
from torchswarm.results.comparison.sharpe import Interval, deflated_sharpe, trial_variance
from torchswarm.results.comparison.standings import NOT_METRICS, Standings

if TYPE_CHECKING:
    from torchswarm.results.sweep import SweepResult

_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
COLUMNS = [
    *("kind", "seeds", "undefined", *_QUANTILES, "wins", "ties", "beats_equal", "weight_spread"),
    *("typical_seed", *Interval._fields, "deflated_sharpe", "in_sample", "synthetic"),
    "seeds_agree",
]
PATH_COLUMNS = ["paths", "typical_path", "worst_path", "best_path"]

Test = Callable[[np.ndarray, np.ndarray | None], Interval]


@dataclass(frozen=True, eq=False)
class Entry:
    """One row of a comparison: a strategy over its seeds, or a single series of returns.

    Attributes:
        label: its name, or for a setting of a grid its rank, such as "#2".
        kind: "strategy", "averaged" (a resampled strategy's mean weights), "equal weight" or
            "benchmark".
        metrics: medians over the seeds that define them.
        scores: the compared metric, by seed, and so for each of a seed's paths.
        returns: of `seed`, which for a strategy is the one with the median Sharpe ratio.
        equal: equal weights on the same terms.
        row: the place of its strategy among the market's finished ones.
    """

    name: Hashable
    label: Hashable
    kind: str
    metrics: pd.Series
    scores: pd.Series
    returns: pd.Series
    strategy: Hashable = None
    seed: int | Literal["mean"] | None = None
    equal: "Entry | None" = None
    row: int = -1

    @property
    def is_baseline(self) -> bool:
        return self.seed is None

    @property
    def is_ruined(self) -> bool:
        return bool((self.returns.to_numpy() <= -1).any())


def entries(result: "SweepResult", standings: Standings, rows: list[int]) -> list[Entry]:
    """The settings at `rows`, then equal weights on each of their terms, then the benchmarks."""
    metric = standings.metric
    ranks = standings.order.argsort() + 1
    baselines = standings.baselines
    needed = dict.fromkeys(baselines.of(standings.settings[row]) for row in rows)
    equals = {each: _baseline(each, 0, metric) for each in needed or baselines.all[:1]}
    found = []
    for row in rows:
        setting = standings.settings[row]
        name = setting.name
        label = f"#{ranks[row]}" if setting.point else name
        scores = standings.scores_of(row)
        returns = pd.Series(standings.returns[row], standings.rate.index)
        seed = int(standings.seeds[standings.typical[row]])
        equal = equals[baselines.of(setting)]
        medians = standings.medians.iloc[row]
        found.append(
            Entry(name, label, "strategy", medians, scores, returns, name, seed, equal, row)
        )
        if setting.strategy and setting.strategy["resample"]:
            scored = _single(result.phases(standings.name, name, "mean").iloc[-1], metric)
            returns = result.returns(standings.name, name, "mean")
            names = f"{name}, averaged", f"{label}, averaged"
            found.append(Entry(*names, "averaged", *scored, returns, name, "mean", equal, row))
    first = baselines.all[0]
    benchmarks = [_baseline(first, at, metric) for at in range(1, len(first.metrics))]
    return [*found, *equals.values(), *benchmarks]


def table_rows(rival: Rival, field: list[Entry], test: Test, trials: int) -> list[dict[str, Any]]:
    """A row of `COLUMNS` for each entry, without the labels."""
    standings = rival.standings
    tried = standings.sharpe(standings.returns) / standings.data.periods_per_year**0.5
    variance = trial_variance(tried, len(standings.rate))
    rows = []
    for entry in field:
        row = _over_seeds(entry, standings)
        if entry.equal is not None:
            if entry.row != rival.row or entry.kind != "strategy":
                theirs = None if rival.is_cash else rival.returns(np.array([entry.row]))[0]
                row |= versus(entry, theirs, standings, test)
            deflated = deflated_sharpe(_excess(entry, standings), variance, trials)
            row["deflated_sharpe"] = 0.0 if entry.is_ruined else deflated
        rows.append(row)
    return rows


def versus(
    ours: Entry, theirs: np.ndarray | None, standings: Standings, test: Test
) -> dict[str, Any]:
    """The annualised interval against returns [T] or else cash, on the dates that both cover."""
    rate = standings.rate.to_numpy()
    pair = np.stack([ours.returns.to_numpy(), rate if theirs is None else theirs])
    is_ruined = (pair <= -1).any()
    pair = (pair - rate)[:, np.isfinite(pair).all(0)]
    found = test(pair[0], None if theirs is None else pair[1])._asdict()
    yearly = {
        key: found[key] * standings.data.periods_per_year**0.5 for key in Interval._fields[:3]
    }
    if is_ruined:  # the zeros that follow ruin are no returns
        return dict.fromkeys(found, np.nan) | {"periods": pair.shape[1]}
    return found | yearly | {"periods": pair.shape[1]}


def _over_seeds(entry: Entry, standings: Standings) -> dict[str, Any]:
    levels = quantiles(entry.scores, list(_QUANTILES.values()))
    row = {"kind": entry.kind} | dict(zip(_QUANTILES, levels, strict=True))
    if entry.equal is None:
        return row
    at = entry.row
    is_strategy = entry.kind == "strategy"
    scores = standings.sign * entry.scores.to_numpy(float)
    equal = standings.sign * entry.equal.scores.iloc[0]
    if not np.isnan(equal):
        ruined = standings.ruined[at, standings.finished[at]] if is_strategy else entry.is_ruined
        row["beats_equal"] = ((scores > equal) & ~is_tie(scores, equal) & ~np.array(ruined)).mean()
    if not is_strategy:
        return row
    seeds = entry.scores.index.nunique()
    row |= {"seeds": seeds, "undefined": np.isnan(scores).sum(), "typical_seed": entry.seed}
    if standings.has_paths:
        worst, best = standings.sign * quantiles(scores, [0, 1])
        typical = standings.paths[standings.typical[at]]
        row |= zip(PATH_COLUMNS, (len(scores) // seeds, typical, worst, best), strict=True)
    if len(standings.settings) > 1:
        row["wins"], row["ties"] = (shares[at] for shares in standings.contest)
    if seeds > 1:
        row["weight_spread"], row["seeds_agree"] = standings.weight_spread(at)
    return row


def _baseline(baseline: Baseline, column: int, metric: str) -> Entry:
    """Column 0 is equal weights, and the others are the benchmarks."""
    returns = baseline.returns.iloc[:, column]
    scored = _single(baseline.metrics.iloc[column], metric)
    name = returns.name if column else baseline.name
    return Entry(name, returns.name, "benchmark" if column else "equal weight", *scored, returns)


def _single(row: pd.Series, metric: str) -> tuple[pd.Series, pd.Series]:
    metrics = row.drop(NOT_METRICS, errors="ignore").astype(float)
    return metrics, pd.Series([metrics.get(metric, np.nan)])


def _excess(entry: Entry, standings: Standings) -> np.ndarray:
    return entry.returns.to_numpy() - standings.rate.to_numpy()
