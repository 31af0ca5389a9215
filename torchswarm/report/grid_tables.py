"""The tables that a grid's verdict comes with, for the terminal and for HTML."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.report.sentences import exclusion_note
from torchswarm.report.tables import Table, percent
from torchswarm.report.text import METRICS, figure
from torchswarm.results.comparison.compare import TOP, Comparison
from torchswarm.results.comparison.standings import SIGNS
from torchswarm.results.study import value_text
from torchswarm.results.sweep import SweepResult
from torchswarm.text import counted, plain

MOST_OF_GRID = 5  # settings whose curves are drawn
_NARROW_COLUMNS = 8
_MOST_REASONS = 20


def is_grid(result: SweepResult) -> bool:
    return bool(result.settings.shape[1])


def verdict_table(comparison: Comparison) -> Table:
    rival = "Equal weights" if comparison.against is None else comparison.rival
    columns = {
        "sharpe": ("Best\nSharpe", ".2f"),
        "against_sharpe": (rival.replace(" ", "\n", 1), ".2f"),
        "spa_p_value": ("SPA\np-value", ".3f"),
        "pbo": ("Probability of\noverfitting", ".0%"),
        "chosen_sharpe": ("Chosen\neach year", ".2f"),
        "chosen_against_sharpe": (f"{rival},\nthose years", ".2f"),
    }
    rows = comparison.verdict.to_dict("records")
    cells = [
        [plain(market), *(figure(row[key], style) for key, (_, style) in columns.items())]
        for market, row in zip(comparison.markets, rows, strict=True)
    ]
    return Table(["", *(title for title, _ in columns.values())], cells)


def top_table(comparison: Comparison, market: Hashable, *, narrow: bool = False) -> Table:
    """The best settings, and the worst for scale. If `narrow`, axes take the room of metrics."""
    ranking = comparison.ranking(market)
    axes = list(comparison.result.settings)
    metric = comparison.metric
    label, style = METRICS[metric]
    columns = {
        metric: ("Sharpe" if metric == "sharpe" else label.replace(" ", "\n", 1), style),
        "equal": ("equal\nweights", style),
    }
    others = {
        "annual_return": "annual\nreturn",
        "max_drawdown": "max\nDD",
        "annual_turnover": "turnover\na year",
    }
    room = max(_NARROW_COLUMNS - len(axes) - len(columns), 0) if narrow else None
    for key in [key for key in others if key != metric][:room]:
        columns[key] = others[key], METRICS[key][1]
    places = sorted({*range(min(TOP, len(ranking))), *range(len(ranking))[-1:]})
    cells = [
        [
            f"#{place + 1}" + " (ruined)" * row["ruined"],
            *(shown(row[axis]) for axis in axes),
            *(figure(row[key], style) for key, (_, style) in columns.items()),
        ]
        for place, row in zip(places, ranking.take(places).to_dict("records"), strict=True)
    ]
    header = ["", *(axis.replace("_", "\n", 1) for axis in axes), *(t for t, _ in columns.values())]
    return Table(header, cells, muted=list(range(TOP, len(cells))))


def axes_table(comparison: Comparison, market: Hashable) -> Table:
    """A row for each axis, the one that matters most first."""
    style = METRICS[comparison.metric][1]
    cells = []
    for axis, (spread, worst, best, values) in axis_spreads(comparison, market).items():
        cells.append([axis, f"{values:,}", shown(best), shown(worst), figure(spread, style)])
    return Table(["axis", "values", "best", "worst", "difference"], cells)


def axis_spreads(
    comparison: Comparison, market: Hashable
) -> dict[str, tuple[float, Any, Any, int]]:
    """By axis, largest first: the range of its effects, its worst and best value, and its count."""
    found: dict[str, Any] = {}
    for axis in comparison.result.settings:
        table = comparison.by(axis)
        table = table[[name == market for name in table.index.get_level_values(0)]]
        effects = table["effect"] if table["effect"].notna().any() else table["mean"]
        effects = effects.dropna().sort_values(ascending=SIGNS[comparison.metric] > 0)
        if len(effects):
            ends = (None if pd.isna(value) else value for _, value in effects.index[[0, -1]])
            found[axis] = (float(abs(effects.iloc[-1] - effects.iloc[0])), *ends, len(table))
    return dict(sorted(found.items(), key=lambda item: -item[1][0]))


def across_markets(comparison: Comparison) -> str:
    """The verdicts of several markets in one sentence."""
    verdict = comparison.verdict
    if comparison.result.in_sample:
        return "These weights were chosen on the dates that score them, so no lead is tested."
    significance = 1 - comparison.level
    chosen = verdict.dropna(subset="chosen_sharpe")
    ahead = (chosen["chosen_sharpe"] > chosen["chosen_against_sharpe"]).sum()
    yearly = (
        f" Choosing again each year from the past alone beat that Sharpe ratio in {ahead} of "
        f"{len(chosen)}."
    )
    return (
        f"In {(verdict['spa_p_value'] < significance).sum()} of {len(verdict)} markets, something "
        f"earned more than {comparison.rival} once the search is allowed for (SPA test at "
        f"{percent(significance)})." + yearly * bool(len(chosen))
    )


def corner_table(result: SweepResult, market: Hashable) -> Table:
    """The commonest reasons."""
    counts = Counter(row["reason"] for row in _corners(result, market))
    cells = [[plain(reason), f"{count:,}"] for reason, count in counts.most_common(_MOST_REASONS)]
    if rest := counts.total() - sum(count for _, count in counts.most_common(_MOST_REASONS)):
        cells.append(["other reasons", f"{rest:,}"])
    return Table(["reason", "settings"], cells)


def notes(comparison: Comparison, market: Hashable) -> list[str]:
    """Sentences on what the settings below the top would hide."""
    ranking = comparison.ranking(market)
    marks = {
        "had decisions with no portfolio, and fell back": ranking.get("fallbacks", 0) > 0,
        "at times found nothing that beats the risk-free rate": ranking.get("no_excess_return", 0)
        > 0,
        "lost everything, and so ranked last": ranking["ruined"],
    }
    counts = {what: int(np.sum(marked)) for what, marked in marks.items()}
    found = [f"{counted(count, 'setting')} {what}." for what, count in counts.items() if count]
    if corners := _corners(comparison.result, market):
        first = plain(f"{corners[0]['strategy']}: {corners[0]['reason']}")
        found.append(f"{counted(len(corners), 'setting')} could not run, such as {first}.")
    return found + exclusion_note(comparison.result.excluded(market))


def shown(value: Any) -> str:
    return plain(value_text(value))


def _corners(result: SweepResult, market: Hashable) -> list[dict[Any, Any]]:
    return [row for row in result.impossible.to_dict("records") if row["market"] == market]
