"""Cutting the backtests that are left into chunks, so that they share all the work that they can.

Schedules of one market share their windows, each of which is estimated once. Backtests that differ
only in numbers share those estimates. Problems of one kind share a batch, which is solved a block
of seeds to a chunk.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from torchswarm.backtest import Costs, Windows
from torchswarm.estimation import as_mean_model
from torchswarm.pipeline.decide import bytes_per_seed, costs_in_objective, even_blocks
from torchswarm.pipeline.prepare import reads_scenarios, tracks_benchmark
from torchswarm.pipeline.sizes import covariance_numbers
from torchswarm.pipeline.variants import Variant
from torchswarm.problem.objectives import as_objective
from torchswarm.strategy import Strategy
from torchswarm.sweeps.admission import Backtest, key_of

# Enough decisions to fill a device, and few enough that progress shows and a crash loses little.
_DECISIONS_ON_CPU = 10_000
_DECISIONS_ON_GPU = 1_000_000
_SCENARIO_SLOWDOWN = 25
_FULL = 1 + 1e-9  # shares that fill a chunk exactly can round to a little over 1

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class SharedWindows:
    """The `union` of the windows of some schedules of a market. `lasts` are where each one ends."""

    market: int
    union: Windows
    lasts: list[int]


@dataclass(frozen=True, eq=False)
class SharedSchedule:
    """G settings on the same estimates and schedule. They are traded together, and make a part."""

    windows: Windows
    positions: np.ndarray  # [W], of its windows among the shared ones
    names: list[str]
    variants: np.ndarray  # [G], among those that share the estimates
    costs: list[Costs]  # [G]

    @property
    def distinct_variants(self) -> np.ndarray:
        """[V]. Settings that differ only in the costs that their backtest pays share one."""
        return np.unique(self.variants)


@dataclass(frozen=True, eq=False)
class SharedEstimates:
    """Backtests with the same forecasts, clusters and covariances, by schedule."""

    windows: SharedWindows
    variants: list[Variant]
    schedules: list[SharedSchedule]

    @property
    def strategy(self) -> Strategy:
        """It stands for the others in all but their numbers."""
        return self.variants[0].strategy


@dataclass(frozen=True, eq=False)
class SharedBatch:
    """Backtests whose problems are solved together, by the estimates that they share.

    If it is not `seeded`, one seed is tried on behalf of all. `at_once` seeds fit in a chunk.
    """

    estimates: list[SharedEstimates]
    seeded: bool
    blocks: list[np.ndarray]
    at_once: int


@dataclass(frozen=True)
class ChunkSize:
    """The most that a chunk may hold. One seed of one backtest is never split."""

    memory: float
    decisions: int | None  # None chooses by device and objective
    share: int  # a cap that leaves work for every worker
    on_gpu: bool
    stored: bool

    def load(self, backtest: Backtest) -> np.ndarray:
        """The shares of a chunk's decisions and of its memory that one seed takes."""
        most = _DECISIONS_ON_GPU if self.on_gpu else _DECISIONS_ON_CPU
        if reads_scenarios(backtest.strategy):
            most //= _SCENARIO_SLOWDOWN
        most = self.decisions or max(1, min(most, self.share))
        size = bytes_per_seed(backtest.case, backtest.strategy, backtest.setting.costs)
        return np.array([len(backtest.case.windows) / most, size / self.memory])

    def copies(self, backtest: Backtest, seeds: int) -> np.ndarray:
        """How many times over all its `seeds` take each share. Agreeing seeds only fill files."""
        return np.array(
            [seeds, seeds] if backtest.kind.seeded else [1, seeds if self.stored else 1]
        )


def forecasts_key(strategy: Strategy) -> Hashable:
    """Equal for strategies whose expected returns are the same."""
    needs_covariance = as_mean_model(strategy.mean).needs_covariance
    return key_of(strategy.mean), strategy.log_returns, needs_covariance and _risk_key(strategy)


def inputs_key(strategy: Strategy) -> Hashable:
    """Equal for strategies whose solvers take the same inputs."""
    return key_of(strategy.solver), strategy.log_returns, _assets_key(strategy)


def clusters_key(strategy: Strategy) -> Hashable:
    """Equal for strategies whose clusters are the same, and None without any."""
    method = strategy.clustering
    if method is None:
        return None
    distances = strategy.log_returns, method.needs_covariance and _risk_key(strategy)
    return key_of(method), distances, _assets_key(strategy)


def moments_key(strategy: Strategy) -> Hashable:
    """Equal for strategies whose covariances, and what is estimated with them, are the same."""
    averaged = clusters_key(strategy) if strategy.allocation == "equal" else None
    with_volatilities = averaged is not None and as_objective(strategy.objective).needs_volatilities
    beside = tracks_benchmark(strategy), with_volatilities
    return _risk_key(strategy), _assets_key(strategy), beside, averaged


def batches(missing: dict[Backtest, np.ndarray], size: ChunkSize) -> Iterator[SharedBatch]:
    """Plan the `missing` seeds of each backtest. Equal lists of seeds are one object."""
    windows_of = _shared_windows(missing, size.memory)
    by_estimates = [
        group
        for alike in _grouped(missing, windows_of.get)
        for group in _grouped(alike, lambda each: moments_key(each.strategy))
    ]

    def estimates_share(group: list[Backtest]) -> float:
        return _estimates_bytes(group[0], windows_of[group[0]].union) / size.memory

    loads = {each: size.load(each) for each in missing}

    def load(backtest: Backtest) -> np.ndarray:
        return loads[backtest] * size.copies(backtest, len(missing[backtest]))

    # First take as many estimates as fit in memory together. Among the backtests on those, the
    # ones of one kind that lack the same seeds can share a batch, up to a chunk's load.
    for held_together in _packed(by_estimates, estimates_share):
        ordered = [each for group in held_together for each in _by_overlap(group)]
        for alike in _grouped(ordered, lambda each: (each.kind, id(missing[each]))):
            for chosen in _packed(alike, load):
                of_one_seed = np.sum([loads[each] for each in chosen], 0)
                yield _shared_batch(
                    chosen, missing[chosen[0]], windows_of, of_one_seed, size.stored
                )


def _risk_key(strategy: Strategy) -> Hashable:
    rows = strategy.log_returns, key_of(strategy.probabilities)
    return key_of(strategy.covariance), rows, strategy.sample_if_short


def _assets_key(strategy: Strategy) -> Hashable:
    """Equal for strategies whose forecasts leave out the same assets."""
    model = as_mean_model(strategy.mean)
    if model.is_complete:
        return None
    coverage = model.coverage()
    return forecasts_key(strategy) if coverage is None else coverage


def _variant_key(backtest: Backtest) -> Hashable:
    strategy = backtest.strategy
    numbers = as_objective(strategy.objective).numbers
    costs = costs_in_objective(strategy, backtest.setting.costs)
    horizon = strategy.cost_horizon if costs.on_trades else None
    penalties = strategy.l2, strategy.target_volatility, key_of(strategy.uncertainty)
    return key_of(strategy.constraints), numbers, penalties, costs, horizon


def _overlap_key(backtest: Backtest) -> Hashable:
    """Schedules that differ in this share few windows, and others share many."""
    schedule = backtest.setting.schedule
    rolling = getattr(schedule, "window", None) == "rolling"
    return getattr(schedule, "offset", 0), rolling and getattr(schedule, "train", None)


def _by_overlap(backtests: list[Backtest]) -> Iterator[Backtest]:
    """In an order that makes neighbours of those that solve the same problems."""
    for overlapping in _grouped(backtests, _overlap_key):
        for alike in _grouped(overlapping, _variant_key):
            yield from alike


def _shared_windows(backtests: Iterable[Backtest], memory: float) -> dict[Backtest, SharedWindows]:
    """As many schedules share their windows as one estimator's covariances leave room for."""
    windows_of: dict[Backtest, SharedWindows] = {}
    for of_market in _grouped(backtests, lambda each: each.market):

        def share(group: list[Backtest]) -> float:
            union = Windows.union(_distinct_windows(group))
            by_model = {id(each.strategy.covariance): each for each in group}
            return max(_estimates_bytes(each, union) for each in by_model.values()) / memory

        parts = [
            part
            for overlapping in _grouped(of_market, _overlap_key)
            for part in _split_if_large(overlapping, share)
        ]
        for packed in _packed(parts, share):
            members = [each for part in packed for each in part]
            schedules = _distinct_windows(members)
            union = Windows.union(schedules)
            lasts = sorted({int(windows.positions_in(union)[-1]) for windows in schedules})
            windows_of |= dict.fromkeys(members, SharedWindows(members[0].market, union, lasts))
    return windows_of


def _split_if_large(
    overlapping: list[Backtest], share: Callable[[list[Backtest]], float]
) -> list[list[Backtest]]:
    """Schedules stay together unless their windows take twice what the largest one's need."""
    by_schedule = _grouped(overlapping, lambda each: each.case)
    if share(overlapping) <= 2 * max(1, *map(share, by_schedule)):
        runs = [by_schedule]
    else:
        runs = list(_packed(by_schedule, share))
    return [[each for same_schedule in run for each in same_schedule] for run in runs]


def _distinct_windows(backtests: list[Backtest]) -> list[Windows]:
    return list(dict.fromkeys(each.case.windows for each in backtests))


def _estimates_bytes(backtest: Backtest, windows: Windows) -> int:
    case = backtest.case
    size = 8 * covariance_numbers(backtest.strategy, len(case.assets))
    return len(windows) * (size + case.backfill_bytes // len(case.windows))


def _shared_batch(
    backtests: list[Backtest],
    seeds: np.ndarray,
    windows_of: dict[Backtest, SharedWindows],
    load: np.ndarray,
    stored: bool,
) -> SharedBatch:
    def estimates_key(backtest: Backtest) -> Hashable:
        keys = (key(backtest.strategy) for key in (forecasts_key, clusters_key, moments_key))
        return windows_of[backtest], *keys

    estimates = [
        _shared_estimates(alike, windows_of[alike[0]])
        for alike in _grouped(backtests, estimates_key)
    ]
    by_decisions, by_memory = 1 / load
    at_once = _whole(min(by_decisions, by_memory))
    seeded = backtests[0].kind.seeded
    in_a_block = at_once if seeded else _whole(by_memory) if stored else len(seeds)
    return SharedBatch(estimates, seeded, even_blocks(seeds, in_a_block), at_once)


def _shared_estimates(backtests: list[Backtest], windows: SharedWindows) -> SharedEstimates:
    alike = _grouped(backtests, _variant_key)
    variant_of = {each: at for at, group in enumerate(alike) for each in group}
    schedules = [
        SharedSchedule(
            windows=same[0].case.windows,
            positions=same[0].case.windows.positions_in(windows.union),
            names=[str(each.setting.name) for each in same],
            variants=np.array([variant_of[each] for each in same]),
            costs=[each.setting.costs for each in same],
        )
        for same in _grouped(backtests, lambda each: each.case)
    ]
    return SharedEstimates(
        windows, [Variant(each.strategy, each.setting.costs) for each, *_ in alike], schedules
    )


def _whole(count: float) -> int:
    return max(1, int(count * _FULL))


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _packed(
    items: Sequence[Item], share: Callable[[Item], float | np.ndarray]
) -> Iterator[list[Item]]:
    """Runs of items whose shares sum to at most 1, or single items that take more."""
    run: list[Item] = []
    total: float | np.ndarray = 0.0
    for item in items:
        own = share(item)
        if run and np.max(total + own) > _FULL:
            yield run
            run = []
            total = 0.0
        run.append(item)
        total = total + own
    if run:
        yield run
