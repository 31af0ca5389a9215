"""Pictures of weights and of clusters."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from scipy.cluster.hierarchy import leaves_list
from scipy.optimize import linear_sum_assignment

from torchswarm.clustering import NOISE
from torchswarm.report.canvas import (
    COLOURS,
    GREY,
    INK,
    Figure,
    canvas,
    colour,
    decision_axis,
    in_percent,
    legend,
    name_rows,
)
from torchswarm.report.tables import DUST

_MOST_ROWS = 30
_MOST_LEAF_NAMES = 60
_NOISE_COLOUR = "#c3cad2"


def weight_bars(title: str, notes: list[str], table: pd.DataFrame) -> Figure:
    """`table` has a "weight" by asset, and perhaps "held", "low" with "high", and "risk"."""
    shown, cut = _largest(table.filter(["weight", "held"]).abs().max(axis=1).to_numpy())
    table = table.iloc[shown].sort_values("weight", ascending=False, kind="stable")
    sheet = canvas(title, notes + cut, _height(len(table)))
    rows = np.arange(len(table))
    panels = sheet.subplots(1, 1 + ("risk" in table), sharey=True, sharex=True, squeeze=False)[0]
    for axes, key, label, fill in zip(
        panels,
        ("weight", "risk"),
        ("weight", "share of variance"),
        (COLOURS[0], GREY),
        strict=False,
    ):
        axes.barh(rows, table[key], 0.7, color=fill)
        axes.set_xlabel(label)
        axes.grid(axis="x")
        axes.tick_params(axis="y", length=0)
        in_percent(axes.xaxis)
    if "low" in table:
        panels[0].hlines(rows, table["low"], table["high"], INK, lw=1, label="5% to 95% of seeds")
    if "held" in table:
        held = table["held"].where(table["held"] != 0)
        panels[0].plot(held, rows, "D", color=COLOURS[1], ms=4, label="held before")
    legend(sheet, *panels[0].get_legend_handles_labels())
    name_rows(panels[0], table.index.tolist(), 8.5)
    return sheet


def weight_map(title: str, notes: list[str], weights: pd.DataFrame) -> Figure:
    """Assets x decision dates, shaded by weight."""
    shown, cut = _largest(weights.abs().mean().to_numpy())
    values = weights.to_numpy().T[shown]
    sheet = canvas(title, notes + cut, _height(len(shown)))
    axes = sheet.subplots()
    top = max(np.abs(values).max(), 0.01)
    shades = ["white", "#7db7dc", "#06406b"]
    if shorts := values.min() < -DUST:
        shades = ["#7a3000", "#eda877", *shades]
    image = _cells(
        axes,
        weights.index,
        values,
        cmap=LinearSegmentedColormap.from_list("weights", shades),
        vmin=-top if shorts else 0,
        vmax=top,
    )
    name_rows(axes, weights.columns[shown].tolist(), 8)
    bar = sheet.colorbar(image, fraction=0.085, pad=0.015, aspect=30)
    bar.ax.spines[:].set_visible(False)
    in_percent(bar.ax.yaxis)
    return sheet


def cluster_figure(
    title: str, notes: list[str], labels: pd.DataFrame, linkage: np.ndarray
) -> Figure:
    """The last date's dendrogram, beside each asset's cluster on every date of `labels`.

    The leaves of `linkage` are the assets that the last date does not exclude.
    """
    kept = labels.loc[:, labels.iloc[-1].to_numpy() >= NOISE]
    order = leaves_list(linkage) if len(linkage) else np.arange(kept.shape[1])
    steady = _steady(kept.to_numpy())
    sheet = canvas(title, notes, _height(min(len(order), _MOST_LEAF_NAMES), 0.15))
    cells, tree = sheet.subplots(1, 2, width_ratios=[2 if len(kept) > 1 else 0.03, 1], sharey=True)
    palette = np.array([to_rgb(shade) for shade in (*COLOURS, "white", _NOISE_COLOUR)])
    palette = 0.7 * palette + 0.3  # large areas read better when paler
    _cells(cells, kept.index, palette[np.where(steady < 0, steady, steady % len(COLOURS)).T[order]])
    _dendrogram(tree, linkage, order, steady[-1])
    name_rows(cells, kept.columns[order].tolist() if len(order) <= _MOST_LEAF_NAMES else [], 8)
    cells.set_ylim(len(order) - 0.5, -0.5)
    if len(order) > _MOST_LEAF_NAMES:
        cells.set_ylabel(f"{len(order):,} assets")
    tree.set_xlabel("distance on the last window" if len(kept) > 1 else "distance")
    return sheet


def _dendrogram(axes: Axes, linkage: np.ndarray, order: np.ndarray, labels: np.ndarray) -> None:
    """A branch takes a cluster's colour while all its leaves are in that cluster."""
    nodes = [(0.0, float(y), label) for y, label in zip(np.argsort(order), labels, strict=True)]
    forks = []
    shades = []
    for left, right, height, _ in linkage:
        (x0, y0, first) = nodes[int(left)]
        (x1, y1, second) = nodes[int(right)]
        label = first if first == second else NOISE
        nodes.append((height, (y0 + y1) / 2, label))
        forks.append([(x0, y0), (height, y0), (height, y1), (x1, y1)])
        shades.append(colour(label) if label >= 0 else GREY)
    axes.add_collection(
        LineCollection(forks, colors=shades, linewidths=1 if len(order) < 99 else 0.4)
    )
    axes.set_xlim(0, 1.03 * nodes[-1][0] or 1)
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)


def _steady(labels: np.ndarray) -> np.ndarray:
    """Renumber [W, N] so that each cluster keeps the number of its likeliest successor."""
    steady = labels.copy()
    size = max(labels.max() + 1, 1)
    for at in range(len(labels) - 2, -1, -1):
        now = labels[at]
        later = steady[at + 1]
        both = (now >= 0) & (later >= 0)
        overlap = np.zeros((size, size))
        np.add.at(overlap, (now[both], later[both]), 1)
        numbers = linear_sum_assignment(overlap, maximize=True)[1]
        steady[at] = np.where(now >= 0, numbers[now.clip(min=0)], now)
    return steady


def _cells(axes: Axes, dates: pd.Index, values: np.ndarray, **shading: Any) -> Any:
    """Each column of `values` lasts from its date to the next."""
    x = decision_axis(axes, dates)
    edges = np.r_[x, x[-1] + (np.median(np.diff(x)) if len(x) > 1 else 1)]
    axes.spines[:].set_visible(False)
    rows = np.arange(len(values) + 1) - 0.5
    if len(values) <= _MOST_LEAF_NAMES:
        axes.hlines(rows, edges[0], edges[-1], "white", linewidth=0.8, zorder=2)
    return axes.pcolormesh(edges, rows, values, rasterized=True, **shading)


def _largest(sizes: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The positions to draw, and a note if some that are held are not among them."""
    held = int((sizes > DUST).sum())
    order = np.argsort(-sizes, kind="stable")[: min(max(held, 1), _MOST_ROWS)]
    return order, [f"largest {_MOST_ROWS} of {held}"] * (held > _MOST_ROWS)


def _height(rows: int, each: float = 0.16) -> float:
    return max(2.2, 1.1 + each * rows)
