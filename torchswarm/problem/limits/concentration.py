"""A cap on the sum of the large weights, as in the 5/10/40 rule of UCITS funds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torch import Tensor

from torchswarm.checks import number, refusal
from torchswarm.errors import keyword, parameter
from torchswarm.measures import NO_TRADE
from torchswarm.problem.limits.base import SLACK, Limit, Rules, Universe, UsableAssets
from torchswarm.problem.limits.bounds import LEVERAGE, MAX_WEIGHT, MIN_WEIGHT
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.reductions.segments import Kinks


def _checked(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        remedy = "give (threshold, cap), as (0.05, 0.4) keeps the weights above 5% to 40% in all"
        raise refusal(name, value, remedy)
    return (
        number("the threshold of " + parameter(name) + " (5% is 0.05)", value[0], 1e-6, 1),
        number("the cap of " + parameter(name) + " (40% is 0.4)", value[1], 0, LEVERAGE),
    )


@dataclass(frozen=True)
class ConcentrationCap(Limit):
    """The weights that are above `threshold` sum to at most `cap`."""

    threshold: Tensor  # [M]
    cap: Tensor  # [M]

    checks: ClassVar = {"max_concentration": _checked}
    is_convex: ClassVar = False
    is_discrete: ClassVar = True
    is_fixed: ClassVar = True
    survives_averaging: ClassVar = False
    kinks_per_coordinate: ClassVar = 1

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        if constraints.max_concentration is None:
            return None
        return cls(*map(universe.for_each_problem, constraints.max_concentration))

    def kinks(self, layout: Layout) -> Kinks:
        return Kinks(None, self.threshold[:, None] * layout.sizes)

    def with_rule(self, rules: Rules, layout: Layout) -> Rules:
        return rules._replace(threshold=self.kinks(layout).weight, cap=self.cap)

    def clashes(self, usable: UsableAssets) -> Iterator[str]:
        threshold, cap = float(self.threshold[0]), float(self.cap[0])
        rule = keyword("max_concentration", (threshold, cap))
        forced = float(usable.lower[usable.lower > threshold + SLACK].sum())
        if forced > cap + SLACK:
            yield MIN_WEIGHT + f" puts {forced:g} in large positions, against " + rule
        reach = float(usable.upper.clamp(max=threshold).sum()) + cap
        if reach < usable.least_net - SLACK:
            shortfall = f" let the {len(usable.upper)} assets reach at most {reach:g}"
            yield rule + " and " + MAX_WEIGHT + shortfall + f" of {usable.least_net:g}"

    def gauges(self, book: Book) -> Iterator[Gauge]:
        is_large = book.target > self.threshold[0] + NO_TRADE
        yield Gauge(self, "max_concentration", (book.weights * is_large).sum(), cap="cap", size=0.1)
        small = self.replaced(threshold=self.threshold[:, None].expand(-1, len(is_large)))
        yield Gauge(
            small, "max_concentration", book.weights, cap="threshold", at=~is_large, is_implied=True
        )
