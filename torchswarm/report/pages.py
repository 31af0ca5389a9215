"""What a report says, and in what order. Cards are the short form that a notebook shows."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torchswarm
from torchswarm.errors import InputError
from torchswarm.report import tables
from torchswarm.report.files import report_path, write_report
from torchswarm.report.html import Section, picture, render, settings_table
from torchswarm.report.text import METRICS, counted, figure, tags
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.description import describe
from torchswarm.results.frontier import Frontier
from torchswarm.results.portfolio import Portfolio
from torchswarm.results.sweep import SweepResult
from torchswarm.text import plain, some

_MOST_PICTURED_MARKETS = 12
_MOST_PAIRED = 12
_MOST_CARD_ROWS = 15
_MOST_CARD_RUNS = 10_000
_CLUSTERS = (
    "Colours are clusters and grey is noise. K-means and DBSCAN build no tree, so theirs is Ward "
    "or single linkage on the same distances, and a cluster may span branches."
)
_PORTFOLIO_CAPTIONS = {
    "weights": "A share of variance is the asset's weighted covariance with the portfolio, over "
    "the portfolio's variance, on these dates.",
    "equity": "Weights are restored each period, without costs. They were chosen with all these "
    "returns known, so this is not a track record.",
    "drawdown": "",
    "clusters": _CLUSTERS,
    "convergence": "The finish can take the final weights beyond the swarm's best. Where the exact "
    "solver proves the optimum, the swarm is run for this picture alone.",
}
_SWEEP_CAPTIONS = {
    "equity": "Each line is the seed with the median Sharpe ratio, and a band holds 5% to 95% of "
    "up to 200 seeds. In-sample, the first weights are held through the dates that chose them.",
    "drawdown": "",
    "seeds": "Seed noise: how much the outcome depends on the swarm's random numbers alone.",
    "differences": "Sampling noise: how much it depends on which dates happened. An interval "
    "that crosses zero is no evidence of a difference.",
    "weights": "",
    "clusters": _CLUSTERS,
    "convergence": "Convergence at each decision, from the median to the worst of up to 200 seeds. "
    "A solid line is a proven bound; a dashed one, where there is no proof, is the shortfall from "
    "the best seed. An exact answer is drawn at 1e-12.",
}
_SWEEP_NOTES = [
    "Weights dated t use data through t and first earn in the next period. Holdings drift between "
    "decisions, and costs fall on buys plus sells. Equal weights follow the same schedule and pay "
    "the same costs; benchmarks pay none. A strategy's figures are medians over its seeds.",
    "Intervals come from a paired, studentised block bootstrap of the median seed. Each stands "
    "alone and is not widened for their number. The deflated Sharpe ratio is the confidence, from "
    "0 to 1, that a Sharpe ratio is above what the luckiest of {trials} would show without skill.",
]
_SEED_NOTE = (
    "A win is a seed on which one strategy is best outright, and a tie is a shared first place. "
    "Weight spread is the share of the portfolio in which a seed differs from the average seed."
)
_UNIVERSE = (
    "Results are only as good as the list of assets: one drawn up today holds only survivors, "
    "and a price index leaves out the dividends that adjusted prices include."
)
_SYNTHETIC = "Synthetic prices come from a seeded model and describe no real market."


def portfolio_report(portfolio: Portfolio, path: Any, title: str | None) -> Path:
    from torchswarm.report import portfolio_figures as figures

    target = report_path(path)
    rows = tables.portfolio_rows(portfolio)

    def shown(*kinds: str) -> list[Any]:
        return [
            picture(partial(figures.plot, portfolio, kind), _PORTFOLIO_CAPTIONS[kind])
            for kind in kinds
            if not figures.lacking(portfolio, kind)
        ]

    holdings = [*shown("weights"), tables.position_table(tables.positions(portfolio))]
    described = {"portfolio": describe(portfolio.strategy)}
    settings = Section("Settings", [settings_table(described)], folded=True)
    notes = [
        f"Annualised at {portfolio.periods_per_year:g} periods a year, with a risk-free rate that "
        f"averages {portfolio.risk_free:.2%}. Seed {portfolio.seed}; a sweep shows the spread over "
        "seeds, and what the strategy did out of sample.",
        _SYNTHETIC if portfolio.synthetic else _UNIVERSE,
    ]
    sections = [
        Section("Holdings", holdings + tables.portfolio_notes(portfolio)),
        Section("Performance", [*shown("equity", "drawdown"), tables.metric_table(rows)]),
        Section("Method", [*shown("clusters", "convergence"), *notes, settings]),
    ]
    tiles = [
        (METRICS[key][0], *(figure(row[key], METRICS[key][1]) for row in rows[:2]))
        for key in ("annual_return", "volatility", "sharpe", "max_drawdown")
    ]
    lead = [tables.describe_portfolio(portfolio)]
    return _write(target, portfolio, title or "Portfolio report", lead, sections, tiles)


def sweep_report(result: SweepResult, path: Any, title: str | None, comparison: Any) -> Path:
    target = report_path(path)
    comparison = result.compare() if comparison is None else comparison
    if not isinstance(comparison, Comparison) or comparison.result is not result:
        raise InputError(
            "comparison is not of this sweep; pass what its compare() returned",
            parameter="comparison",
        )
    markets = list(tables.by_market(comparison))
    sections = [
        _market_section(comparison, market, rows, pictured=at < _MOST_PICTURED_MARKETS)
        for at, (market, rows) in enumerate(markets)
    ]
    if len(markets) > 1:
        label = f"{METRICS[comparison.metric][0]}, the median over seeds."
        sections.insert(0, Section("All markets", [label, tables.market_table(comparison)]))
    notes = [note.format(trials=counted(comparison.trials, "strategy")) for note in _SWEEP_NOTES]
    if any(tables.seeds_differ(row) for _, rows in markets for row in rows):
        notes.append(_SEED_NOTE)
    notes.append(_SYNTHETIC if result.synthetic else _UNIVERSE)
    settings = Section("Settings", [settings_table(result.strategies)], folded=True)
    sections.append(Section("Method", [*notes, settings]))
    lead = [tables.describe_sweep(result), tables.verdict(comparison)]
    lead += tables.search_box_note(result)
    return _write(target, result, title or "Backtest report", lead, sections, [])


def portfolio_card(portfolio: Portfolio) -> str:
    held = tables.position_table(tables.positions(portfolio))
    more = len(held.rows) - _MOST_CARD_ROWS
    blocks = [
        tables.describe_portfolio(portfolio),
        replace(held, rows=held.rows[:_MOST_CARD_ROWS]),
        *[f"And {more} more, in .weights."] * (more > 0),
        *tables.portfolio_notes(portfolio),
        tables.metric_table(tables.portfolio_rows(portfolio), tables.HEADLINE),
    ]
    return _card("Portfolio", True, portfolio.synthetic, blocks)


def frontier_card(frontier: Frontier) -> str:
    keys = ("mean_return", "volatility", "sharpe")
    rows = [
        [str(point), *(figure(row[key], METRICS[key][1]) for key in keys), row["status"]]
        for point, row in frontier.points.iterrows()
    ]
    table = tables.Table(["point", *(METRICS[key][0] for key in keys), "status"], rows)
    return _card("Frontier", True, frontier.synthetic, [table])


def sweep_card(result: SweepResult) -> str:
    """Showing a result must not start reading a huge run."""
    if len(result.markets) * len(result.strategies) * len(result.seeds) <= _MOST_CARD_RUNS:
        return comparison_card(result.compare())
    blocks = [tables.describe_sweep(result), "Call .compare() for its conclusions."]
    return _card("Sweep", result.in_sample, result.synthetic, blocks)


def comparison_card(comparison: Comparison) -> str:
    result = comparison.result
    blocks: list[Any] = [tables.describe_sweep(result)]
    for market, rows in tables.by_market(comparison):
        table = tables.outcome_table(rows, comparison.level)
        blocks += [replace(table, header=[plain(market), *table.header[1:]]), *tables.caveats(rows)]
        blocks += tables.exclusion_note(result.excluded(market))
    blocks += [*tables.search_box_note(result), tables.verdict(comparison)]
    return _card("Sweep", result.in_sample, result.synthetic, blocks)


def _market_section(
    comparison: Comparison, market: Any, rows: list[dict[str, Any]], *, pictured: bool
) -> Section:
    from torchswarm.report import sweep_figures as figures
    from torchswarm.report.views import View

    view = View(comparison, market)
    data = comparison.result.markets[market]
    scored = view.entries[0].returns.index

    def shown(*kinds: str) -> list[Any]:
        draws = {kind: partial(figures.OF_MARKET[kind], view) for kind in kinds if pictured}
        return [picture(draw, _SWEEP_CAPTIONS[kind]) for kind, draw in draws.items()]

    blocks = [tables.outcome_table(rows, comparison.level), *tables.caveats(rows)]
    reasons = comparison.result.excluded(market)
    if note := tables.exclusion_note(reasons):
        blocks += [
            *note,
            Section("Assets left out", [tables.exclusion_table(reasons)], folded=True),
        ]
    blocks += [*shown("equity", "drawdown"), tables.seed_table(rows, comparison.metric)]
    blocks += shown("seeds", "differences") if view.seeds_differ() else shown("differences")
    if pictured and figures.has_distances(view):
        blocks += shown("convergence")
    elif pictured and (proven := [e.name for e in view.drawn if figures.is_proven(view, e)]):
        blocks.append(
            f"The decisions of {plain(some(proven))} are proven optimal, to {figures.EXACT_GAP:g}, "
            "apart from any that are noted above."
        )
    blocks += [f"Only the first {_MOST_PICTURED_MARKETS} markets have pictures."] * (not pictured)
    alone = len(comparison.entries) == 1
    blocks.append(Section("All metrics", [tables.metric_table(rows)], folded=not alone))
    if len(rows) <= _MOST_PAIRED:
        pairs = tables.difference_table(comparison, market)
        blocks.append(Section("Sharpe ratios, pair by pair", [pairs], folded=True))
    for entry in view.drawn if pictured else []:
        clustered = entry.kind == "strategy" and figures.has_clusters(view, entry)
        inside = [
            picture(partial(figures.OF_STRATEGY[kind], view, entry), _SWEEP_CAPTIONS[kind])
            for kind in ["weights", *["clusters"] * clustered]
        ]
        blocks.append(Section(f"Holdings of {plain(entry.name)}", inside, folded=not alone))
    rate = data.rate.iloc[-len(scored) :].mean() * data.periods_per_year
    facts = (
        f"{counted(data.returns.shape[1], 'asset')}, "
        f"{counted(len(view.decision_dates), 'decision')}, scored "
        f"{tables.dates(scored)} ({', '.join(view.notes())}). "
        f"{data.periods_per_year:g} periods a year; risk-free rate {rate:.2%} on average."
    )
    return Section(plain(market), blocks, facts)


def _write(
    path: Path, result: Any, title: str, lead: list[str], sections: list[Section], tiles: list[Any]
) -> Path:
    page = render(
        "page.html",
        title=plain(title),
        tags=tags(in_sample=result.in_sample, synthetic=result.synthetic),
        lead=lead,
        tiles=tiles,
        sections=sections,
        footer=f"torchswarm {torchswarm.__version__}, {result.engine} engine on {result.device}",
    )
    return write_report(path, page)


def _card(title: str, in_sample: bool, synthetic: bool, blocks: list[Any]) -> str:
    labels = ", ".join(tags(in_sample=in_sample, synthetic=synthetic))
    return render("card.html", title=f"{title}: {labels}", blocks=blocks)
