"""Results as tables of text, for the terminal and for HTML."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.clustering import NOISE
from torchswarm.data.messages import when
from torchswarm.report.text import METRICS, figure, span
from torchswarm.results import exclusions
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.portfolio import DUST, Portfolio
from torchswarm.text import plain

_LONGEST_RIVAL = 12
HEADLINE = ("annual_return", "volatility", "sharpe", "sortino", "max_drawdown")


@dataclass(frozen=True)
class Table:
    """The first column holds names and the rest numbers. `muted` rows are baselines.

    The cells of a table `in_words` may wrap.
    """

    header: list[str]
    rows: list[list[str]]
    muted: list[int] = field(default_factory=list)
    in_words: bool = False


def by_market(comparison: Comparison) -> Iterator[tuple[Hashable, list[dict[str, Any]]]]:
    """Each market's rows, with the name, the comparison and the metrics in one dict."""
    both = pd.concat([comparison.metrics, comparison.table], axis=1)
    rows: Iterator[Any] = iter(both.to_dict("records"))
    for market, entries in comparison.entries.items():
        own = [{"name": entry.label} | next(rows) for entry in entries]
        # A grid has equal weights on each setting's terms. The first setting's stand for them.
        equals = [at for at, row in enumerate(own) if row["kind"] == "equal weight"]
        yield market, [row for at, row in enumerate(own) if at not in equals[1:]]


def seeds_agree(row: dict[str, Any]) -> bool:
    """Whether a strategy has several seeds, and all chose the same weights."""
    return row["seeds_agree"] is True


def seeds_differ(row: dict[str, Any]) -> bool:
    return row["seeds_agree"] is False


def outcome_table(rows: list[dict[str, Any]], comparison: Comparison) -> Table:
    """Narrow enough for 80 columns."""
    columns = {
        "annual_return": "annual\nreturn",
        "volatility": "vol.",
        "max_drawdown": "max\nDD",
        "annual_turnover": "turnover\na year",
        "sharpe": "Sharpe",
    }
    header = ["", *columns.values()]
    cells = [
        [plain(row["name"]), *(figure(row.get(key), METRICS[key][1]) for key in columns)]
        for row in rows
    ]
    if any(map(seeds_differ, rows)) and not comparison.result.paths:
        header.append("seeds\nwon")
        for line, row in zip(cells, rows, strict=True):
            line.append("agree" if seeds_agree(row) else figure(row["wins"], ".0%"))
    rival = "equal" if comparison.against is None else comparison.rival[:_LONGEST_RIVAL]
    header.append(f"Sharpe - {rival}\n{percent(comparison.level)} interval")
    for line, row in zip(cells, rows, strict=True):
        line.append(span(row["low"], row["high"], "+.2f"))
    return Table(header, cells, _baselines(rows))


def seed_table(rows: list[dict[str, Any]], metric: str) -> Table:
    label, style = METRICS[metric]
    if not any(map(seeds_differ, rows)):
        deflated = [
            [
                plain(row["name"]),
                figure(row["median"], style),
                figure(row["deflated_sharpe"], ".2f"),
            ]
            for row in rows
        ]
        return Table(["", label, "Deflated\nSharpe"], deflated, _baselines(rows))
    shares = {"wins": "Wins", "ties": "Ties", "beats_equal": "Beats equal\nweight"}
    cells = [
        [
            plain(row["name"]),
            *(figure(row[key], style) for key in ("q05", "median", "q95")),
            *(figure(row[key], ".0%") for key in shares),
            "seeds agree" if seeds_agree(row) else figure(row["weight_spread"], ".2%"),
            figure(row["deflated_sharpe"], ".2f"),
        ]
        for row in rows
    ]
    header = ["", "5% of\nseeds", f"{label}\nmedian", "95% of\nseeds", *shares.values()]
    return Table([*header, "Weight\nspread", "Deflated\nSharpe"], cells, _baselines(rows))


def path_table(rows: list[dict[str, Any]], metric: str) -> Table:
    label, style = METRICS[metric]
    columns = {
        "worst_path": ("worst\npath", style),
        "median": (f"{label}\nmedian", style),
        "best_path": ("best\npath", style),
        "wins": ("paths\nwon", ".0%"),
        "beats_equal": ("beats equal\nweight", ".0%"),
        "deflated_sharpe": ("deflated\nSharpe", ".2f"),
    }
    cells = [
        [plain(row["name"]), *(figure(row[key], form) for key, (_, form) in columns.items())]
        for row in rows
    ]
    return Table(["", *(title for title, _ in columns.values())], cells, _baselines(rows))


def market_table(comparison: Comparison) -> Table:
    """Markets down, and across the median of each strategy and of equal weights."""
    style = METRICS[comparison.metric][1]
    medians = {
        plain(market): {plain(r["name"]): r["median"] for r in rows if r["kind"] != "benchmark"}
        for market, rows in by_market(comparison)
    }
    names = list(dict.fromkeys(name for row in medians.values() for name in row))
    cells = [[m, *(figure(row.get(name), style) for name in names)] for m, row in medians.items()]
    return Table(["", *names], cells)


def difference_table(comparison: Comparison, market: Hashable) -> Table:
    pairs = comparison.differences
    cells = [
        [
            plain(f"{ours} less {theirs}"),
            figure(row["difference"], "+.2f"),
            span(row["low"], row["high"], "+.2f"),
            figure(row["p_value"], ".3f"),
            figure(row["periods"], ",.0f"),
        ]
        for (place, ours, theirs), row in zip(pairs.index, pairs.to_dict("records"), strict=True)
        if place == market
    ]
    interval = f"{percent(comparison.level)} interval"
    return Table(["", "Difference", interval, "p-value", "Periods"], cells)


def metric_table(rows: list[dict[str, Any]], keys: Iterable[str] = METRICS) -> Table:
    """Metrics down and portfolios across, without the metrics that none of them has."""
    cells = [
        [METRICS[key][0], *(figure(row.get(key), METRICS[key][1]) for row in rows)]
        for key in keys
        if any(pd.notna(row.get(key)) for row in rows)
    ]
    return Table(["", *(plain(row["name"]) for row in rows)], cells)


def portfolio_rows(portfolio: Portfolio) -> list[dict[str, Any]]:
    """The portfolio's metrics and its baselines'. One window has no turnover to compare."""
    own: list[Any] = [("portfolio", portfolio.metrics), *portfolio.baselines.iterrows()]
    return [
        {"name": name} | row.drop(["turnover", "annual_turnover"]).to_dict() for name, row in own
    ]


def positions(portfolio: Portfolio) -> pd.DataFrame:
    """By asset: the weight, and whichever of start, band and cluster apply."""
    table = portfolio.weights.to_frame("weight")
    if portfolio.holdings is not None:
        table = table.assign(held=portfolio.holdings, trade=table["weight"] - portfolio.holdings)
    if portfolio.draws is not None:
        table = table.join(portfolio.bands()[["low", "high"]])
    return table if portfolio.clusters is None else table.assign(cluster=portfolio.clusters)


def position_table(table: pd.DataFrame) -> Table:
    """The assets that are held or sold, largest first."""
    whole = "shares" in table and table["shares"].dtype.kind == "i"
    styles = {
        "trade": "+.2%",
        "price": ",.2f",
        "shares": ",.0f" if whole else ",.4f",
        "value": ",.2f",
    }
    titles: dict[Any, str] = {"low": "5%", "high": "95%"}

    def cell(column: Any, value: float) -> str:
        if column == "cluster":
            return cluster_name(int(value))
        return figure(value, styles.get(column, ".2%"))

    shown = table[(table.filter(["weight", "held"]).abs() > DUST).any(axis=1)]
    shown = shown.sort_values("weight", ascending=False, kind="stable")
    cells = [
        [plain(asset), *(cell(*item) for item in row.items())]
        for asset, row in zip(shown.index, shown.to_dict("records"), strict=True)
    ]
    return Table(["asset", *(titles.get(column, str(column)) for column in table)], cells)


def ticket_table(ticket: pd.DataFrame) -> Table:
    """From `Portfolio.trades`, with sales first, since they pay for the rest."""
    styles = {"held": ",.10g", "shares": "+,.10g", "price": ",.2f", "value": "+,.2f"}
    styles |= {"weight": ".2%", "target": ".2%"}
    ordered = ticket.sort_values("value", kind="stable")
    cells = [
        [plain(asset), *(figure(float(row[key]), style) for key, style in styles.items())]
        for asset, row in ordered.iterrows()
    ]
    return Table(["asset", *styles], cells)


def limit_table(limits: pd.DataFrame) -> Table:
    """From `Portfolio.limits`."""
    shown = limits.replace([np.inf, -np.inf], np.nan).dropna(axis=1, how="all")
    cells = [
        [plain(name), *(figure(round(value, 9), ".4g") for value in row.tolist())]
        for name, row in shown.iterrows()
    ]
    return Table(["limit", *shown], cells)


def exclusion_table(reasons: pd.DataFrame) -> Table:
    """From decision dates x assets."""
    cells = [
        [
            plain(row["asset"]),
            row["reason"],
            f"{row['decisions']:,} of {len(reasons):,}",
            *(
                plain(exclusions.decision_name(reasons.index, row[end]))
                for end in ("first", "last")
            ),
        ]
        for row in exclusions.left_out(reasons).to_dict("records")
    ]
    return Table(["asset", "reason", "decisions", "first", "last"], cells)


def cluster_name(label: int) -> str:
    return str(label) if label >= 0 else "noise" if label == NOISE else "excluded"


def dates(index: pd.Index) -> str:
    return plain(f"{when(index[0])} to {when(index[-1])}")


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def _baselines(rows: list[dict[str, Any]]) -> list[int]:
    return [at for at, row in enumerate(rows) if row["kind"] in ("equal weight", "benchmark")]
