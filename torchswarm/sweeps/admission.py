"""From a sweep's arguments to its study, and to the backtests that can run.

A plain sweep refuses a strategy that can't. A grid notes the reason and goes on.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from torchswarm.backtest import Costs, Schedule, Windows, check_schedule
from torchswarm.by_asset import values_in
from torchswarm.errors import InputError, concerning, parameter, prefixed
from torchswarm.estimation.plan import steps_of
from torchswarm.pipeline.decide import costs_in_objective, remembers_holdings
from torchswarm.pipeline.inputs import (
    as_strategy,
    check_backfills_fit,
    check_labels_and_units,
    check_size,
    check_trading,
    check_values,
    checked_limits,
    lay_out,
    warn_of_cash,
    warn_of_risk_caps,
    warn_of_untradable,
)
from torchswarm.pipeline.prepare import limits_of, rewards_forecasts, tracks_benchmark
from torchswarm.pipeline.sizes import covariance_numbers, keeps_factors
from torchswarm.problem.constraints import needing_benchmark
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.limits.fields import allows_shorts
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.problems import Problems
from torchswarm.results.case import Case, MarketData, market_data
from torchswarm.results.description import describe
from torchswarm.results.study import COST_AXES, COSTS, IMPACT_AXES, Setting, Study
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Job
from torchswarm.solvers.driver import check_solvable
from torchswarm.solvers.nested import check_nestable
from torchswarm.strategy import Strategy, is_nested
from torchswarm.sweeps import sizes
from torchswarm.sweeps.grid import Grid
from torchswarm.sweeps.splitting import check_splittable

# A setting's name, point, strategy, and values for costs and the schedule's fields.
_Chosen = tuple[Hashable, dict[str, Any], Any, dict[str, Any]]


class Kind(NamedTuple):
    """Problems of one `form` make one batch. `seeded` says whether seeds are likely to matter.

    `evaluations` counts the portfolios that each seed's search scores, if one is sure to run.
    """

    form: Hashable
    seeded: bool
    evaluations: int


@dataclass(frozen=True, eq=False)
class Backtest:
    """One setting on one market."""

    market: int
    setting: Setting
    strategy: Strategy
    case: Case
    kind: Kind


def key_of(choice: Any) -> Hashable:
    """Equal for choices that are known to be the same."""
    try:
        hash(choice)
    except TypeError:
        return id(choice)
    return type(choice).__name__, choice


def new_study(
    markets: Any,
    strategies: Any,
    seeds: np.ndarray,
    schedule: Any,
    costs: Costs,
    fallback: str,
    *,
    engine: str = "auto",
    stored: bool = True,
) -> tuple[Study, list[Strategy | InputError]]:
    """The study, and the strategy of each of its settings.

    Results that are not `stored` must fit in memory. How large they are depends on the `engine`.
    """
    with concerning("strategies"):
        chosen = _chosen(strategies)
    check_schedule(schedule)
    with concerning("markets"):
        named = _named(markets, "market")
    sizes.check_counts(list(named.values()), len(chosen), len(seeds))
    if not stored:
        size_of = _sizer(list(named.values()), chosen, schedule, costs, len(seeds), engine)
        sizes.check_sample_fits(len(named), len(chosen), size_of)
    settings = _settings(chosen, schedule, costs)
    possible = list({id(x): x for _, _, x, _ in chosen if isinstance(x, Strategy)}.values())
    with concerning("markets"):
        data = []
        windows = []
        for at, (name, given) in enumerate(named.items()):
            try:
                data.append(market_data(given))
                windows.append(_windows(data[-1], at, settings, possible))
            except InputError as error:
                raise _placed(error, name, len(named)) from error.__cause__
    axes = tuple(strategies.axes) if isinstance(strategies, Grid) else ()
    study = Study(list(named), data.copy, windows, settings, axes, seeds, schedule, costs, fallback)
    return study, [strategy for _, _, strategy, _ in chosen]


def admitted(study: Study, strategies: list[Strategy | InputError], engine: str) -> list[Backtest]:
    """The backtests that can run. Each other setting is told why it is `impossible`."""
    all_assets = [case.assets for case in study.cases]
    distinct = {id(each): each for each in strategies if isinstance(each, Strategy)}
    check_labels_and_units(
        distinct.values(), dict.fromkeys(each.costs for each in study.settings), all_assets
    )
    warn_of_cash(distinct.values(), study.cases)
    warn_of_risk_caps(distinct.values(), study.cases)
    backtests = []
    errors = []
    for market, name in enumerate(study.markets):
        kinds = _Kinds(Job(CPU, engine), foresee=bool(study.axes))
        for setting, strategy in zip(study.settings, strategies, strict=True):
            if market in setting.impossible:
                continue
            try:
                if isinstance(strategy, InputError):
                    raise strategy.with_traceback(None)
                case = study.case(market, setting.schedule)
                check_size(case.market, len(case.windows), strategy)
                check_backfills_fit(strategy, case)
                kind = kinds.of(strategy, setting.costs, case)
            except InputError as error:
                errors.append(_placed(error, name, len(study.markets)))
                if not study.axes:
                    raise errors[0] from None
                setting.impossible[market] = str(error)
            else:
                backtests.append(Backtest(market, setting, strategy, case, kind))
    if not backtests:
        raise errors[0]
    for case in study.cases:
        warn_of_untradable(study.costs, case, f"in {case.name!r}, " * (len(study.cases) > 1))
    return backtests


class _Kinds:
    """The kinds of one market's problems. `foresee` also raises what solving them would."""

    def __init__(self, job: Job, *, foresee: bool) -> None:
        self._job = job
        self._foresee = foresee
        self._samples: dict[Hashable, Problems] = {}
        self._kinds: dict[Hashable, Kind] = {}
        self._checked: set[Hashable] = set()
        self._needs: dict[int, Hashable] = {}

    def of(self, strategy: Strategy, costs: Costs, case: Case) -> Kind:
        if case.windows.has_paths:
            check_splittable(strategy, costs, case.market)
        self._check_values(strategy, costs, case)
        check_trading(strategy, costs, case)
        weighed = costs_in_objective(strategy, costs)
        key = id(strategy), weighed.kinds
        if key not in self._kinds:
            self._kinds[key] = self._kind(strategy, costs, case)
        return self._kinds[key]

    def _check_values(self, strategy: Strategy, costs: Costs, case: Case) -> None:
        """Once for all the settings that need the same of the same windows."""
        if id(strategy) not in self._needs:
            values = tuple((each, each.quantity) for each in values_in(strategy))
            of_limits = tuple(needing_benchmark(strategy.constraints))
            benchmark = as_objective(strategy.objective).needs_benchmark, of_limits
            self._needs[id(strategy)] = values, benchmark, tracks_benchmark(strategy)
        if (key := (self._needs[id(strategy)], costs, case)) not in self._checked:
            check_values(strategy, costs, case)
            self._checked.add(key)

    def _kind(self, strategy: Strategy, costs: Costs, case: Case) -> Kind:
        sample = replace(
            self._sample(strategy, case), l2=torch.ones(1, device=CPU) if strategy.l2 else None
        )
        weighed = costs_in_objective(strategy, costs)
        charged = weighed.kinds
        objective = as_objective(strategy.objective)
        if weighed.fee:
            sample = replace(sample, fee=torch.ones(1, device=CPU))
        if self._foresee:
            with_costs = replace(sample, cost=torch.ones(1, device=CPU) if any(charged) else None)
            if is_nested(strategy):
                check_nestable(with_costs)
            check_solvable(with_costs, objective, strategy.solver, self._job)
        clustered = strategy.clustering is not None
        form = (
            objective.without_numbers if objective.numbers else key_of(strategy.objective),
            rewards_forecasts(strategy),
            keeps_factors(strategy) and (strategy.covariance.count(len(case.assets)),),
            steps_of(strategy.mean),
            key_of(strategy.solver),
            None if sample.limits is None else tuple(each.structure() for each in sample.limits),
            clustered and strategy.allocation,
            charged,
            bool(strategy.l2),
            strategy.target_volatility is None,
            strategy.probabilities is None,
            type(strategy.uncertainty).__name__,
            strategy.uncertainty is not None and allows_shorts(limits_of(strategy)),
            remembers_holdings(strategy, costs),
            key_of(strategy.resample),
            # A user's function would see weights padded to the widest market.
            bool(objective.is_users or sample.own_limits) and str(case.name),
        )
        seeded = strategy.solver.expects_seeds(sample, objective, self._job)
        evaluations = strategy.solver.evaluations(sample, objective, self._job)
        return Kind(form, seeded or bool(strategy.resample), evaluations)

    def _sample(self, strategy: Strategy, case: Case) -> Problems:
        """A problem on all the assets that has the strategy's limits, and no estimates."""
        limits = limits_of(strategy)
        # Mappings in another order are equal, but their tensors are laid out in that order.
        named = (limits.max_risk, limits.exposures, limits.groups) if limits else ()
        key = key_of(limits), *(tuple(each or ()) for each in named)
        if key not in self._samples:
            mask = torch.ones(1, len(case.assets), dtype=torch.bool, device=CPU)
            nothing = torch.zeros(1, 0, device=CPU)
            self._samples[key] = Problems(
                nothing, DenseCovariance(nothing), mask, checked_limits(strategy, case)
            )
        return self._samples[key]


def _sizer(
    markets: list[Any],
    chosen: list[_Chosen],
    schedule: Schedule,
    costs: Costs,
    seeds: int,
    engine: str,
) -> Callable[[int, int], int]:
    """A function of the positions of a market and a setting: their results' bytes, if they run."""
    data_of = cache(lambda market: market_data(markets[market]))

    def size_of(market: int, setting: int) -> int:
        _, _, strategy, overrides = chosen[setting]
        if isinstance(strategy, InputError):
            return 0
        try:
            data = data_of(market)
            windows = lay_out(data, _schedule_under(overrides, schedule), strategy)
            case = Case("", data, windows, benchmarked=False)
            kinds = _Kinds(Job(CPU, engine), foresee=True)
            kind = kinds.of(strategy, _costs_under(overrides, costs), case)
        except InputError:
            return 0
        return sizes.result_bytes(case, seeds, seeded=kind.seeded)

    return size_of


def _settings(chosen: list[_Chosen], schedule: Schedule, costs: Costs) -> list[Setting]:
    """Those with the same strategy or schedule share its description or its object."""
    described: dict[int, Any] = {}
    schedules: dict[Hashable, Schedule] = {}
    settings = []
    for name, point, strategy, overrides in chosen:
        if isinstance(strategy, Strategy) and id(strategy) not in described:
            described[id(strategy)] = describe(strategy)
        key = tuple(item for item in overrides.items() if item[0] not in COST_AXES)
        if key not in schedules:
            schedules[key] = _schedule_under(overrides, schedule)
        own = _costs_under(overrides, costs)
        settings.append(Setting(name, described.get(id(strategy)), schedules[key], own, point))
    return settings


def _chosen(strategies: Any) -> list[_Chosen]:
    if isinstance(strategies, Grid):
        return [(cell.name, *cell) for cell in strategies._cells]
    named = _named(strategies, "strategy")
    if any(isinstance(each, Grid) for each in named.values()):
        raise InputError("a sweep takes one grid; give grid a dict of strategies as its base")
    return [(name, {}, as_strategy(each), {}) for name, each in named.items()]


def _named(given: Any, kind: str) -> dict[Hashable, Any]:
    """A mapping from names as it is, or a single value under the name `kind`."""
    if isinstance(given, list | tuple | set):
        raise InputError(f"a {type(given).__name__} names no {kind}; pass a dict from names")
    items = dict(given) if isinstance(given, Mapping) else {kind: given}
    if not items:
        raise InputError(f"no {kind} is given; pass at least one")
    if len(set(map(str, items))) < len(items):
        raise InputError(f"two of the {kind} names {list(items)} read the same; rename one")
    return items


def _costs_under(overrides: dict[str, Any], costs: Costs) -> Costs:
    changes = {COSTS[axis]: overrides[axis] for axis in COSTS if axis in overrides}
    if of_impact := {axis: overrides[axis] for axis in IMPACT_AXES if axis in overrides}:
        if costs.impact is None:
            remedy = "pass " + parameter("impact", written="impact=Impact(volumes)")
            cause = " is an axis, but there is no market impact for it to change; "
            raise InputError(parameter(next(iter(of_impact))) + cause + remedy)
        changes["impact"] = replace(costs.impact, **of_impact)
    return replace(costs, **changes)


def _schedule_under(overrides: dict[str, Any], schedule: Schedule) -> Schedule:
    changes = {axis: value for axis, value in overrides.items() if axis not in COST_AXES}
    known = [field.name for field in fields(schedule)] if schedule else []
    for axis in changes:
        if axis not in known:
            needed = "Holdout(...)" if axis == "split" else "WalkForward(...)"
            raise InputError(
                parameter(axis) + f" is an axis, but the schedule {schedule!r} has no such field; "
                f"pass {needed}, or drop the axis"
            )
    return replace(schedule, **changes) if schedule else None


def _windows(
    data: MarketData, market: int, settings: list[Setting], strategies: list[Strategy]
) -> dict[Schedule, Windows]:
    """The windows of each schedule that fits some strategy. If none does, the market is refused."""
    leanest = min(strategies, key=lambda each: covariance_numbers(each, data.returns.shape[1]))
    windows = {}
    errors = {}
    for schedule in dict.fromkeys(setting.schedule for setting in settings):
        try:
            windows[schedule] = lay_out(data, schedule, leanest)
        except InputError as error:
            errors[schedule] = error
    if not windows:
        raise next(iter(errors.values()))
    for setting in settings if errors else ():
        if setting.schedule in errors:
            setting.impossible[market] = str(errors[setting.schedule])
    return windows


def _placed(error: InputError, market: Hashable, among: int) -> InputError:
    return error if among == 1 else prefixed(f"in the market {market!r}, ", error)
