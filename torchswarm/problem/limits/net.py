"""Net exposure: floor <= sum of w <= cap. What is not invested is cash at the risk-free rate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torch import Tensor

from torchswarm.checks import number, refusal
from torchswarm.errors import parameter
from torchswarm.problem.limits.base import Limit, Universe, UsableAssets
from torchswarm.problem.limits.bounds import MIN_WEIGHT
from torchswarm.problem.limits.fields import Fields, Net, net_ends
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import BUDGET

GEARING = 10  # a net exposure beyond this is taken for a percentage


def _checked_net(name: str, value: Any) -> Net:
    def checked(end: Any) -> float:
        return number(parameter(name) + " (a fraction: 100% is 1)", end, -GEARING, GEARING)

    if not isinstance(value, list | tuple):
        return checked(value)
    if len(value) != 2:
        raise refusal(name, value, "give the sum of the weights, or its floor and its cap")
    floor, cap = (None if end is None else checked(end) for end in value)
    if floor is not None and cap is not None and floor > cap:
        raise refusal(name, value, "give the floor first")
    return floor if floor is not None and floor == cap else (floor, cap)


@dataclass(frozen=True)
class NetExposure(Limit):
    floor: Tensor  # [M]
    cap: Tensor  # [M]

    checks: ClassVar = {"net": _checked_net}
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        if constraints.net == BUDGET:
            return None
        return cls(*map(universe.for_each_problem, net_ends(constraints)))

    def net(self) -> tuple[Tensor, Tensor]:
        return self.floor, self.cap

    def clashes(self, usable: UsableAssets) -> Iterator[str]:
        if usable.most_net <= 0 and (usable.lower >= 0).all():
            yield parameter("net") + " of 0 or less needs shorts, from a negative " + MIN_WEIGHT

    def gauges(self, book: Book) -> Iterator[Gauge]:
        yield Gauge(self, "net", book.weights.sum(), "floor", "cap", size=BUDGET)
