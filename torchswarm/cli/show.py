"""What each command prints."""

from typing import Any

import pandas as pd

from torchswarm.backtest import Impact
from torchswarm.cli.output import print_csv, print_json, print_table, print_text
from torchswarm.report import grid_tables, sentences, tables
from torchswarm.report.text import METRICS, tags
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.description import describe
from torchswarm.results.exclusions import left_out
from torchswarm.results.portfolio import Portfolio
from torchswarm.results.sweep import SweepResult
from torchswarm.text import plain


def show_sweep(result: SweepResult, comparison: Comparison, style: str, by_seed: bool) -> None:
    if style == "table":
        return _sweep_tables(result, comparison)
    rows = result.summary if by_seed else _compared(comparison)
    if style == "csv":
        return print_csv(rows)
    about = ("in_sample", "synthetic", "complete", "fallback", "engine", "device")
    paired = comparison.top() if grid_tables.is_grid(result) else comparison
    print_json(
        {key: getattr(result, key) for key in (*about, "seconds", "strategies", "impossible")}
        | {key: getattr(comparison, key) for key in ("metric", "level", "trials", "against")}
        | {key: _bps(getattr(result, key)) for key in ("cost_bps", "borrow_bps", "fee_bps")}
        | ({"impact": _impact(result.impact)} if result.impact else {})
        | {"schedule": result.schedule and vars(result.schedule), "results": rows}
        | {"verdict": comparison.verdict.reset_index()}
        | {"differences": paired.differences.reset_index()}
        | {"excluded": {name: left_out(result.excluded(name)) for name in result.markets}}
    )


def _impact(impact: Impact) -> dict[str, Any]:
    return {"amount": impact.amount, "coefficient": impact.coefficient}


def _bps(costs: Any) -> Any:
    return "by asset and date" if isinstance(costs, pd.DataFrame) else costs


def show_portfolio(
    portfolio: Portfolio, orders: pd.DataFrame | None, amount: float | None, style: str
) -> None:
    positions = tables.positions(portfolio)
    cash = None
    if orders is not None and amount is not None:
        cash = amount - orders["value"].sum()
        bought = orders[["shares", "value"]].reindex(positions.index, fill_value=0)
        positions = positions.assign(price=orders["price"]).join(bought)
    rows = positions.rename_axis("asset").reset_index()
    if style == "csv":
        return print_csv(rows)
    if style == "json":
        about = ["in_sample", "synthetic", "status", "value", "gap", "seed", "engine", "device"]
        about += ["periods_per_year", "risk_free", "excluded", "backfilled", "metrics"]
        about += ["risk_contributions", "exposures"]
        return print_json(
            {key: getattr(portfolio, key) for key in about}
            | {"strategy": describe(portfolio.strategy), "positions": rows, "cash": cash}
            | {"limits": portfolio.limits.reset_index()}
            | {"baselines": portfolio.baselines.reset_index()}
        )
    _heading("Portfolio", portfolio)
    print_text(sentences.describe_portfolio(portfolio))
    print_text()
    print_table(tables.position_table(positions))
    for note in sentences.portfolio_notes(portfolio):
        print_text(note, "dim")
    if cash is not None:
        print_text(f"Shares to hold, at the last prices. Cash left: {cash:,.2f} of {amount:,.2f}.")
    if portfolio.strategy.constraints is not None:
        print_text()
        print_table(tables.limit_table(portfolio.limits))
    print_text()
    print_table(tables.metric_table(tables.portfolio_rows(portfolio), tables.HEADLINE))
    print_text()
    print_text("In-sample figures flatter. Use torchswarm sweep for out-of-sample ones.", "dim")


def show_ticket(portfolio: Portfolio, ticket: pd.DataFrame, cash: float, style: str) -> None:
    """CSV has only the assets to trade."""
    rows, left = ticket.reset_index(), cash - ticket[["value", "cost"]].to_numpy().sum()
    if style == "csv":
        return print_csv(rows[rows["shares"] != 0])
    if style == "json":
        about = {key: getattr(portfolio, key) for key in ("synthetic", "status", "value", "gap")}
        return print_json(about | {"trades": rows, "cash": left})
    print_text("Ticket, at the last prices", "bold")
    print_text(sentences.describe_portfolio(portfolio))
    print_text()
    print_table(tables.ticket_table(ticket))
    print_text(f"Costs: {ticket['cost'].sum():,.2f}. Cash after: {left:,.2f}.")


def _compared(comparison: Comparison) -> pd.DataFrame:
    """A row for each market and strategy, with a grid's axes after its name."""
    rows = pd.concat([comparison.metrics, comparison.table], axis=1).reset_index()
    axes = comparison.result.settings.astype(object).reindex(rows["strategy"]).set_axis(rows.index)
    return pd.concat([rows.iloc[:, :2], axes, rows.iloc[:, 2:]], axis=1)


def _sweep_tables(result: SweepResult, comparison: Comparison) -> None:
    _heading("Sweep", result)
    print_text(f"{sentences.describe_sweep(result)} Engine: {result.engine} on {result.device}.")
    grid = grid_tables.is_grid(result)
    markets = {} if grid else dict(tables.by_market(comparison))
    for market in comparison.markets:
        print_text()
        print_text(
            f"{plain(market)}, {tables.dates(result.baseline_returns(market).index)}", "bold"
        )
        said = comparison.in_words if len(result.settings) > 1 else comparison.cautions
        for sentence in (lines := said(market)) + [""] * bool(lines):
            print_text(sentence)
        if grid:
            print_table(grid_tables.top_table(comparison, market, narrow=True))
            print_text()
            print_table(grid_tables.axes_table(comparison, market))
            notes = grid_tables.notes(comparison, market)
        else:
            rows = markets[market]
            print_table(tables.outcome_table(rows, comparison))
            if result.paths:
                print_text()
                print_table(tables.path_table(rows, comparison.metric))
            notes = [*sentences.caveats(rows), *sentences.exclusion_note(result.excluded(market))]
        for note in notes:
            print_text(note, "dim")
    print_text()
    print_text(_legend(comparison, markets), "dim")
    for note in sentences.search_box_note(result):
        print_text(f"{note} Pass --long-only or a limit to leave it.", "dim")
    if not grid:
        print_text(sentences.verdict(comparison))
    elif len(comparison.markets) > 1:
        print_text(grid_tables.across_markets(comparison))


def _legend(comparison: Comparison, markets: dict[Any, list[dict[str, Any]]]) -> str:
    legend = "DD: drawdown. Turnover: buys plus sells."
    if comparison.result.paths:
        return f"Medians over paths. {legend}"
    if not markets:
        medians = "Medians over seeds. " * (len(comparison.result.seeds) > 1)
        return f"{medians}{legend} Difference: an axis's best value less its worst, on average."
    legend += " Interval: paired block bootstrap"
    if any(tables.seeds_differ(row) for rows in markets.values() for row in rows):
        won = f"Seeds won: best outright on {METRICS[comparison.metric][0]}"
        legend = f"Medians over seeds. {legend} of the median seed. {won}"
    return f"{legend}."


def _heading(title: str, result: Any) -> None:
    print_text(f"{title}: {', '.join(tags(result))}", "bold")
