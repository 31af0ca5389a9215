"""The figures of a grid: a heat map of two axes, the luck of the day, and capacity."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from torchswarm.checks import refusal
from torchswarm.errors import InputError
from torchswarm.report.canvas import (
    FAINT,
    GREY,
    INK,
    Figure,
    canvas,
    choose,
    colour,
    in_percent,
    legend,
    literal,
    name_rows,
)
from torchswarm.report.grid_tables import MOST_OF_GRID, axis_spreads, shown
from torchswarm.report.text import METRICS, figure, tags
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.comparison.standings import SIGNS
from torchswarm.results.comparison.words import others_of, scores_by_seed

_MOST_TICKS = 21
_MOST_LETTERS = 110  # of labels that fit side by side
_MOST_LINES = 30
_RUNNER_UP: dict[str, Any] = {"color": GREY, "alpha": 0.25, "lw": 0.8, "zorder": 1}


def heat_map(comparison: Comparison, market: Hashable, axes: Sequence[str] | None = None) -> Figure:
    """Each cell is the median over the other axes. White is equal weights, and blue is better."""
    settings = comparison.result.settings
    names = _chosen_axes(comparison, market, axes)
    ranking = _ranking(comparison, market)
    labels = [_ordered_values(settings[name]) for name in names]
    shape = [len(own) for own in labels]
    places = [
        pd.Index(own).get_indexer(ranking[name].map(shown))
        for name, own in zip(names, labels, strict=True)
    ]
    scores = ranking[comparison.metric].mask(ranking["ruined"]).replace([np.inf, -np.inf], np.nan)
    by_cell = scores.groupby(np.ravel_multi_index(places, shape)).median()
    medians = by_cell.reindex(range(np.prod(shape))).to_numpy().reshape(shape[0], -1).T

    label, style = METRICS[comparison.metric]
    over = ", the median over the other axes" * (settings.shape[1] > len(names))
    height = 1.3 + 0.26 * min(len(medians), 16)
    sheet = canvas(_title(label + over, comparison, market), _notes(comparison, market), height)
    plot = sheet.subplots()
    equal = ranking["equal"].median()
    centre = equal if np.isfinite(equal) else np.nan_to_num(scores.median())
    scale = CenteredNorm(centre, np.nanmax(np.abs(medians - centre), initial=1e-9))
    palette = "RdBu" if SIGNS[comparison.metric] > 0 else "RdBu_r"
    plot.set_facecolor(FAINT)
    image = plot.imshow(medians, palette, scale, aspect="auto", interpolation="nearest")
    if max(medians.shape) <= _MOST_TICKS and len(medians) <= 16:
        for (row, column), value in np.ndenumerate(medians):
            ink = "white" if abs(value - centre) > 0.65 * scale.halfrange else INK
            plot.text(
                column, row, figure(value, style), ha="center", va="center", size=8, color=ink
            )
    _label_heat_map(plot, names, labels)
    bar = sheet.colorbar(image, ax=plot, fraction=0.06, pad=0.015, aspect=4 * height)
    bar.outline.set_visible(False)
    if style.endswith("%"):
        in_percent(bar.ax.yaxis)
    sheet.subplots_adjust(right=0.965)
    return sheet


def timing(comparison: Comparison, market: Hashable) -> Figure:
    """The Sharpe ratio at each offset: a line for each combination of the other axes."""
    luck = comparison.timing_luck(market)
    other_axes = [axis for axis in comparison.result.settings if axis != "offset"]
    ranking = _ranking(comparison, market)
    curves = _curves(ranking, other_axes, "offset")
    title = f"Timing luck by {', '.join(other_axes)}" if other_axes else "Timing luck"
    sheet = canvas(_title(title, comparison, market), _notes(comparison, market), 3.2)
    plot = sheet.subplots()

    # The leaders get a colour, a name and the band of their seeds. The rest share a grey.
    key: list[tuple[str, Any]] = []
    for at, (name, curve) in enumerate(curves[:MOST_OF_GRID]):
        offsets = curve["offset"]
        (line,) = plot.plot(offsets, curve["sharpe"], "-" if at else "o-", color=colour(at), ms=4)
        key.append((name, line))
        if (band := _over_seeds(comparison, market, curve)) is not None:
            plot.fill_between(offsets, *band, color=colour(at), alpha=0.15, lw=0)
    if runners_up := curves[MOST_OF_GRID:]:
        for _, curve in runners_up:
            (line,) = plot.plot(curve["offset"], curve["sharpe"], **_RUNNER_UP)
        key.append(("runners-up", line))
    if plot.collections:  # which are the bands
        key.append(("worst to best seed", Patch(color=GREY, alpha=0.25, lw=0)))

    _, best = curves[0]
    averaged = luck.loc[others_of(comparison, ranking.index[0]), "averaged"]
    key.append(("best, offsets averaged", plot.axhline(averaged, color=colour(0), ls=":")))
    (equal,) = plot.plot(best["offset"], best["equal_sharpe"], "--", color=INK, lw=1)
    key.append(("equal weights", equal))
    plot.set(xlabel="offset: rows by which each decision is earlier", ylabel="Sharpe ratio")
    plot.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True, min_n_ticks=1))
    plot.grid(axis="y")
    legend(sheet, [line for _, line in key], [name for name, _ in key])
    return sheet


def capacity(comparison: Comparison, market: Hashable) -> Figure:
    """Net return and Sharpe ratio by fund size: a line for each combination of the other axes."""
    result = comparison.result
    if "amount" not in result.settings:
        remedy = "sweep a grid with amount=[...], under impact=Impact(volumes)"
        raise InputError("a capacity curve needs fund sizes; " + remedy, parameter="kind")
    other_axes = [axis for axis in result.settings if axis != "amount"]
    curves = _curves(_ranking(comparison, market), other_axes, "amount")
    sheet = canvas(_title("Capacity", comparison, market), _notes(comparison, market), 3.2)
    plots = sheet.subplots(1, 2, sharex=True)
    sheet.subplots_adjust(wspace=0.25)
    key: dict[str, Any] = {}
    for plot, metric in zip(plots, ("annual_return", "sharpe"), strict=True):
        for at, (name, curve) in enumerate(curves):
            is_named = at < MOST_OF_GRID
            style = {"color": colour(at), "marker": "o", "ms": 3} if is_named else _RUNNER_UP
            (key[name if is_named else "runners-up"],) = plot.plot(
                curve["amount"], curve[metric], **style
            )
        plot.axhline(0, color=GREY, lw=0.8)
        plot.set(xscale="log", xlabel="amount: the fund's size")
        plot.xaxis.set_major_formatter(FuncFormatter(lambda amount, _: _in_words(amount)))
        plot.xaxis.set_minor_formatter(NullFormatter())
        plot.grid(axis="y")
    _, best = curves[0]
    (key["equal weights"],) = plots[1].plot(best["amount"], best["equal_sharpe"], "--", color=INK)
    plots[0].set_ylabel("annual return, net")
    plots[1].set_ylabel("Sharpe ratio")
    in_percent(plots[0].yaxis)
    legend(sheet, list(key.values()), list(key))
    return sheet


def _in_words(amount: float) -> str:
    sizes = {1e12: "tn", 1e9: "bn", 1e6: "m", 1e3: "k"}
    size = next((each for each in sizes if amount >= each), 1)
    return f"{amount / size:g}{sizes.get(size, '')}"


def _curves(
    ranking: pd.DataFrame, other_axes: list[str], along: str
) -> list[tuple[str, pd.DataFrame]]:
    """The name of each combination of the other axes, best first, with its settings in order."""
    ranking = ranking.assign(sharpe=ranking["sharpe"].mask(ranking["ruined"]))
    values = ranking[other_axes].map(shown).to_numpy().tolist()
    places, combinations = pd.factorize(pd.Series(map(tuple, values)))
    return [
        (", ".join(combination) or "the strategy", ranking[places == at].sort_values(along))
        for at, combination in enumerate(combinations[:_MOST_LINES])
    ]


def _over_seeds(comparison: Comparison, market: Hashable, curve: pd.DataFrame) -> np.ndarray | None:
    """[2, offsets]: the lowest and the highest Sharpe ratio, if the seeds differ in it."""
    if comparison.metric != "sharpe":  # a comparison keeps only its own metric by seed
        return None
    scores = scores_by_seed(comparison, market, list(curve.index))
    span = np.array([(scores[name].min(), scores[name].max()) for name in curve.index]).T
    span[:, curve["ruined"].to_numpy()] = np.nan
    return None if np.allclose(span[0], span[1], equal_nan=True) else span


def _chosen_axes(comparison: Comparison, market: Hashable, given: Any) -> list[str]:
    """Across, and then down."""
    settings = comparison.result.settings
    if not settings.shape[1]:
        raise InputError("a heat map needs axes; sweep a grid", parameter="kind")
    if given is not None:
        listed = [given] if isinstance(given, str) else list(given)
        if len(set(listed)) != len(listed) or len(listed) not in (1, 2):
            raise refusal("axes", given, "name one axis or two")
        return [choose("axes", name, list(settings)) for name in listed]
    counts = {axis: len(_ordered_values(settings[axis])) for axis in settings}
    by_effect = list(dict.fromkeys([*axis_spreads(comparison, market), *settings]))
    # The offset has a figure of its own.
    by_effect.sort(key=lambda axis: (counts[axis] < 2, axis == "offset"))
    return sorted(by_effect[:2], key=lambda axis: -counts[axis])


def _ordered_values(column: pd.Series) -> list[str]:
    """Numbers ascending, and anything else as it was given."""
    values = column.sort_values() if column.dtype.kind in "if" else column
    return list(dict.fromkeys(map(shown, values.tolist())))


def _label_heat_map(plot: Any, names: list[str], labels: list[list[str]]) -> None:
    across = [literal(text) for text in labels[0]]
    most = min(_MOST_TICKS, _MOST_LETTERS // (2 + max(map(len, across))))
    ticks = range(0, len(across), -(-len(across) // most))
    plot.set_xticks(ticks, [across[at] for at in ticks], color=INK)
    plot.set_xlabel(names[0])
    down = labels[1] if len(labels) > 1 else [""]
    name_rows(plot, down)
    ticks = range(0, len(down), -(-len(down) // _MOST_TICKS))
    plot.set_yticks(ticks, [literal(down[at]) for at in ticks])
    plot.set_ylabel("".join(names[1:]))
    plot.figure.subplots_adjust(left=plot.figure.subplotpars.left + 0.025)
    plot.tick_params(length=0)
    plot.spines[:].set_visible(False)


def _ranking(comparison: Comparison, market: Hashable) -> pd.DataFrame:
    ranking = comparison.ranking(market)
    if ranking.empty:
        raise InputError(
            f"no setting has results on {market!r}; choose another", parameter="market"
        )
    return ranking


def _title(what: str, comparison: Comparison, market: Hashable) -> str:
    return f"{what}: {literal(market)}" if len(comparison.result.markets) > 1 else what


def _notes(comparison: Comparison, market: Hashable) -> list[str]:
    return tags(comparison.result, comparison.result.markets[market])


# The figures that follow one axis, with its name.
ALONG_AXIS = {"timing": ("offset", timing), "capacity": ("amount", capacity)}
