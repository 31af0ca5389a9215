"""What one seed on one sample cannot show: other seeds, the exact optimum, and unseen months."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import torchswarm as ts
from experiments.paper.inputs import Panel
from experiments.paper.monthly import compounded, score
from experiments.paper.printed import COST_BPS, HOLD_MONTHS, METHODS
from experiments.paper.studies import EQUAL, MARKET, PRINTED
from experiments.paper.tables import Table, market_notes
from torchswarm.results.comparison.seeds import contest

EXACT = {name: replace(strategy, solver=ts.Exact()) for name, strategy in PRINTED.items()}
DEFAULT = {name: ts.Strategy(clustering=None if name == "swarm" else name) for name in METHODS}
DEFAULT_SEEDS = 10  # the exact finish leaves the seed nothing to decide


@dataclass(frozen=True)
class Seeds:
    """The in-sample study over many seeds: a row for each method, and metrics by (method, seed)."""

    summary: pd.DataFrame
    metrics: pd.DataFrame


def over_seeds(panel: Panel, seeds: int) -> Seeds:
    flown, metrics = _held(panel.market, PRINTED, seeds)
    solved, exact_metrics = _held(panel.market, EXACT, 1)
    criterion, rows = panel.case.criterion, []
    wins, ties = contest(metrics[criterion].unstack(0)[list(METHODS)].to_numpy())
    for at, name in enumerate(METHODS):
        best = solved.decisions(MARKET, name, 0).iloc[0]
        # Without an excess return the exact solver answers another question: least variance.
        optimum = best["value"] if best["status"] == "ok" else np.nan
        shortfall = 1 - flown.decisions(MARKET, name)["value"] / optimum
        clusters = flown.clusters(MARKET, name)
        rows.append(
            {
                "market": panel.case.title,
                "method": name,
                "weights": panel.market.returns.shape[1]
                if clusters is None
                else len({*clusters.iloc[0]} - {-2}),
                "optimum": optimum,
                **_spread("shortfall", shortfall),
                "shortfall_least": shortfall.min(),
                "criterion": criterion,
                "papers_pick": name == panel.case.winner,
                "wins": wins[at],
                "ties": ties[at],
                **_spread("criterion", metrics.loc[name, criterion]),
                "criterion_if_exact": exact_metrics.loc[(name, 0), criterion],
            }
        )
    return Seeds(pd.DataFrame(rows), metrics)


def _held(
    market: ts.Market, strategies: dict[str, ts.Strategy], seeds: int
) -> tuple[ts.SweepResult, pd.DataFrame]:
    result = ts.sweep(market, strategies, seeds=seeds, schedule=None, fallback="raise")
    scores = {name: score(compounded(result.returns(MARKET, name)), market) for name in METHODS}
    return result, pd.concat(scores)


def _spread(name: str, values: pd.Series) -> dict[str, float]:
    levels = {"q05": 0.05, "median": 0.5, "q95": 0.95}
    return {f"{name}_{key}": values.quantile(level) for key, level in levels.items()}


def walk_forward(panel: Panel, seeds: int) -> pd.DataFrame:
    forms = {"printed": (PRINTED, seeds), "default": (DEFAULT, min(seeds, DEFAULT_SEEDS))}
    kept = ["seeds", "q05", "median", "q95", "wins", "beats_equal", "difference", "low", "high"]
    tables, schedule = [], ts.WalkForward(HOLD_MONTHS, 1)
    for form, (strategies, count) in forms.items():
        result = ts.sweep(
            panel.market, strategies, seeds=count, schedule=schedule, cost_bps=COST_BPS
        )
        comparison = result.compare()
        sharpe, medians = comparison.table.loc[MARKET], comparison.metrics.loc[MARKET]
        table = sharpe[kept].join(medians[["turnover", "fallbacks"]])
        table = table.loc[list(METHODS)].rename_axis("method").reset_index()
        labels = {"market": panel.case.title, "form": form, EQUAL: sharpe.loc[EQUAL, "median"]}
        tables.append(pd.DataFrame(labels, table.index).join(table))
    return pd.concat(tables, ignore_index=True)


def seeds_table(found: list[tuple[Panel, Seeds]], seeds: int) -> Table:
    notes = [
        f"In-sample, seeds 0 to {seeds - 1}. Weights counts the stocks or clusters being weighted.",
        "The optimum is the exact best of the algorithm's own fitness, annualised, on the same "
        "clusters and in the same search box. Shortfall is the share of it that a seed misses.",
        "A method wins a seed if its criterion, on monthly buy-and-hold returns, is the highest of "
        "the four. The criterion is the one by which the paper picks in that market.",
        *market_notes([panel for panel, _ in found]),
    ]
    body = pd.concat(each.summary for _, each in found)
    return Table("seeds", "The printed algorithms over many seeds (in-sample)", body, notes)


def walk_forward_table(found: list[tuple[Panel, pd.DataFrame]]) -> Table:
    notes = [
        f"Monthly decisions on all earlier rows after {HOLD_MONTHS} months, at {COST_BPS} basis "
        "points. Sharpe ratios are annualised from the rows that are fitted, not from months.",
        "q05, median and q95 are over seeds, as are the shares that are first of the four (wins) "
        "or above equal weight. Fallbacks counts decisions that kept the old holdings.",
        "Difference is the median seed's Sharpe ratio less that of equal weight. Low and high "
        "bound its 95% paired block-bootstrap interval, with no allowance for the many tests.",
        *market_notes([panel for panel, _ in found]),
    ]
    body = pd.concat(each for _, each in found)
    return Table("walk_forward", "Walk-forward Sharpe ratios (out-of-sample)", body, notes)
