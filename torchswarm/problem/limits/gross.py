"""A cap on gross exposure: sum of |w| <= max_gross."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Tensor, inf

from torchswarm.checks import number
from torchswarm.errors import keyword
from torchswarm.problem.limits.base import SLACK, DistanceCap, Limit, Row, Universe, UsableAssets
from torchswarm.problem.limits.bounds import MAX_WEIGHT, MIN_WEIGHT
from torchswarm.problem.limits.fields import Fields, allows_shorts
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import BUDGET, Layout
from torchswarm.problem.reductions.segments import Kinks, Segments


@dataclass(frozen=True)
class GrossCap(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_gross": partial(number, low=0)}
    kinks_per_coordinate: ClassVar = 1
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        # Without shorts the gross exposure is the net, and every allowed cap admits a net of 1.
        could_bind = allows_shorts(constraints) or constraints.net != BUDGET
        if constraints.max_gross is None or not could_bind:
            return None
        return cls(universe.for_each_problem(constraints.max_gross))

    def kinks(self, layout: Layout) -> Kinks:
        return layout.zero_kinks

    def segment_rows(self, layout: Layout, segments: Segments) -> Iterator[Row]:
        yield Row(torch.where(segments.left >= 0, 1.0, -1.0).to(layout.mean), -inf, self.cap)

    def distance_cap(self, layout: Layout) -> DistanceCap:
        return DistanceCap(self.cap, from_holdings=False)

    def clashes(self, usable: UsableAssets) -> Iterator[str]:
        forced_shorts = -float(usable.upper.clamp(max=0).sum())
        forced_longs = float(usable.lower.clamp(min=0).sum())
        least = max(usable.least_net + 2 * forced_shorts, 2 * forced_longs - usable.most_net)
        if least > self.cap[0] + SLACK:
            cap = keyword("max_gross", float(self.cap[0]))
            yield MIN_WEIGHT + " and " + MAX_WEIGHT + f" need {least:g}, over " + cap

    def gauges(self, book: Book) -> Iterator[Gauge]:
        yield Gauge(self, "max_gross", book.weights.abs().sum(), cap="cap")
