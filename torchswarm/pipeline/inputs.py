"""Checks on the markets, strategies and costs that `optimize`, `frontier` and `sweep` take."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from torchswarm.backtest import Schedule, plan_windows
from torchswarm.checks import number, refusal
from torchswarm.data.messages import FREQUENCY
from torchswarm.errors import InputError, keyword, parameter, prefixed
from torchswarm.problem.constraints import bind
from torchswarm.problem.limits import refuse_clashes
from torchswarm.problem.limits.base import Universe
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.sizes import MAX_ASSETS
from torchswarm.results.case import BASIS_POINTS, Case, MarketData, market_data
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


def lay_out(markets: Mapping[Hashable, Any], schedule: Schedule) -> list[Case]:
    """Each market with its windows, refusing any that is beyond the stated limits."""
    laid_out = {}
    for name, given in markets.items():
        with _naming(name, len(markets)):
            market = market_data(given)
            windows = plan_windows(schedule, market.returns.index, market.periods_per_year)
            _check_size(market, len(windows))
        laid_out[name] = market, windows
    benchmarked = any(market.benchmarks.shape[1] for market, _ in laid_out.values())
    return [Case(name, *pair, benchmarked) for name, pair in laid_out.items()]


def check_limits(strategy: Strategy, cases: Sequence[Case]) -> None:
    """Refuse limits that name no asset of any market, or that clash in one of them."""
    if strategy.constraints is None:
        return
    if unknown := strategy.constraints.labels.difference(*(case.assets for case in cases)):
        raise InputError(
            f"constraints name {some(sorted(map(repr, unknown)))}, which no market holds; "
            f"use labels such as {some(map(repr, cases[0].assets))}",
            parameter="constraints",
        )
    for case in cases:
        assets = list(case.assets)
        with _naming(case.name, len(cases)):
            limits = bind(strategy.constraints, Universe(assets, list(case.decision_dates[:1])))
            refuse_clashes(limits or (), assets)


def check_scenarios_fit(strategy: Strategy, case: Case) -> None:
    """Windows of unequal histories each need their own copy of the returns."""
    if as_objective(strategy.objective).needs_returns and strategy.clustering is None:
        rows = (case.windows.stops - case.windows.starts)[case.backfilled_rows().any(1)].sum()
        remedy = "use " + keyword("window", "rolling") + ", or raise " + parameter("every")
        subject = "the scenarios of the windows with unequal histories"
        check_fits(8 * int(rows) * len(case.assets), subject, remedy, by_machine=True)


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


@contextmanager
def _naming(market: Hashable, among: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if among == 1:
            raise
        raise prefixed(f"in the market {market!r}, ", error) from error
