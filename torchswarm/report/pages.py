"""What a report says, and in what order. Cards are the short form that a notebook shows."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchswarm.report import forecasts, grid_tables, sentences, tables
from torchswarm.report.files import report_path
from torchswarm.report.grid_tables import MOST_OF_GRID
from torchswarm.report.html import Lead, Section, headline_tiles, picture, render, write_page
from torchswarm.report.settings import settings_table
from torchswarm.report.text import METRICS, figure, tags
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.description import describe
from torchswarm.results.frontier import Frontier
from torchswarm.results.portfolio import Portfolio
from torchswarm.results.samples import is_repeated, repeats_of
from torchswarm.results.sweep import SweepResult
from torchswarm.text import counted, plain, some

if TYPE_CHECKING:
    from torchswarm.report.views import View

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
    "convergence": "The finish can take the final weights beyond the swarm's best.",
}
_SWEEP_CAPTIONS = {
    "heatmap": "White is what equal weights did, blue is better and red worse. Grey has no result. "
    "A broad area of one colour is more believable than a single cell.",
    "timing": "Along a line, only the day of the decisions changes. Settings that lie closer than "
    "a line's own rise and fall can't be told apart by one backtest.",
    "capacity": "Each point is a whole backtest by a fund of that size, net of its market impact. "
    "The cost is a model's, and the fund's own trades do not change later prices.",
    "equity": "Where shaded, the first weights are held through the dates that chose them.",
    "drawdown": "",
    "seeds": "Seed noise: how much the outcome depends on the swarm's random numbers alone.",
    "paths": "Each dot is a path: the same dates, with weights that were fitted to other groups.",
    "differences": "Sampling noise: how much it depends on which dates happened. An interval "
    "that crosses zero is no evidence of a difference.",
    "weights": "",
    "clusters": _CLUSTERS,
    "convergence": "Convergence at each decision. A solid line is a proven bound. An exact "
    "answer is drawn at 1e-12.",
}
_BY_SEED = {
    "equity": "Each line is the seed with the median Sharpe ratio, and a band holds 5% to 95% of "
    "up to 200 seeds. ",
    "convergence": "A band runs from the median to the worst of up to 200 seeds, and a dashed line "
    "is the shortfall from the best seed, where there is no proof. ",
}
_SWEEP_NOTES = [
    "Weights dated t use data through t and first earn in the next period. Holdings drift between "
    "decisions, and costs fall on buys plus sells. Equal weights follow the same schedule and pay "
    "the same costs; benchmarks pay none.{seeds}",
    "Intervals come from a paired, studentised block bootstrap. Each stands "
    "alone and is not widened for their number. The deflated Sharpe ratio is the confidence, from "
    "0 to 1, that a Sharpe ratio is above what the luckiest of {trials} would show without skill.",
]
_PATH_NOTE = (
    "A path trades at the start of each group, to the weights of a split that did not learn from "
    "it. Holdings drift within a group, and costs fall on buys plus sells. Equal weights do the "
    "same; benchmarks pay nothing. A strategy's figures are medians over its paths and seeds, and "
    "its line and its tests take the median one."
)
_GRID_NOTE = (
    "All settings are scored on the dates that they have in common. The SPA test is Hansen's, on "
    "mean net returns against {rival}. The probability of overfitting ranks Sharpe ratios on every "
    "way to halve 16 blocks of dates. Any yearly choices take the best Sharpe ratio so far, and "
    "pay to switch from one book to the next."
)
_PRICES = "A price is the change in the objective for each unit that the binding end is raised."
_OVER_SEEDS = (
    " A strategy's figures are medians over its seeds, and its tests take the median seed."
)
_EFFECTS = "The difference is between an axis's best and worst value, averaged over the other axes."
_SEED_NOTE = (
    "A win is a seed on which one strategy is best outright, and a tie is a shared first place. "
    "Weight spread is the share of the portfolio in which a seed differs from the average seed."
)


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
    has_swarm = sentences.has_swarm(portfolio)
    settings = Section(
        "Settings", [settings_table(described, list(described) * has_swarm)], folded=True
    )
    seed = f" The swarm's seed was {portfolio.seed}." * has_swarm
    notes = [
        f"Annualised at {portfolio.periods_per_year:g} periods a year, with a risk-free rate that "
        f"averages {portfolio.risk_free:.2%}.{seed} A sweep shows what the strategy did out of "
        "sample.",
        sentences.universe_note(portfolio.synthetic),
    ]
    sections = [
        Section("Holdings", holdings + sentences.portfolio_notes(portfolio)),
        Section("Performance", [*shown("equity", "drawdown"), tables.metric_table(rows)]),
        Section("Method", [*shown("clusters", *["convergence"] * has_swarm), *notes, settings]),
    ]
    if not portfolio.in_search_box:
        sections.insert(1, Section("Limits", [tables.limit_table(portfolio.limits), _PRICES]))
    tiles = headline_tiles(*rows[:2])
    lead = [sentences.describe_portfolio(portfolio)]
    return write_page(target, portfolio, title or "Portfolio report", lead, sections, tiles)


def sweep_report(result: SweepResult, path: Any, title: str | None, comparison: Any) -> Path:
    target = report_path(path)
    comparison = comparison or result.compare()
    has_seeds = len(result.seeds) > 1
    grid = grid_tables.is_grid(result)
    shown = comparison.top(MOST_OF_GRID) if grid else comparison
    markets = list(tables.by_market(shown))
    sections = []
    for at, (market, rows) in enumerate(markets):
        pictured = at < _MOST_PICTURED_MARKETS
        section = _market_section(shown, market, rows, pictured=pictured)
        if grid:
            leaders = Section("The best settings in detail", section.blocks)
            section = replace(
                section, blocks=[*_grid_blocks(comparison, market, pictured), leaders]
            )
        verdict = _verdict_lines(comparison, market) * (len(markets) > 1)
        sections.append(replace(section, blocks=[*verdict, *section.blocks]))
    if len(markets) > 1:
        blocks: list[Any] = [grid_tables.verdict_table(comparison)] * (len(result.settings) > 1)
        if not grid:
            over = f", the median over {repeats_of(result)}" if is_repeated(result) else ""
            label = METRICS[comparison.metric][0] + over + "."
            blocks += [label, tables.market_table(comparison)]
        sections.insert(0, Section("All markets", blocks))
    facts = {"trials": counted(comparison.trials, "strategy"), "seeds": _OVER_SEEDS * has_seeds}
    notes = [note.format(**facts) for note in _SWEEP_NOTES]
    notes[0] = _PATH_NOTE if result.paths else notes[0]
    if any(tables.seeds_differ(row) for _, rows in markets for row in rows):
        notes.append(_SEED_NOTE)
    notes.append(sentences.universe_note(result.synthetic))
    described = result.strategies
    if grid:
        notes.insert(1, _GRID_NOTE.format(rival=comparison.rival))
        best = shown.entries[shown.markets[0]][0].strategy
        described = {} if best is None else {best: described[best]}
    searched = {
        entry.strategy
        for market, entries in shown.entries.items()
        for entry in entries
        if entry.strategy in described and sentences.was_searched(result, market, entry)
    }
    settings = Section("Settings", [settings_table(described, searched)], folded=True)
    sections.append(Section("Method", [*notes, settings]))
    lead = [sentences.describe_sweep(result), *sentences.search_box_note(result)]
    if len(markets) == 1:
        lead = [*(line.text for line in _verdict_lines(comparison, markets[0][0])), *lead]
    elif len(result.settings) > 1:
        lead.insert(0, grid_tables.across_markets(comparison))
    lead += [] if grid else [sentences.verdict(comparison)]
    return write_page(target, result, title or "Backtest report", lead, sections, [])


def portfolio_card(portfolio: Portfolio) -> str:
    held = tables.position_table(tables.positions(portfolio))
    more = len(held.rows) - _MOST_CARD_ROWS
    blocks = [
        sentences.describe_portfolio(portfolio),
        replace(held, rows=held.rows[:_MOST_CARD_ROWS]),
        *[f"And {more} more, in .weights."] * (more > 0),
        *sentences.portfolio_notes(portfolio),
        tables.metric_table(tables.portfolio_rows(portfolio), tables.HEADLINE),
    ]
    return _card("Portfolio", portfolio, blocks)


def frontier_card(frontier: Frontier) -> str:
    columns = {key: METRICS[key][:2] for key in ("mean_return", "volatility", "sharpe")}
    if "risk" in frontier.points:
        columns["risk"] = frontier.risk, METRICS["expected_shortfall"][1]
    rows = [
        [str(point), *(figure(row[key], form) for key, (_, form) in columns.items()), row["status"]]
        for point, row in frontier.points.iterrows()
    ]
    table = tables.Table(["point", *(label for label, _ in columns.values()), "status"], rows)
    return _card("Frontier", frontier, [table])


def sweep_card(result: SweepResult) -> str:
    """Showing a result must not start reading a huge run."""
    if len(result.markets) * len(result.settings) * len(result.seeds) <= _MOST_CARD_RUNS:
        return comparison_card(result.compare())
    blocks = [sentences.describe_sweep(result), "Call .compare() for its conclusions."]
    return _card("Sweep", result, blocks)


def comparison_card(comparison: Comparison) -> str:
    result = comparison.result
    blocks: list[Any] = [sentences.describe_sweep(result)]
    if grid_tables.is_grid(result):
        for market in comparison.markets:
            table = grid_tables.top_table(comparison, market)
            blocks += [*_verdict_lines(comparison, market), _headed(table, market)]
            blocks += grid_tables.notes(comparison, market)
    else:
        for market, rows in tables.by_market(comparison):
            blocks += _verdict_lines(comparison, market)
            blocks += [_headed(tables.outcome_table(rows, comparison), market)]
            blocks += [tables.path_table(rows, comparison.metric)] if result.paths else []
            blocks += [*sentences.caveats(rows), *sentences.exclusion_note(result.excluded(market))]
        blocks.append(sentences.verdict(comparison))
    blocks += sentences.search_box_note(result)
    return _card("Sweep", result, blocks)


def _headed(table: tables.Table, market: Any) -> tables.Table:
    return replace(table, header=[plain(market), *table.header[1:]])


def _verdict_lines(comparison: Comparison, market: Any) -> list[Lead]:
    several = len(comparison.result.settings) > 1
    return list(map(Lead, (comparison.in_words if several else comparison.cautions)(market)))


def _grid_blocks(comparison: Comparison, market: Any, pictured: bool) -> list[Any]:
    from torchswarm.report import grid_figures

    result = comparison.result
    blocks: list[Any] = [grid_tables.top_table(comparison, market)]
    blocks += grid_tables.notes(comparison, market)
    if pictured and len(comparison.ranking(market)):
        draws: dict[str, Any] = {"heatmap": grid_figures.heat_map}
        along = grid_figures.ALONG_AXIS.items()
        draws |= {kind: draw for kind, (axis, draw) in along if axis in result.settings}
        for kind, draw in draws.items():
            blocks.append(picture(partial(draw, comparison, market), _SWEEP_CAPTIONS[kind]))
    effects = [grid_tables.axes_table(comparison, market), _EFFECTS]
    blocks.append(Section("What each axis changes", effects))
    if (corners := grid_tables.corner_table(result, market)).rows:
        blocks.append(Section("Settings that could not run", [corners], folded=True))
    return blocks


def _market_section(
    comparison: Comparison, market: Any, rows: list[dict[str, Any]], *, pictured: bool
) -> Section:
    from torchswarm.report import sweep_figures as figures
    from torchswarm.report.views import View

    view = View(comparison, market)
    grid = grid_tables.is_grid(comparison.result)
    data = comparison.result.markets[market]
    scored = view.entries[0].returns.index

    def shown(*kinds: str) -> list[Any]:
        draws = {kind: partial(figures.OF_MARKET[kind], view) for kind in kinds if pictured}
        return [picture(draw, _caption(kind, view)) for kind, draw in draws.items()]

    blocks = [tables.outcome_table(rows, comparison), *sentences.caveats(rows)]
    paths = comparison.result.paths
    for entry in (each for each in view.drawn if each.kind == "strategy" and not paths):
        in_force = forecasts.in_force(comparison.result, market, entry)
        blocks += map(Lead, forecasts.warning(entry, in_force))
    reasons = comparison.result.excluded(market)
    if note := sentences.exclusion_note(reasons):
        listed = Section("Assets left out", [tables.exclusion_table(reasons)], folded=True)
        blocks += [listed] if grid else [*note, listed]
    spread = (tables.path_table if paths else tables.seed_table)(rows, comparison.metric)
    blocks += [*shown("equity", "drawdown"), spread, *shown(*["paths"] * bool(paths))]
    blocks += shown("seeds", "differences") if view.seeds_differ() else shown("differences")
    if pictured and figures.has_distances(view):
        blocks += shown("convergence")
    elif pictured and (proven := [e.label for e in view.drawn if figures.is_proven(view, e)]):
        blocks.append(
            f"The decisions of {plain(some(proven))} are proven optimal, to "
            f"{sentences.EXACT_GAP:g}, apart from any that are noted above."
        )
    blocks += [f"Only the first {_MOST_PICTURED_MARKETS} markets have pictures."] * (not pictured)
    alone = len(comparison.entries) == 1
    blocks.append(Section("All metrics", [tables.metric_table(rows)], folded=grid or not alone))
    if len(rows) <= _MOST_PAIRED and not grid:
        pairs = tables.difference_table(comparison, market)
        blocks.append(Section("Sharpe ratios, pair by pair", [pairs], folded=True))
    for entry in view.drawn[: 1 if grid else None] if pictured else []:
        clustered = entry.kind == "strategy" and figures.has_clusters(view, entry)
        inside = [
            picture(partial(figures.OF_STRATEGY[kind], view, entry), _SWEEP_CAPTIONS[kind])
            for kind in ["weights", *["clusters"] * clustered]
        ]
        blocks.append(Section(f"Holdings of {plain(entry.label)}", inside, folded=not alone))
    rate = data.rate.iloc[-len(scored) :].mean() * data.periods_per_year
    facts = (
        f"{counted(data.returns.shape[1], 'asset')}, "
        f"{counted(len(view.decision_dates), 'decision')}, scored "
        f"{tables.dates(scored)} ({', '.join(view.notes())}). "
        f"{data.periods_per_year:g} periods a year; risk-free rate {rate:.2%} on average."
    )
    return Section(plain(market), blocks, facts)


def _caption(kind: str, view: "View") -> str:
    if kind == "equity" and view.result.paths:
        return "Each line is the path with the median Sharpe ratio, in a band of 5% to 95% of them."
    return _BY_SEED.get(kind, "") * view.seeds_differ() + _SWEEP_CAPTIONS[kind]


def _card(title: str, result: Any, blocks: list[Any]) -> str:
    return render("card.html", title=f"{title}: {', '.join(tags(result))}", blocks=blocks)
