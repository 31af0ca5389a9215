"""A cap on buys plus sells: sum of |w - holdings| <= max_turnover."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

from torch import Tensor, inf

from torchswarm.checks import number
from torchswarm.problem.limits.base import DistanceCap, Limit, Row, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.reductions.segments import Kinks, Segments


@dataclass(frozen=True)
class TurnoverCap(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_turnover": partial(number, low=0)}
    needs_holdings: ClassVar = True
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        cap = constraints.max_turnover
        return None if cap is None else cls(universe.for_each_problem(cap))

    def kinks(self, layout: Layout) -> Kinks:
        return layout.holding_kinks

    def segment_rows(self, layout: Layout, segments: Segments) -> Iterator[Row]:
        slope, selling_all = layout.turnover(segments)
        from_cash = selling_all.logical_not()  # the first purchase is exempt
        yield Row(slope, -inf, (self.cap - selling_all).masked_fill_(from_cash, inf))

    def distance_cap(self, layout: Layout) -> DistanceCap:
        assert layout.holdings is not None
        return DistanceCap(self.cap.where(layout.holdings.any(1), inf), from_holdings=True)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        limit = self if book.holdings.any() else self.replaced(cap=self.cap + inf)
        yield Gauge(limit, "max_turnover", (book.weights - book.holdings).abs().sum(), cap="cap")
