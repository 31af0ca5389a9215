"""The figures of a sweep: some for a market, and some for one strategy in it."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.backtest.splits import PURGED_CV
from torchswarm.clustering import NOISE
from torchswarm.errors import InputError
from torchswarm.report.canvas import (
    GREY,
    INK,
    Figure,
    canvas,
    choose,
    colour,
    decision_axis,
    in_percent,
    legend,
    literal,
    name_rows,
    styled,
)
from torchswarm.report.curves import drawdown_figure, equity_figure
from torchswarm.report.grid_figures import ALONG_AXIS, heat_map
from torchswarm.report.grid_tables import MOST_OF_GRID, is_grid
from torchswarm.report.holdings import cluster_figure, weight_bars, weight_map
from torchswarm.report.sentences import EXACT_GAP
from torchswarm.report.tables import percent, seeds_agree
from torchswarm.report.text import METRICS
from torchswarm.report.views import MOST_SEEDS, View
from torchswarm.results.comparison.compare import compare
from torchswarm.results.comparison.rows import Entry
from torchswarm.results.comparison.seeds import quantiles
from torchswarm.results.description import maximises
from torchswarm.results.sweep import SweepResult

# A relative distance below this is rounding.
_FLOOR = 1e-12


def plot(result: SweepResult, kind: str, market: Hashable, strategy: Hashable, axes: Any) -> Figure:
    choose("kind", kind, [*OF_MARKET, *OF_STRATEGY, "heatmap", *ALONG_AXIS])
    market = choose("market", market, list(result.markets))
    if kind not in OF_STRATEGY and strategy is not None:
        raise InputError(
            f"a picture of {kind} shows all strategies; leave {strategy!r} out",
            parameter="strategy",
        )
    if kind != "heatmap" and axes is not None:
        raise InputError(f"a picture of {kind} takes no axes; leave them out", parameter="axes")
    comparison = compare(result, [market])
    if kind not in (*OF_MARKET, *OF_STRATEGY):
        with styled():
            if kind == "heatmap":
                return heat_map(comparison, market, axes)
            return ALONG_AXIS[kind][1](comparison, market)
    if is_grid(result):
        best = 1 if kind in OF_STRATEGY else MOST_OF_GRID
        comparison = comparison.top(best if strategy is None else [strategy])
    view = View(comparison, market)
    if kind in OF_MARKET:
        with styled():
            return OF_MARKET[kind](view)
    finished = {entry.name: entry for entry in view.entries if entry.kind == "strategy"}
    entry = finished[choose("strategy", strategy, list(finished))]
    if kind == "clusters" and not has_clusters(view, entry):
        raise InputError(
            f"{entry.name!r} has no clusters to draw; choose one with a clustering",
            parameter="strategy",
        )
    with styled():
        return OF_STRATEGY[kind](view, entry)


def is_proven(view: View, entry: Entry) -> bool:
    """Whether every decision that has a gap is proven optimal, and some do."""
    if entry.kind != "strategy":
        return False
    return bool(view.by_decision(entry, "gap").max(axis=None) <= EXACT_GAP)


def has_clusters(view: View, entry: Entry) -> bool:
    """Whether the strategy clusters, and its last window has any asset."""
    labels = view.result.clusters(view.market, entry.strategy)
    return labels is not None and bool((labels.iloc[-1] >= NOISE).any())


def has_distances(view: View) -> bool:
    """Whether any decision is short of the optimum, or of the best seed, beyond rounding."""
    return any((_distances(view, entry)[0] > EXACT_GAP).any(axis=None) for entry in view.drawn)


def _equity(view: View) -> Figure:
    title = _title("Growth", view)
    notes = _notes(view)
    if not is_grid(view.result):  # each part is marked
        notes = [note for note in notes if note != "out-of-sample"]
    lag = getattr(view.result.schedule, "lag", 0)
    return equity_figure(title, notes, view.index, view.curves, view.result.in_sample, lag)


def _drawdown(view: View) -> Figure:
    return drawdown_figure(_title("Drawdown", view), _notes(view), view.index, view.curves)


def _seeds(view: View) -> Figure:
    agree = len(view.result.seeds) > 1 and not view.seeds_differ()
    scores = [entry.scores for entry in view.drawn]
    if view.result.paths:
        scores = [each.groupby(level=0).median() for each in scores]
    return _spread(view, "The seeds agree" if agree else "Spread over seeds", "seeds", scores)


def _paths(view: View) -> Figure:
    if not view.result.paths:
        remedy = "sweep under " + PURGED_CV
        raise InputError("this sweep has one path; for a picture of several, " + remedy)
    return _spread(view, "Spread over paths", "paths", [entry.scores for entry in view.drawn])


def _spread(view: View, title: str, over: str, scores: list[pd.Series]) -> Figure:
    label, style = METRICS[view.comparison.metric]
    sheet, axes = _rows(view, title)
    for at, own in enumerate(scores):
        dots = own.to_numpy(float)[:MOST_SEEDS]
        scatter = (np.arange(len(dots)) * 0.618 + 0.5) % 1 - 0.5  # golden-ratio jitter
        axes.plot(dots, at + 0.5 * scatter, "o", color=colour(at), ms=3.5, alpha=0.45, mew=0)
        low, middle, high = quantiles(own, [0.05, 0.5, 0.95])
        (central,) = axes.plot([low, high], [at, at], color=INK, linewidth=1)
        (median,) = axes.plot(middle, at, "|", color=INK, markersize=11, markeredgewidth=1.4)
    handles = {"median": median, f"5% to 95% of {over}": central} if view.drawn else {}
    equal = view.baselines[0].scores.iloc[0]
    if np.isfinite(equal):
        handles["equal weight"] = axes.axvline(equal, color=GREY, linestyle="--", linewidth=1)
    axes.set_xlabel(label)
    if style.endswith("%"):
        in_percent(axes.xaxis)
    legend(sheet, list(handles.values()), list(handles))
    return sheet


def _differences(view: View) -> Figure:
    sheet, axes = _rows(view, f"Sharpe ratio against {literal(view.comparison.rival)}")
    for at, row in enumerate(view.rows[: len(view.drawn)]):
        axes.plot([row["low"], row["high"]], [at, at], color=colour(at), linewidth=2.2)
        axes.plot(row["difference"], at, "o", color=colour(at), markersize=7, mec="white")
    axes.axvline(0, color=GREY, linestyle="--", linewidth=1)
    axes.set_xlabel(f"difference, with its {percent(view.comparison.level)} bootstrap interval")
    return sheet


def _weights(view: View, entry: Entry) -> Figure:
    weights = view.result.weights(view.market, entry.strategy, entry.seed)
    notes = view.notes()
    if entry.kind == "strategy" and len(view.result.seeds) > 1:
        agree = seeds_agree(view.rows[view.entries.index(entry)])
        notes.insert(0, "every seed" if agree else f"seed {entry.seed}")
    title = _title("Weights", view, entry)
    if len(weights) > 1:
        return weight_map(title, notes, weights)
    return weight_bars(title, notes, weights.T.set_axis(["weight"], axis=1))


def _clusters(view: View, entry: Entry) -> Figure:
    labels = pd.DataFrame(view.result.clusters(view.market, entry.strategy))
    linkage = view.result.linkage(view.market, entry.strategy)
    assert linkage is not None
    return cluster_figure(
        _title("Clusters", view, entry), view.notes(in_sample=True), labels, linkage
    )


def _convergence(view: View) -> Figure:
    sheet = canvas(_title("Distance from the optimum", view), view.notes(in_sample=True), 3.0)
    axes = sheet.subplots()
    lines = []
    names = []
    for at, entry in enumerate(view.drawn):
        x = decision_axis(axes, view.result.excluded(view.market, entry.strategy).index)
        distances, proven = _distances(view, entry)
        if distances.notna().any(axis=None):
            middle = distances.median().clip(_FLOOR)
            worst = distances.max().clip(_FLOOR)
            # Exact answers all lie on the floor, so later markers are smaller and none is hidden.
            style: Any = {"color": colour(at), "linestyle": "-" if proven else "--", "linewidth": 1}
            lines += axes.plot(x, middle, marker="o", ms=max(5.5 - 1.1 * at, 1.5), mew=0, **style)
            axes.fill_between(x, middle, worst, color=colour(at), alpha=0.16, linewidth=0)
            names.append(entry.label)
    top = max(3 * axes.dataLim.y1, 1)
    axes.set(ylim=(_FLOOR / 5, top), yscale="log", ylabel="relative distance")
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.minorticks_off()
    axes.grid(axis="y")
    if not lines:
        message = "No bound is proven, and no two seeds solved the same problem."
        axes.text(0.5, 0.5, message, ha="center", transform=axes.transAxes)
    legend(sheet, lines, names)
    return sheet


def _distances(view: View, entry: Entry) -> tuple[pd.DataFrame, bool]:
    """Seeds x decisions: the proven gaps, or failing those the shortfall from the best seed."""
    if entry.kind != "strategy":
        return pd.DataFrame(), False
    settings = view.result.strategies[entry.strategy]
    gaps, values = (view.by_decision(entry, key) for key in ("gap", "value"))
    if np.isfinite(gaps).any(axis=None) or len(values) < 2 or settings["resample"]:
        return gaps.where(np.isfinite(gaps)), True
    best = values.max() if maximises(settings["objective"]) else values.min()
    shortfall = ((values - best) / best).abs()
    return shortfall.where(np.isfinite(shortfall)), False


def _rows(view: View, title: str) -> tuple[Figure, Any]:
    sheet = canvas(_title(title, view), _notes(view), 1.1 + 0.33 * len(view.drawn))
    axes = sheet.subplots()
    name_rows(axes, [entry.label for entry in view.drawn])
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")
    return sheet, axes


def _title(what: str, view: View, entry: Entry | None = None) -> str:
    names = [view.market] * (len(view.result.markets) > 1) + ([entry.label] if entry else [])
    return f"{what}: {', '.join(map(literal, names))}" if names else what


def _notes(view: View) -> list[str]:
    count = sum(not entry.is_baseline for entry in view.entries)
    return view.notes() + [f"first {len(view.drawn)} of {count}"] * (count > len(view.drawn))


OF_MARKET: dict[str, Callable[[View], Figure]] = {
    "equity": _equity,
    "drawdown": _drawdown,
    "seeds": _seeds,
    "paths": _paths,
    "differences": _differences,
    "convergence": _convergence,
}
OF_STRATEGY: dict[str, Callable[[View, Entry], Figure]] = {
    "weights": _weights,
    "clusters": _clusters,
}
