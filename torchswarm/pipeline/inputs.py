"""Checks on the markets, strategies and costs that `optimize`, `frontier` and `sweep` take."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchswarm.backtest import Schedule, Windows, plan_windows
from torchswarm.checks import number, refusal
from torchswarm.data.messages import FREQUENCY
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.problem.constraints import bind
from torchswarm.problem.limits import refuse_clashes
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.sizes import MAX_ASSETS
from torchswarm.results.case import BASIS_POINTS, Case, MarketData
from torchswarm.runtime.memory import check_fits
from torchswarm.strategy import Strategy
from torchswarm.text import some

MAX_ROWS = 1_000_000
MAX_ESTIMATES_GIB = 8


def as_strategy(strategy: Any) -> Strategy:
    if not isinstance(strategy, Strategy | None):
        raise refusal("strategy", strategy, "give Strategy(...) or Strategy.paper(name)")
    return strategy or Strategy()


def as_cost(cost_bps: Any) -> float:
    """The cost of buying or selling 1."""
    subject = parameter("cost_bps") + " (3 is 0.03% of each trade)"
    return number(subject, cost_bps, 0, 1000) / BASIS_POINTS


def lay_out(market: MarketData, schedule: Schedule) -> Windows:
    """The market's windows, unless they are beyond the stated limits."""
    windows = plan_windows(schedule, market.returns.index, market.periods_per_year)
    _check_size(market, len(windows))
    return windows


def check_labels(strategy: Strategy, all_assets: Sequence[pd.Index]) -> None:
    """Refuse limits that name no asset of any market."""
    labels = strategy.constraints.labels if strategy.constraints else None
    if unknown := labels and labels.difference(*all_assets):
        raise InputError(
            f"constraints name {some(sorted(map(repr, unknown)))}, which no market holds; "
            f"use labels such as {some(map(repr, all_assets[0]))}",
            parameter="constraints",
        )


def checked_limits(strategy: Strategy, case: Case) -> tuple[Limit, ...] | None:
    """The limits of the first decision. Those that visibly clash are refused."""
    assets = list(case.assets)
    limits = bind(strategy.constraints, Universe(assets, list(case.decision_dates[:1])))
    if limits is not None:
        refuse_clashes(limits, assets)
    return limits


def check_backfills_fit(strategy: Strategy, case: Case) -> None:
    """Windows of unequal histories each keep their filled-in rows, and as scenarios all rows."""
    size = case.backfill_bytes
    if size and as_objective(strategy.objective).needs_returns and strategy.clustering is None:
        rows = (case.windows.stops - case.windows.starts)[case.backfilled_rows().any(1)].sum()
        size = 8 * int(rows) * len(case.assets)
    if size:
        remedy = "use " + keyword("window", "rolling") + ", or raise " + parameter("every")
        subject = "the rows of the windows with unequal histories"
        check_fits(size, subject, remedy, by_machine=True)


def _check_size(market: MarketData, windows: int) -> None:
    rows, assets = market.returns.shape
    if assets > MAX_ASSETS:
        raise InputError(
            f"{assets:,} assets is over the limit of {MAX_ASSETS:,}; screen them first",
            parameter="returns",
        )
    if rows > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows is over the limit of {MAX_ROWS:,}; use a shorter history or "
            + FREQUENCY,
            parameter="returns",
        )
    if (gib := windows * assets**2 * 8 / 2**30) > MAX_ESTIMATES_GIB:
        every = parameter("every", written="WalkForward(every=...)")
        raise InputError(
            f"{windows} covariances of {assets:,} assets take {gib:.1f} GiB, over the limit of "
            f"{MAX_ESTIMATES_GIB}; raise " + every + " or screen the assets"
        )
