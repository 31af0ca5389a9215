"""Cutting the work that is left into chunks under a memory budget."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchswarm.pipeline.decide import bytes_per_seed, covariance_bytes, even_blocks
from torchswarm.problem.objectives import as_objective
from torchswarm.results.case import Case
from torchswarm.strategy import Strategy

# Enough swarms to fill a device, and few enough that progress shows and a crash loses little.
_SWARMS_ON_CPU = 10_000
_SWARMS_ON_GPU = 1_000_000
_SCENARIO_SLOWDOWN = 25


@dataclass(frozen=True, eq=False)
class Stack:
    """Markets that are solved together under one strategy, one block of seeds to a chunk."""

    strategy: int
    markets: list[int]
    blocks: list[np.ndarray]


@dataclass(frozen=True)
class ChunkSize:
    """The most that a chunk may hold. One seed of one market is never split."""

    memory: float
    swarms: int | None  # None chooses by device and objective
    share: int  # a cap that leaves work for every worker
    on_gpu: bool
    cost: float

    def seeds_for(self, cases: Sequence[Case], strategy: Strategy) -> int:
        """How many seeds of all these markets fit in one chunk; perhaps none."""
        windows = sum(len(case.windows) for case in cases)
        swarms = _SWARMS_ON_GPU if self.on_gpu else _SWARMS_ON_CPU
        if as_objective(strategy.objective).needs_returns:
            swarms //= _SCENARIO_SLOWDOWN
        swarms = self.swarms or min(swarms, self.share)
        # A lone market's estimates are there whatever the chunks are, so only stacking counts.
        free = self.memory - (windows * covariance_bytes(cases) if len(cases) > 1 else 0)
        by_memory = int(free // bytes_per_seed(cases, strategy, self.cost))
        return max(0, min(by_memory, swarms // windows))


def stacks(
    number: int,
    strategy: Strategy,
    cases: Sequence[Case],
    missing: Sequence[np.ndarray],
    size: ChunkSize,
) -> Iterator[Stack]:
    """Plan each market's `missing` seeds. Small markets share a chunk; large ones take many."""

    def seeds_for(group: list[int]) -> int:
        return size.seeds_for([cases[at] for at in group], strategy)

    def can_join(group: list[int], market: int) -> bool:
        same_seeds = np.array_equal(missing[market], missing[group[0]])
        return same_seeds and seeds_for([*group, market]) >= len(missing[market])

    # A user's function would see weights padded to the widest market.
    stackable = not as_objective(strategy.objective).is_users
    groups: list[list[int]] = []
    for market in (at for at, seeds in enumerate(missing) if len(seeds)):
        if stackable and groups and can_join(groups[-1], market):
            groups[-1].append(market)
        else:
            groups.append([market])
    for group in groups:
        yield Stack(number, group, even_blocks(missing[group[0]], seeds_for(group)))
