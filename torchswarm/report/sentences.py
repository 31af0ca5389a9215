"""What results say of themselves in short sentences, for the terminal and for HTML."""

from collections.abc import Hashable, Iterator
from typing import Any

import pandas as pd

from torchswarm.backtest import Holdout, PurgedCV, Schedule, as_span
from torchswarm.report.tables import dates, percent, seeds_agree, seeds_differ
from torchswarm.results import exclusions
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.comparison.rows import Entry
from torchswarm.results.description import is_boxed
from torchswarm.results.portfolio import DUST, SEARCH_BOX, Portfolio
from torchswarm.results.study import BACKTEST_AXES, point_name
from torchswarm.results.sweep import SweepResult
from torchswarm.text import counted, plain, some

EXACT_GAP = 1e-6  # proofs stop at a margin of 1e-8, and rounding can make that several times more
_TELLING = ("annual_return", "volatility", "annual_turnover")


def exclusion_note(reasons: pd.DataFrame) -> list[str]:
    """A sentence on the assets that were left out, if there are any."""
    text = plain(exclusions.described(reasons))
    return [f"{text[0].upper()}{text[1:]}."] if text else []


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
    shown = sizes if len(result.seeds) > 1 else sizes[:2]
    size = " x ".join(counted(len(names), noun) for names, noun in shown)
    varied = f" The settings vary {some(axes, 12)}." if axes else ""
    unfinished = "" if result.complete else " The run is unfinished: only finished seeds are shown."
    return f"{size}.{varied} {_describe_terms(result, axes)}{unfinished}"


def describe_setting(result: SweepResult, strategy: Hashable) -> str:
    """How one strategy was traded."""
    settings = result.settings.astype(object)
    point = settings.iloc[list(settings.index).index(strategy)].filter(BACKTEST_AXES).to_dict()
    own = f" This setting has {plain(point_name(point))}." if point else ""
    return _describe_terms(result, list(point)).replace("each setting's", "its own") + own


def _describe_terms(result: SweepResult, axes: list[Any]) -> str:
    costs = _describe_costs(result, axes)
    if result.impact is not None:
        fund = (
            "each setting's fund" if "amount" in axes else f"a fund of {result.impact.amount:,.0f}"
        )
        impact = f"the market impact of {fund}"
        costs = impact if costs == "no trading costs" else f"{costs}, and {impact}"
    return f"{_describe_schedule(result.schedule, axes)}, with {costs}."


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


def _describe_schedule(schedule: Schedule, axes: list[str]) -> str:
    """What the `axes` of a grid vary is left out."""
    if schedule is None:
        return "Bought and held through the very dates that chose the weights"
    if isinstance(schedule, Holdout):
        return f"Fitted through {'each split' if 'split' in axes else schedule.split} and then held"
    if isinstance(schedule, PurgedCV):
        return (
            f"Cross-validated on every {schedule.tests} of {schedule.groups} groups of dates, "
            f"purged by {counted(schedule.purge, 'row')}"
            + f" and embargoed for {schedule.embargo:,} more"
            * bool(schedule.embargo)
        )
    if isinstance(schedule.every, tuple):
        every = "on given dates"
    else:
        every = f"every {as_span('every', schedule.every)}"
    phrases = {
        "every": {1: " monthly", "1W": " weekly"}.get(schedule.every, f" {every}"),
        "train": f" after the first {as_span('train', schedule.train)}",
        "window": f", on {schedule.window} windows",
        "offset": f", {counted(schedule.offset, 'row')} early" * bool(schedule.offset),
        "lag": f", and traded {counted(schedule.lag, 'row')} later" * bool(schedule.lag),
        "band": f", within a band of {percent(schedule.band)}" * bool(schedule.band),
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
    """What the intervals add up to."""
    table, rival = comparison.table, comparison.rival
    if table["in_sample"].any():
        return "These weights were chosen on the dates that score them, so a lead shows no skill."
    tested = table[table["low"].notna()]
    if tested.empty:
        return f"No strategy has enough moving returns to be tested against {rival}."
    above = (tested["low"] > 0).sum()
    below = (tested["high"] < 0).sum()
    start = f"Of {counted(len(tested), 'comparison')} of Sharpe ratios with {rival}, "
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


def universe_note(is_synthetic: bool) -> str:
    if is_synthetic:
        return "Synthetic prices come from a seeded model and describe no real market."
    return (
        "Results are only as good as the list of assets: one drawn up today holds only survivors, "
        "and a price index leaves out the dividends that adjusted prices include."
    )


def was_searched(result: SweepResult, market: Hashable, entry: Entry) -> bool:
    """Whether a swarm chose any of its weights. None runs where the optimum is proven."""
    solver = result.strategies[entry.strategy]["solver"]
    if solver["type"] != "Swarm" or not solver["polish"]:
        return solver["type"] == "Swarm"
    seed = int(entry.scores.index[0]) if entry.kind == "strategy" else int(result.seeds[0])
    decided = result.decisions(market, entry.strategy, seed, forecasts=False)
    return not (decided["gap"][decided["status"] == "ok"] <= EXACT_GAP).all()


def has_swarm(portfolio: Portfolio) -> bool:
    """The same for one portfolio."""
    polish = getattr(portfolio.strategy.solver, "polish", None)
    is_exact = portfolio.gap <= EXACT_GAP or portfolio.draws is not None or portfolio.status != "ok"
    return polish is not None and not (polish and is_exact)
