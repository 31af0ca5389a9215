"""A cap on gross exposure: sum of |w| <= max_gross."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import torch
from torch import Tensor, inf

from torchswarm.checks import number
from torchswarm.errors import keyword
from torchswarm.problem.layout import BUDGET, Kinks, Layout, Segments
from torchswarm.problem.limits.base import SLACK, Limit, Row, Universe, UsableAssets
from torchswarm.problem.limits.bounds import MAX_WEIGHT, MIN_WEIGHT, allows_shorts

if TYPE_CHECKING:
    from torchswarm.problem.constraints import Constraints


@dataclass(frozen=True)
class GrossCap(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_gross": partial(number, low=BUDGET)}
    kinks_per_coordinate: ClassVar = 1

    @classmethod
    def bind(cls, constraints: "Constraints", universe: Universe) -> Self | None:
        # Without shorts the gross exposure is the budget, which every allowed cap admits.
        if constraints.max_gross is None or not allows_shorts(constraints):
            return None
        return cls(universe.for_each_problem(constraints.max_gross))

    def kinks(self, layout: Layout) -> Kinks:
        zeros = torch.zeros_like(layout.sizes)
        return Kinks(torch.arange(zeros.shape[1], device=zeros.device).expand_as(zeros), zeros)

    def segment_rows(self, layout: Layout, segments: Segments) -> Iterator[Row]:
        yield Row(torch.where(segments.left >= 0, 1.0, -1.0).to(layout.mean), -inf, self.cap)

    def clashes(self, usable: UsableAssets) -> Iterator[str]:
        forced_shorts = -float(usable.upper.clamp(max=0).sum())
        forced_longs = float(usable.lower.clamp(min=0).sum())
        least = max(BUDGET + 2 * forced_shorts, 2 * forced_longs - BUDGET)
        if least > self.cap[0] + SLACK:
            cap = keyword("max_gross", float(self.cap[0]))
            yield MIN_WEIGHT + " and " + MAX_WEIGHT + f" need {least:g}, over " + cap
