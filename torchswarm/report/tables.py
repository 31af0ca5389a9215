"""Results as tables of text and short sentences, for the terminal and for HTML."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from torchswarm.backtest import Holdout, WalkForward, as_span
from torchswarm.clustering import NOISE
from torchswarm.data.messages import when
from torchswarm.report.text import METRICS, figure, span
from torchswarm.results import exclusions
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.description import is_boxed
from torchswarm.results.portfolio import DUST, SEARCH_BOX, Portfolio
from torchswarm.results.sweep import SweepResult
from torchswarm.text import counted, plain, some

HEADLINE = ("annual_return", "volatility", "sharpe", "sortino", "max_drawdown")
_TELLING = ("annual_return", "volatility", "annual_turnover")


@dataclass(frozen=True)
class Table:
    """The first column holds names and the rest numbers. `muted` rows are baselines."""

    header: list[str]
    rows: list[list[str]]
    muted: list[int] = field(default_factory=list)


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


def outcome_table(rows: list[dict[str, Any]], level: float) -> Table:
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
    if any(map(seeds_differ, rows)):
        header.append("seeds\nwon")
        for line, row in zip(cells, rows, strict=True):
            line.append("agree" if seeds_agree(row) else figure(row["wins"], ".0%"))
    header.append(f"Sharpe - equal\n{percent(level)} interval")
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


def exclusion_table(reasons: pd.DataFrame) -> Table:
    """From decision dates x assets."""
    cells = [
        [
            plain(row["asset"]),
            row["reason"],
            f"{row['decisions']:,} of {len(reasons):,}",
            *(plain(when(row[end])) for end in ("first", "last")),
        ]
        for row in exclusions.left_out(reasons).to_dict("records")
    ]
    return Table(["asset", "reason", "decisions", "first", "last"], cells)


def exclusion_note(reasons: pd.DataFrame) -> list[str]:
    """A sentence on the assets that were left out, if there are any."""
    text = plain(exclusions.described(reasons))
    return [f"{text[0].upper()}{text[1:]}."] if text else []


def cluster_name(label: int) -> str:
    return str(label) if label >= 0 else "noise" if label == NOISE else "excluded"


def describe_portfolio(portfolio: Portfolio) -> str:
    objective = portfolio.strategy.objective
    name = plain(getattr(objective, "__name__", objective))
    proof = (
        "No bound on the distance from the optimum is proven."
        if pd.isna(portfolio.gap)
        else f"The proven bound on its relative distance from the optimum is {portfolio.gap:.1e}."
    )
    held = (portfolio.weights.abs() > DUST).sum()
    status = "" if portfolio.status == "ok" else f" Status: {portfolio.status}."
    box = f" The weights come from {SEARCH_BOX}." if portfolio.in_search_box else ""
    return (
        f"Holds {held} of {counted(len(portfolio.weights), 'asset')}, fitted and scored on "
        f"{dates(portfolio.returns.index)}. The objective, {name}, is {portfolio.value:.4g} on "
        f"the estimates. {proof}{status}{box}"
    )


def portfolio_notes(portfolio: Portfolio) -> list[str]:
    """Sentences on the assets that were left out, and on those whose history was completed."""
    notes = []
    if len(portfolio.excluded):
        listed = ", ".join(f"{asset} ({why})" for asset, why in portfolio.excluded.items())
        notes.append(plain(f"Left out: {listed}."))
    if len(portfolio.backfilled):
        listed = some((f"{asset} ({rows:,})" for asset, rows in portfolio.backfilled.items()), 20)
        notes.append(
            plain(f"These figures include early rows that were filled in by regression: {listed}.")
        )
    return notes


def describe_sweep(result: SweepResult) -> str:
    axes = list(result.settings)
    kind = "setting" if axes else "strategy"
    sizes = (result.markets, "market"), (result.settings, kind), (result.seeds, "seed")
    size = " x ".join(counted(len(names), noun) for names, noun in sizes)
    costs = _describe_costs(result, axes)
    if result.impact is not None:
        fund = "each amount" if "amount" in axes else f"a fund of {result.impact.amount:,.0f}"
        impact = f"the market impact of {fund}"
        costs = impact if costs == "no trading costs" else f"{costs}, and {impact}"
    varied = f" The settings vary {some(axes, 12)}." if axes else ""
    unfinished = "" if result.complete else " The run is unfinished: only finished seeds are shown."
    return f"{size}.{varied} {_describe_schedule(result.schedule, axes)}, with {costs}.{unfinished}"


def _describe_costs(result: SweepResult, axes: list[str]) -> str:
    if {"cost_bps", "borrow_bps", "fee_bps"} & set(axes):
        return "each setting's costs"
    trading = result.cost_bps
    borrowing = result.borrow_bps
    text = "trading costs by asset"
    if isinstance(trading, int | float):
        text = f"costs of {trading:g} bps a side" if trading else "no trading costs"
    if not isinstance(fee := result.fee_bps, int | float):
        text += ", fixed fees by asset"
    elif fee:
        text = (
            text + ", " if text != "no trading costs" else ""
        ) + f"a fee of {fee:g} bps for each asset traded"
    if not isinstance(borrowing, int | float):
        return text + " and fees on shorts by asset"
    return text + f" and {borrowing:g} bps a year on shorts" * bool(borrowing)


def _describe_schedule(schedule: WalkForward | Holdout | None, axes: list[str]) -> str:
    """What the `axes` of a grid vary is left out."""
    if schedule is None:
        return "Bought and held through the very dates that chose the weights"
    if isinstance(schedule, Holdout):
        return f"Fitted through {'each split' if 'split' in axes else schedule.split} and then held"
    every = f"every {as_span('every', schedule.every)}"
    phrases = {
        "every": {1: " monthly", "1W": " weekly"}.get(schedule.every, f" {every}"),
        "train": f" after the first {as_span('train', schedule.train)}",
        "window": f", on {schedule.window} windows",
        "offset": f", {counted(schedule.offset, 'row')} early" * bool(schedule.offset),
        "lag": f", and traded {counted(schedule.lag, 'row')} later" * bool(schedule.lag),
    }
    text = "".join(phrase for name, phrase in phrases.items() if name not in axes)
    return f"Decided{text}" if text.startswith(" ") else f"Decided walk-forward{text}"


def search_box_note(result: SweepResult) -> list[str]:
    """A sentence on the strategies that were given no limits, if there are any."""
    boxed = [plain(name) for name, each in result.strategies.items() if is_boxed(each)]
    whose = (
        "All weights" if len(boxed) == len(result.strategies) else f"The weights of {some(boxed)}"
    )
    return [f"{whose} come from {SEARCH_BOX}."] if boxed else []


def verdict(comparison: Comparison) -> str:
    """What the intervals against equal weights add up to."""
    table = comparison.table
    if table["in_sample"].any():
        return "These weights were chosen on the dates that score them, so a lead shows no skill."
    tested = table[table["low"].notna()]
    if tested.empty:
        return "No strategy has enough moving returns to be tested against equal weights."
    above = (tested["low"] > 0).sum()
    below = (tested["high"] < 0).sum()
    start = f"Of {counted(len(tested), 'comparison')} of Sharpe ratios with equal weights, "
    interval = f"{percent(comparison.level)} interval"
    if not above + below:
        return f"{start}none has a {interval} that excludes zero."
    return (
        f"{start}the {interval} is above zero in {above} and below in {below}. "
        f"Chance alone would put {len(tested) * (1 - comparison.level):.2g} outside."
    )


def caveats(rows: list[dict[str, Any]]) -> Iterator[str]:
    """What a reader of one market's table would otherwise miss."""
    periods = max(row["periods"] for row in rows if pd.notna(row.get("periods")))
    if agreeing := [plain(row["name"]) for row in rows if seeds_agree(row)]:
        who = f" for {some(agreeing)}" if any(map(seeds_differ, rows)) else ""
        yield f"The seeds agree{who}: every seed chose the same weights."
    first_with: dict[str, str] = {}
    for row in rows:
        name = plain(row["name"])
        outcome = " ".join(f"{row.get(key, 0):.7g}" for key in _TELLING)
        if first_with.setdefault(outcome, name) != name and row["kind"] == "strategy":
            yield f"{name} gave the same results as {first_with[outcome]}."
        if row["kind"] == "benchmark" and row["periods"] < periods:
            yield f"{name} is scored on its own periods, {row['periods']:,.0f} of {periods:,.0f}."
        if row.get("cumulative_return", 0) <= -1:
            yield f"{name} lost everything, so it ranks last whatever its ratios."
        if row["undefined"]:
            yield f"{name}: the ranked metric is undefined for {counted(row['undefined'], 'seed')}."
        for key, what in (
            ("fallbacks", "had no portfolio and fell back"),
            ("no_excess_return", "found nothing that beats the risk-free rate"),
        ):
            if row.get(key, 0) > 0:
                yield f"{name}: {row[key]:.4g} of {row['decisions']:g} decisions {what}."


def dates(index: pd.Index) -> str:
    return plain(f"{when(index[0])} to {when(index[-1])}")


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def _baselines(rows: list[dict[str, Any]]) -> list[int]:
    return [at for at, row in enumerate(rows) if row["kind"] in ("equal weight", "benchmark")]
