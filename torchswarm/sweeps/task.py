"""The work on one stack of markets: once for what its seeds share, and then for each block."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from torchswarm.pipeline.decide import expects_seeds
from torchswarm.pipeline.prepare import Prepared, prepare
from torchswarm.pipeline.stopwatch import Stopwatch
from torchswarm.results.case import Case
from torchswarm.results.parts import Part
from torchswarm.strategy import Strategy
from torchswarm.sweeps.chunk import Chunk, SweepTerms


@dataclass(frozen=True, eq=False)
class Shared:
    """What all seeds of a stack share, and the time on `watch` that it took.

    `parts` are the results of one seed, if they turned out to be those of every seed.
    """

    markets: list[Prepared]
    parts: list[Part] | None
    watch: Stopwatch

    def to(self, device: torch.device) -> Self:
        return replace(self, markets=[market.to(device) for market in self.markets])


@dataclass(frozen=True, eq=False)
class Task:
    """A strategy by `name`, the terms of its sweep, and whether the results are `stored`."""

    name: Hashable
    strategy: Strategy
    terms: SweepTerms
    stored: bool

    def share(self, cases: Sequence[Case], seeds: np.ndarray) -> Shared:
        """Estimate and cluster. Where seeds should not matter, also run the first of `seeds`."""
        watch = Stopwatch()
        device = self.terms.float64_device()
        markets = [prepare(case, self.strategy, device, watch) for case in cases]
        if self.strategy.resample or any(expects_seeds(each, self.terms) for each in markets):
            return Shared(markets, None, watch)
        trial = Chunk(markets, seeds[:1], self.terms, watch)
        # Seeds can matter after all, in a window that the exact solver fails to settle.
        return Shared(markets, None if trial.used_seeds else trial.parts(), watch)

    def run(self, shared: Shared, seeds: np.ndarray, *, first: bool) -> list[Any]:
        """A part for each market, packed if stored. The `first` block reports the shared time."""
        watch = Stopwatch(shared.watch.seconds if first else {})
        if shared.parts is None:
            parts = Chunk(shared.markets, seeds, self.terms, watch).parts()
        else:
            parts = [part.standing_for(seeds) for part in shared.parts]
        parts = [
            replace(part, origin=part.origin | {"seconds": {} if at else watch.seconds})
            for at, part in enumerate(parts)
        ]
        if not self.stored:
            return parts
        from torchswarm.sweeps.storage.tables import pack  # PyArrow loads only for a stored run

        cases = [market.case for market in shared.markets]
        return [pack(part, case, self.name) for part, case in zip(parts, cases, strict=True)]
