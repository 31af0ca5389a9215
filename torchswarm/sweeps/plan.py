"""Cutting the work that is left into chunks under a memory budget."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchswarm.results.case import Case
from torchswarm.solvers import needs_returns
from torchswarm.strategy import Strategy
from torchswarm.sweeps.chunk import remembers_holdings

# Enough swarms to fill a device, and few enough that progress shows and a crash loses little.
_SWARMS_ON_CPU, _SWARMS_ON_GPU = 10_000, 1_000_000
_SCENARIO_SLOWDOWN = 25
MEMORY_MB = 512
# A weight or a return is copied about a dozen times between the solver and the file.
_BYTES_PER_VALUE = 96


@dataclass(frozen=True, eq=False)
class Stack:
    """Markets that are solved together under one strategy, one block of seeds to a chunk."""

    strategy: int
    markets: list[int]
    blocks: list[np.ndarray]


@dataclass(frozen=True)
class Budget:
    """The most that a chunk may hold. One seed of one market is never split."""

    memory: float
    swarms: int | None  # None chooses by device and objective
    share: int  # a cap that leaves work for every worker
    on_gpu: bool
    cost: float

    def seeds_for(self, cases: Sequence[Case], strategy: Strategy) -> int:
        """How many seeds of all these markets fit in one chunk; perhaps none."""
        windows = sum(len(case.windows) for case in cases)
        rows = sum(len(case.market.returns) for case in cases)
        assets = max(len(case.assets) for case in cases)
        covariance = 3 * 8 * assets**2  # as estimated, as stacked and as the solver lays it out
        per_seed = _BYTES_PER_VALUE * (windows * assets + rows)
        if strategy.resample or remembers_holdings(strategy, self.cost):
            per_seed += len(cases) * covariance
        swarms = _SWARMS_ON_GPU if self.on_gpu else _SWARMS_ON_CPU
        if needs_returns(strategy.objective):
            swarms //= _SCENARIO_SLOWDOWN
            per_seed += 8 * rows * assets * bool(strategy.resample)
        # A lone market's estimates are there whatever the chunks are, so only stacking counts.
        free = self.memory - windows * covariance * (len(cases) > 1)
        return max(
            0, min(int(free // per_seed), (self.swarms or min(swarms, self.share)) // windows)
        )

    def blocks(
        self, seeds: np.ndarray, cases: Sequence[Case], strategy: Strategy
    ) -> list[np.ndarray]:
        """The seeds in as few blocks as fit, of even size."""
        return np.array_split(seeds, -(-len(seeds) // max(1, self.seeds_for(cases, strategy))))


def stacks(
    number: int,
    strategy: Strategy,
    cases: Sequence[Case],
    missing: Sequence[np.ndarray],
    budget: Budget,
) -> Iterator[Stack]:
    """Plan each market's `missing` seeds. Small markets share a chunk; large ones take many."""
    groups: list[list[int]] = []
    for at in (at for at, seeds in enumerate(missing) if len(seeds)):
        if (
            groups
            and not callable(strategy.objective)  # it would see weights padded to the widest
            and np.array_equal(missing[at], missing[groups[-1][0]])
            and budget.seeds_for([cases[m] for m in (*groups[-1], at)], strategy)
            >= len(missing[at])
        ):
            groups[-1].append(at)
        else:
            groups.append([at])
    for group in groups:
        blocks = budget.blocks(missing[group[0]], [cases[m] for m in group], strategy)
        yield Stack(number, group, blocks)
