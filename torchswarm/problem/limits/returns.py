"""A floor or a target on the expected return: mean . w + risk-free rate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor, inf

from torchswarm.checks import number
from torchswarm.problem.limits.base import Limit, Row, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.reads import Reads
from torchswarm.problem.reductions.clusters import Layout


@dataclass(frozen=True)
class ReturnFloor(Limit):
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


@dataclass(frozen=True)
class ReturnTarget(Limit):
    target: Tensor  # [M]

    checks: ClassVar = {"target_return": number}
    reads: ClassVar = Reads.MEAN
    survives_averaging: ClassVar = False

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        target = constraints.target_return
        return None if target is None else cls(universe.for_each_problem(target))

    def rows(self, layout: Layout) -> Iterator[Row]:
        excess = self.target - layout.risk_free
        yield Row(layout.mean, excess, excess)
