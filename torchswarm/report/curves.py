"""Growth, drawdown and other figures through time, for a portfolio or a sweep."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from torchswarm.report.canvas import (
    GREY,
    INK,
    Figure,
    canvas,
    colour,
    in_percent,
    legend,
    time_axis,
)

_BENCHMARK_LINES = ("-", ":", "-.")
# The ticks of each decade, by the highest value over the lowest. A narrow range is near linear.
_LOG_TICKS = ((2.2, ()), (6, (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8)), (1000, (1, 2, 5)))


@dataclass(frozen=True, eq=False)
class Curve:
    """`returns` end on the market's last row, and `before` holds the in-sample ones up to them.

    `band` [2, T] is a range of growth over seeds.
    """

    name: Hashable
    returns: np.ndarray
    style: dict[str, Any]
    before: np.ndarray | None = None
    band: np.ndarray | None = None


def line_style(number: int, *, baseline: bool = False) -> dict[str, Any]:
    """Strategies are coloured. The first baseline, equal weights, is dark and the others grey."""
    if not baseline:
        return {"color": colour(number), "linewidth": 1.15, "zorder": 3}
    if number == 0:
        return {"color": INK, "linewidth": 1.0}
    dashes = _BENCHMARK_LINES[(number - 1) % len(_BENCHMARK_LINES)]
    return {"color": "#9aa5b1", "linewidth": 1.0, "linestyle": dashes}


def growth(returns: np.ndarray) -> np.ndarray:
    """[..., T] the value of 1 after each period. NaN where there is no return."""
    value = np.nancumprod((1 + returns).clip(min=0), axis=-1)
    return np.where(np.isnan(returns), np.nan, value)


def equity_figure(
    title: str,
    notes: list[str],
    index: pd.Index,
    curves: Sequence[Curve],
    in_sample: bool,
    lag: int = 0,
) -> Figure:
    sheet = canvas(title, notes, 4.2)
    axes = sheet.subplots()
    x = _times(axes, index)
    lines = []
    start = len(index) - len(curves[0].returns)
    learned = start - lag  # where the first window ends
    for curve in curves:
        lines += axes.plot(x[start:], _from_one(curve.returns), **curve.style)
        if curve.band is not None:
            axes.fill_between(
                x[start + 1 :], *curve.band, color=curve.style["color"], alpha=0.16, lw=0
            )
        if curve.before is not None:
            axes.plot(
                x[learned - len(curve.before) : learned + 1], _from_one(curve.before), **curve.style
            )
    earlier = curves[0].before
    if in_sample:
        _mark_in_sample(axes, x[start], x[-1])
    elif earlier is not None:
        _mark_in_sample(axes, x[learned - len(earlier)], x[learned])
        _caption(axes, x[start], "out-of-sample, from 1 again")
    axes.axhline(1, color=GREY, linewidth=0.6)
    _growth_scale(axes)
    legend(sheet, lines, [curve.name for curve in curves])
    return sheet


def drawdown_figure(
    title: str, notes: list[str], index: pd.Index, curves: Sequence[Curve]
) -> Figure:
    sheet = canvas(title, notes, 3.0)
    axes = sheet.subplots()
    x = _times(axes, index)
    lines = []
    for curve in curves:
        path = _from_one(curve.returns)
        depth = path / np.fmax.accumulate(path) - 1
        lines += axes.plot(x[-len(path) :], depth, **curve.style)
    axes.set_ylabel("below the last peak")
    in_percent(axes.yaxis)
    legend(sheet, lines, [curve.name for curve in curves])
    return sheet


def line_figure(
    title: str, notes: list[str], table: pd.DataFrame, *, from_zero: bool = False
) -> Figure:
    """Fractions by date. The second column is drawn as a baseline, and a third is dashed."""
    sheet = canvas(title, notes, 2.6)
    axes = sheet.subplots()
    table = table.iloc[int(table.notna().any(axis=1).argmax()) :]
    x = _times(axes, table.index)[1:]
    styles = line_style(0), line_style(0, baseline=True), line_style(1) | {"linestyle": "--"}
    columns = zip(table.to_numpy().T, styles, strict=False)
    lines = [line for values, style in columns for line in axes.plot(x, values, **style)]
    if from_zero or table.min(axis=None) < 0:
        axes.axhline(0, color=GREY, linewidth=0.6)
    in_percent(axes.yaxis)
    legend(sheet, lines, list(table))
    return sheet


def _times(axes: Axes, index: pd.Index) -> np.ndarray:
    """[T + 1] positions: the moment of investing, then the end of each period."""
    x = time_axis(axes, index)
    axes.margins(x=0, y=0.1)
    axes.grid(axis="y")
    return np.r_[x[0] - (np.median(np.diff(x)) if len(x) > 1 else 1), x]


def _from_one(returns: np.ndarray) -> np.ndarray:
    """[T + 1] growth that starts at 1 just before the first return that there is."""
    path = np.r_[np.nan, growth(returns)]
    path[np.isfinite(returns).argmax()] = 1
    return path


def _mark_in_sample(axes: Axes, start: float, stop: float) -> None:
    axes.axvspan(start, stop, color="#fbf3e2", linewidth=0, zorder=0)
    _caption(axes, start, "in-sample")


def _caption(axes: Axes, x: float, text: str) -> None:
    place = ("data", "axes fraction")
    axes.annotate(text, (x, 1), (6, -5), place, "offset points", va="top", color=GREY)


def _growth_scale(axes: Axes) -> None:
    """Logarithmic unless something was ruined, with ticks that read as plain multiples."""
    low, high = axes.dataLim.intervaly
    if low <= 0:
        axes.set_ylabel("growth of 1")
        return
    axes.set_yscale("log")
    steps = next((steps for widest, steps in _LOG_TICKS if high < widest * low), (1,))
    axes.yaxis.set_major_locator(
        LogLocator(subs=steps) if steps else MaxNLocator(6, steps=[1, 2, 5, 10])
    )
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylabel("growth of 1, log scale")
