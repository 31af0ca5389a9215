"""What a sweep was asked to do, checked once and then shared by its plan, store and result."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from torchswarm.backtest import Schedule, plan_windows
from torchswarm.checks import number
from torchswarm.data.messages import some
from torchswarm.errors import InputError
from torchswarm.solvers import as_seeds, bind
from torchswarm.problem.sizes import MAX_ASSETS
from torchswarm.strategy import Strategy
from torchswarm.results.case import Case, MarketData, market_data

MAX_ROWS = 1_000_000
MAX_SEEDS = 10_000_000
MAX_ESTIMATES_GIB = 8
MAX_RESULTS_GIB = 4


@dataclass(frozen=True, eq=False)
class Study:
    """`strategies` holds descriptions, and `read_cases` puts off reading a stored run's markets."""

    markets: Sequence[Hashable]
    read_cases: Callable[[], list[Case]]
    strategies: dict[Hashable, dict[str, Any]]
    seeds: np.ndarray
    schedule: Schedule
    cost_bps: float
    fallback: str

    @cached_property
    def cases(self) -> list[Case]:
        return self.read_cases()


def named(given: Any, kind: str) -> dict[Hashable, Any]:
    """A mapping from names as it is, or a single value under the name `kind`."""
    if isinstance(given, list | tuple | set):
        raise InputError(f"a {type(given).__name__} names no {kind}; pass a dict from names")
    items = dict(given) if isinstance(given, Mapping) else {kind: given}
    if not items:
        raise InputError(f"no {kind} is given; pass at least one")
    if len(set(map(str, items))) < len(items):
        raise InputError(f"two of the {kind} names {list(items)} read the same; rename one")
    return items


def as_strategy(strategy: Any) -> Strategy:
    if not isinstance(strategy, Strategy | None):
        raise InputError(f"strategy is {strategy!r}; give Strategy(...) or Strategy.paper(name)")
    return strategy or Strategy()


def as_cost(cost_bps: Any) -> float:
    return number("cost_bps (3 is 0.03% of each trade)", cost_bps, 0, 1000) / 10_000


def checked_seeds(seeds: Any) -> np.ndarray:
    if hasattr(seeds, "tolist"):
        seeds = seeds.tolist()
    if isinstance(seeds, range):
        seeds = seeds[: MAX_SEEDS + 1]
    elif isinstance(seeds, Iterable):
        seeds = list(islice(seeds, MAX_SEEDS + 1))
    size = len(seeds) if isinstance(seeds, Sequence) else seeds
    if isinstance(size, int) and size > MAX_SEEDS:
        raise InputError(f"a sweep takes at most {MAX_SEEDS:,} seeds; split them over folders")
    checked = as_seeds(seeds).numpy()
    distinct, counts = np.unique(checked, return_counts=True)
    if len(distinct) < len(checked):
        raise InputError(f"seeds repeats {some(distinct[counts > 1])}; give each seed once")
    return checked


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
            f"use labels such as {some(map(repr, cases[0].assets))}"
        )
    for case in cases:
        with _naming(case.name, len(cases)):
            bind(strategy.constraints, list(case.assets))


def check_fits(size: float, what: str, remedy: str) -> None:
    """Refuse to hold `size` bytes of results in memory."""
    if size > MAX_RESULTS_GIB * 2**30:
        raise InputError(
            f"{what} would take {size / 2**30:,.1f} GiB of memory, over the limit of "
            f"{MAX_RESULTS_GIB}; {remedy}"
        )


def _check_size(market: MarketData, windows: int) -> None:
    rows, assets = market.returns.shape
    if assets > MAX_ASSETS:
        raise InputError(
            f"{assets:,} assets is over the limit of {MAX_ASSETS:,}; screen them first"
        )
    if rows > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows is over the limit of {MAX_ROWS:,}; use a shorter history or "
            "to_returns(prices, frequency=...)"
        )
    if (gib := windows * assets**2 * 8 / 2**30) > MAX_ESTIMATES_GIB:
        raise InputError(
            f"{windows} covariances of {assets:,} assets take {gib:.1f} GiB, over the limit of "
            f"{MAX_ESTIMATES_GIB}; raise WalkForward(every=...) or screen the assets"
        )


@contextmanager
def _naming(market: Hashable, among: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if among == 1:
            raise
        raise InputError(f"in the market {market!r}, {error}") from error
