"""Checks on the markets, strategies and costs that `optimize`, `frontier` and `sweep` take."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import pandas as pd

from torchswarm.backtest import Costs, Impact, Schedule, Windows, plan_windows
from torchswarm.by_asset import Decisions, values_in
from torchswarm.checks import refusal
from torchswarm.data.messages import FREQUENCY, when
from torchswarm.errors import InputError, keyword, parameter, warn
from torchswarm.estimation import as_mean_model
from torchswarm.estimation.plan import steps_of
from torchswarm.pipeline.decide import costs_in_objective
from torchswarm.pipeline.prepare import limits_of, reads_scenarios, tracks_benchmark
from torchswarm.pipeline.sizes import check_assets, covariance_numbers, refuse_dense
from torchswarm.problem.constraints import Constraints, bind, in_force, needing_benchmark
from torchswarm.problem.limits import refuse_clashes
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.limits.fields import net_ends
from torchswarm.problem.limits.units import (
    warn_of_caps_units,
    warn_of_limits_units,
    warn_of_threshold_unit,
)
from torchswarm.problem.objectives import UTILITY, as_objective
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.mean_variance import Variance
from torchswarm.problem.objectives.risk import Omega, RiskObjective, RiskUtility, Sortino
from torchswarm.results.case import Case, MarketData
from torchswarm.runtime.memory import check_fits
from torchswarm.strategy import Strategy
from torchswarm.text import some

MAX_ROWS = 1_000_000
MAX_ESTIMATES_GIB = 8
_FEWEST_BENCHMARK_ROWS = 3
_SAME_RATE = 1e-9  # a year; more than summing a window's rates rounds away
_AGAINST_CASH = frozenset(("min_return", "target_return", "max_tracking_error"))


def as_strategy(strategy: Any) -> Strategy:
    if not isinstance(strategy, Strategy | None):
        raise refusal("strategy", strategy, "give Strategy(...) or Strategy.paper(name)")
    return strategy or Strategy()


def lay_out(market: MarketData, schedule: Schedule, strategy: Strategy) -> Windows:
    """The market's windows, unless they are beyond the stated limits for that `strategy`."""
    windows = plan_windows(schedule, market.returns.index, market.periods_per_year)
    check_size(market, len(windows), strategy)
    return windows


def check_labels_and_units(
    strategies: Iterable[Strategy], costs: Iterable[Costs], all_assets: Sequence[pd.Index]
) -> None:
    """Refuse limits that name no asset of any market, and question other labels and units."""
    strategies, costs = list(strategies), list(costs)
    found = values_in([*strategies, *costs])
    for values, _ in dict.fromkeys((values, values.quantity) for values in found):
        values.check_labels(all_assets)
        values.warn_of_units()
    for each in costs:
        each.warn_of_units()
    for threshold in dict.fromkeys(_threshold(as_objective(each.objective)) for each in strategies):
        warn_of_threshold_unit(threshold)
    for limits in dict.fromkeys(each.constraints for each in strategies if each.constraints):
        warn_of_limits_units(limits)
        if unknown := limits.labels and limits.labels.difference(*all_assets):
            raise InputError(
                f"constraints name {some(sorted(map(repr, unknown)))}, which no market holds; "
                f"use labels such as {some(map(repr, all_assets[0]))}",
                parameter="constraints",
            )


def warn_of_risk_caps(strategies: Iterable[Strategy], cases: Sequence[Case]) -> None:
    """Question each cap on a period's loss that is far too wide for every one of the markets."""
    capped = [each.constraints for each in strategies if "max_risk" in in_force(each.constraints)]
    if capped:
        markets = [case.market for case in cases]
        volatility = max(each.returns.std().median() for each in markets)
        periods_per_year = min(each.periods_per_year for each in markets)
        for limits in filter(None, dict.fromkeys(capped)):
            warn_of_caps_units(limits, volatility, periods_per_year)


def warn_of_cash(strategies: Iterable[Strategy], cases: Sequence[Case]) -> None:
    """An objective that finds nothing better than cash takes it, if the limits let it."""
    rate = cache(lambda: max(map(_highest_rate, cases)))
    for strategy in strategies:
        limits = strategy.constraints
        floor, cap = net_ends(limits)
        allows_cash = floor <= 0 <= cap and _AGAINST_CASH.isdisjoint(in_force(limits))
        objective = as_objective(strategy.objective)
        if allows_cash and strategy.solver.optimises and _runs_to_cash(objective, rate()):
            remedy = "add " + parameter("min_return")
            if isinstance(objective, Sortino | Omega):
                remedy += ", or raise " + parameter("threshold") + " to the risk-free rate"
            warn(
                parameter("net")
                + " allows all cash, which never loses, so "
                + keyword("objective", strategy.objective)
                + " will hold little or nothing else; "
                + remedy
            )
            return


def _runs_to_cash(objective: Objective, rate: float) -> bool:
    """Where cash earns that annual `rate`."""
    if isinstance(objective, Variance):
        return True
    if not objective.needs_returns or objective.is_users or isinstance(objective, RiskUtility):
        return False
    if not objective.is_ratio:
        return True
    # Interest above the threshold covers the losses of a small enough book, whose ratio is then
    # infinite. Without it, gain and loss shrink together and nothing is won by holding less.
    return rate > _threshold(objective) + _SAME_RATE


def _highest_rate(case: Case) -> float:
    """The highest annual rate that cash earns on average in any window."""
    windows = case.windows
    means = windows.totals(case.market.rate) / windows.lengths
    return float(means.max() * case.market.periods_per_year)


def _threshold(objective: Objective) -> float:
    return objective.risk.threshold if isinstance(objective, RiskObjective) else 0.0


def check_values(strategy: Strategy, costs: Costs, case: Case) -> None:
    """Refuse a strategy or costs that lack something for an asset that a decision could hold."""
    if found := list(values_in([strategy, costs])):
        usable = case.exclusions() == 0
        covered = as_mean_model(strategy.mean).covers(case.assets, case.decisions)
        for values in found:  # equal weights pay costs on the assets that have no forecast, too
            is_cost = values in list(values_in(costs))
            decisions, needed = case.decisions, usable & (covered | is_cost)
            if is_cost and case.windows.has_paths:
                decisions, needed = case.trades, case.windows.on_paths(usable[None]).any(0)
            values.check_complete(case.assets, decisions, needed)
            values.warn_of_dates(case.assets, decisions, needed)
    needy = [parameter(name) for name in needing_benchmark(strategy.constraints)]
    if as_objective(strategy.objective).needs_benchmark:
        needy.append(keyword("objective", strategy.objective))
    if needy:
        _check_benchmark(needy[0], case, every_row=not tracks_benchmark(strategy))


def check_trading(strategy: Strategy, costs: Costs, case: Case) -> None:
    """Refuse costs and rules on trades that the strategy can't honour."""
    if costs.impact is not None:
        _check_impact(strategy, costs.impact, case)
    if costs_in_objective(strategy, costs).fee:
        if steps_of(strategy.mean) > 1:
            raise InputError("a Plan weighs only convex costs; drop " + parameter("fee_bps"))
        refuse_dense(len(case.assets), [parameter("fee_bps") + " in the objective"])
    _check_single_trades(strategy, costs, case)


def warn_of_untradable(costs: Costs, case: Case, place: str = "") -> None:
    if costs.impact is None or not (counts := case.untradable(costs.impact).sum()).any():
        return
    listed = some(f"{asset} ({count:,})" for asset, count in counts[counts > 0].items())
    warn(
        place + parameter("volumes") + f" is missing or 0 for these assets at so many of the "
        f"{len(case.windows):,} decisions, and they are not traded then: {listed}"
    )


def _check_impact(strategy: Strategy, impact: Impact, case: Case) -> None:
    if impact.amount is None:
        remedy = "give the fund's size, or make " + parameter("amount") + " an axis of a grid"
        raise InputError(parameter("impact") + " has no amount; " + remedy)
    if not strategy.cost_horizon:
        return
    check_impact(as_objective(strategy.objective), strategy.constraints)
    if limits_of(strategy) is None and case.untradable(impact).to_numpy().any():
        raise InputError(
            "the paper's search box holds every asset, and " + parameter("volumes") + " keeps some "
            "from being traded; give limits, such as " + parameter("max_weight")
        )


def check_impact(objective: Objective, constraints: Constraints | None) -> None:
    floor, cap = net_ends(constraints)
    if objective.is_ratio and floor <= 0 <= cap:
        raise InputError(
            "under " + parameter("impact") + ", a ratio rises as its book shrinks, and "
            + parameter("net") + " lets it shrink to nothing; use " + UTILITY
        )  # fmt: skip


def _check_single_trades(strategy: Strategy, costs: Costs, case: Case) -> None:
    """Refuse rules on single trades where no asset would ever be left alone."""
    if "min_trade" in in_force(strategy.constraints):
        rule = parameter("min_trade")
    elif costs.fee and strategy.cost_horizon:
        rule = parameter("fee_bps") + " in the objective"
    else:
        return
    cause: str
    if case.windows.lag:
        cause = " leaves assets at their weights, and under " + parameter("lag")
        raise InputError(rule + cause + " those drift before the trade; drop one of the two")
    if strategy.resample:
        cause = " averages portfolios, which trades every asset against "
        raise InputError(parameter("resample") + cause + rule + "; drop one of the two")
    if strategy.clustering is not None and strategy.allocation == "equal":
        cause = " leaves single assets alone, and equal clusters trade all of theirs; use "
        raise InputError(rule + cause + keyword("allocation", "assets"))


def _check_benchmark(needy: str, case: Case, *, every_row: bool) -> None:
    if not case.market.benchmarks.shape[1]:
        remedy = parameter("benchmarks", written="Market(returns, benchmarks=...)")
        raise InputError(needy + " needs a benchmark; pass " + remedy)
    windows = case.windows
    rows = windows.totals(case.market.benchmarks.iloc[:, 0].notna())
    is_short = rows < windows.lengths
    if not is_short.any():
        return
    is_unusable = is_short if every_row else rows < _FEWEST_BENCHMARK_ROWS
    at = int((is_unusable if is_unusable.any() else is_short).argmax())
    fault = (
        needy + f" reads the benchmark {case.market.benchmarks.columns[0]}, which has {rows[at]:,} "
        f"of the {windows.lengths[at]:,} rows that end on "
        f"{when(case.decisions.dates[at])}"
    )
    if is_unusable.any():
        raise InputError(fault + "; give a longer benchmark, or cut the returns to its dates")
    warn(fault + "; tracking error is measured on the rows that it has")


def checked_limits(strategy: Strategy, case: Case) -> tuple[Limit, ...] | None:
    """The limits of the first decision. Those that visibly clash are refused.

    Bounds that change with the date may clash on that one alone, and are left to its status.
    """
    assets = list(case.assets)
    rows, positions = case.decisions
    limits = bind(limits_of(strategy), Universe(assets, Decisions(rows, positions[:1])))
    is_dated = any(values.is_dated for values in values_in(strategy.constraints))
    if limits is not None and not (is_dated and len(positions) > 1):
        refuse_clashes(limits, assets)
    return limits


def check_backfills_fit(strategy: Strategy, case: Case) -> None:
    """Windows of unequal histories each keep their filled-in rows, and as scenarios all rows."""
    if size := case.backfill_bytes:
        refuse_dense(len(case.assets), [parameter("min_history")])
    if size and reads_scenarios(strategy) and strategy.clustering is None:
        rows = (case.windows.stops - case.windows.starts)[case.backfilled_rows().any(1)].sum()
        size = 8 * int(rows) * len(case.assets)
    if size:
        remedy = "use " + keyword("window", "rolling") + ", or raise " + parameter("every")
        subject = "the rows of the windows with unequal histories"
        check_fits(size, subject, remedy, by_machine=True)


def check_size(market: MarketData, windows: int, strategy: Strategy) -> None:
    rows, assets = market.returns.shape
    check_assets(assets, strategy)
    if rows > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows is over the limit of {MAX_ROWS:,}; use a shorter history or "
            + FREQUENCY,
            parameter="returns",
        )
    if (gib := windows * covariance_numbers(strategy, assets) * 8 / 2**30) > MAX_ESTIMATES_GIB:
        every = parameter("every", written="WalkForward(every=...)")
        raise InputError(
            f"{windows} covariances of {assets:,} assets take {gib:.1f} GiB, over the limit of "
            f"{MAX_ESTIMATES_GIB}; raise " + every + " or screen the assets"
        )
