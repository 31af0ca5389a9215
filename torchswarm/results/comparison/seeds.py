"""What a sweep's seeds agree on. Weights and returns are read one stored part at a time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from torchswarm.errors import InputError
from torchswarm.results.sweep import SweepResult
from torchswarm.runtime.memory import check_fits

# Two routes to one optimum agree to about this, relatively. Closer scores are a tie.
TIE = 1e-6
_TIE_AT_ZERO = 1e-12
AGREE = 1e-9  # seeds agree if none of their weights differ by more
_BYTES_PER_SEED = 600  # one strategy's metrics, as read and as joined
_NOT_METRICS = ["recovered", "periods_per_year", "in_sample", "synthetic"]


@dataclass(frozen=True, eq=False)
class Entry:
    """One row of a comparison: a strategy over its seeds, or a single series of returns.

    Attributes:
        kind: "strategy", "averaged" (a resampled strategy's mean weights), "equal weight" or
            "benchmark".
        metrics: medians over the seeds that define them.
        scores: the compared metric, by seed.
        returns: of `seed`, which for a strategy is the one with the median Sharpe ratio.
    """

    name: Hashable
    kind: str
    metrics: pd.Series
    scores: pd.Series
    returns: pd.Series
    strategy: Hashable = None
    seed: int | Literal["mean"] | None = None

    @property
    def is_baseline(self) -> bool:
        return self.seed is None


def entries(result: SweepResult, market: Hashable, metric: str = "sharpe") -> list[Entry]:
    """The market's finished strategies, then equal weights and its benchmarks."""
    seeds = len(result.seeds)
    found = []
    check_fits(_BYTES_PER_SEED * seeds, f"comparing {seeds:,} seeds", "use DuckDB on the summary")
    for name, settings in result.strategies.items():
        if not result._reader.with_masks(market, name):
            continue
        table = _metrics(result, market, name)
        if metric not in table:
            raise InputError(
                f"this sweep has no {metric}; it needs a benchmark or a Holdout schedule",
                parameter="metric",
            )
        # A seed without a Sharpe ratio ranks last.
        ranked = table["sharpe"].sort_index().sort_values(kind="stable", na_position="first")
        seed = int(ranked.index[(len(ranked) - 1) // 2])
        medians = pd.Series({key: quantiles(table[key], [0.5])[0] for key in table})
        medians.update(table[["fallbacks", "no_excess_return"]].mean())  # a median would hide a few
        returns = result.returns(market, name, seed)
        found.append(Entry(name, "strategy", medians, table[metric].copy(), returns, name, seed))
        if settings["resample"]:
            scored = _single(result.phases(market, name, "mean").iloc[-1], metric)
            returns = result.returns(market, name, "mean")
            found.append(Entry(f"{name}, averaged", "averaged", *scored, returns, name, "mean"))
    rows = result.baselines[[name == market for name in result.baselines["market"]]]
    for at, (name, returns) in enumerate(result.baseline_returns(market).items()):
        scored = _single(rows.iloc[at].drop(["market", "baseline"]), metric)
        found.append(Entry(name, "benchmark" if at else "equal weight", *scored, returns))
    return found


def quantiles(values: pd.Series, levels: list[float]) -> np.ndarray:
    """Interpolated quantiles of the values that are not NaN. Infinite ones keep their rank."""
    ordered = np.sort(values.dropna().to_numpy(float))
    if not len(ordered):
        return np.full(len(levels), np.nan)
    places = np.array(levels) * (len(ordered) - 1)
    low = ordered[np.floor(places).astype(int)]
    high = ordered[np.ceil(places).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low * (1 - places % 1) + high * (places % 1))


def contest(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `scores` [S, K], how often each column is highest alone, and how often in a tie.

    NaN is never highest, so a seed with only NaN counts for no one.
    """
    if not len(scores):
        return np.full(scores.shape[1], np.nan), np.full(scores.shape[1], np.nan)
    top = is_tie(scores, np.fmax.reduce(scores, axis=1, keepdims=True))
    alone = top.sum(1, keepdims=True) == 1
    return (top & alone).mean(0), (top & ~alone).mean(0)


def is_tie(scores: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    return np.isclose(scores, others, rtol=TIE, atol=_TIE_AT_ZERO)


def weight_spread(result: SweepResult, market: Hashable, strategy: Hashable) -> float:
    """Half the absolute difference of a seed's weights from the mean, over seeds and dates."""
    (mean,) = result._reader.weights(market, strategy, "mean")[1]
    distance = 0.0
    seeds = 0
    for block in result._reader.blocks(market, strategy, "weight"):
        distance += np.abs(block - mean.ravel()).sum()
        seeds += len(block)
    return float(distance / 2 / seeds / len(mean)) if seeds > 1 else np.nan


def seeds_agree(result: SweepResult, market: Hashable, strategy: Hashable) -> bool:
    """Whether every seed chose the same weights at every decision."""
    first = None
    for block in result._reader.blocks(market, strategy, "weight"):
        first = block[0] if first is None else first
        if np.abs(block - first).max() > AGREE:
            return False
    return True


def _metrics(result: SweepResult, market: Hashable, strategy: Hashable) -> pd.DataFrame:
    """Seeds x metrics, without building the summary of the whole sweep."""
    return pd.concat(
        part.summary.drop(columns=_NOT_METRICS).set_axis(part.seeds)[wanted]
        for part, wanted in result._reader.with_masks(market, strategy)
    )


def _single(row: pd.Series, metric: str) -> tuple[pd.Series, pd.Series]:
    metrics = row.drop(_NOT_METRICS, errors="ignore").astype(float)
    return metrics, pd.Series([metrics.get(metric, np.nan)])
