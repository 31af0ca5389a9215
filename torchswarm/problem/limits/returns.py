"""A floor or a target on the expected return: mean . w + risk-free rate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor, inf

from torchswarm.checks import number
from torchswarm.problem.limits.base import SLACK, Limit, Row, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reads import Reads
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.reductions.segments import Segments
from torchswarm.problem.terms.base import RiskCap
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.problem.terms.uncertainty import LossAtWorst, WorstReturnFloor

_TYPICAL = 0.05  # a year


@dataclass(frozen=True)
class ReturnFloor(Limit):
    """Under any uncertainty, the worst mean must meet it too."""

    floor: Tensor  # [M]

    checks: ClassVar = {"min_return": number}
    reads: ClassVar = Reads.MEAN
    survives_averaging: ClassVar = False  # each resampled window has its own mean

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        floor = constraints.min_return
        return None if floor is None else cls(universe.for_each_problem(floor))

    def rows(self, layout: Layout) -> Iterator[Row]:
        yield Row(layout.mean, self.floor - layout.risk_free, inf)

    def risk_caps(self, layout: Layout, scenarios: Scenarios | None) -> Iterator[RiskCap]:
        if layout.doubt is not None:
            risk = LossAtWorst(layout.doubt, layout.mean)
            yield WorstReturnFloor(risk, layout.risk_free - self.floor)

    def segment_rows(self, layout: Layout, segments: Segments) -> Iterator[Row]:
        if layout.box is not None:
            slope = segments.spread(layout.mean) - layout.box.slope(segments)
            steepest = slope.abs().amax(1).clamp(min=SLACK)
            yield Row(slope / steepest[:, None], (self.floor - layout.risk_free) / steepest, inf)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        level = _expected(book)
        if worst_case := book.layout.box or book.layout.doubt:
            level = level - worst_case.level(book.by_coordinate)[0]
        yield Gauge(self, "min_return", level, floor="floor", size=_TYPICAL)


@dataclass(frozen=True)
class ReturnTarget(Limit):
    """Its ends are equal, but for when a conflict is looked into."""

    floor: Tensor  # [M]
    cap: Tensor  # [M]

    checks: ClassVar = {"target_return": number}
    reads: ClassVar = Reads.MEAN
    survives_averaging: ClassVar = False

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        target = constraints.target_return
        return None if target is None else cls(*[universe.for_each_problem(target)] * 2)

    def rows(self, layout: Layout) -> Iterator[Row]:
        yield Row(layout.mean, self.floor - layout.risk_free, self.cap - layout.risk_free)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        yield Gauge(self, "target_return", _expected(book), "floor", "cap", size=_TYPICAL)


def _expected(book: Book) -> Tensor:
    return (book.layout.mean * book.by_coordinate[..., 0]).sum(1) + book.layout.risk_free
