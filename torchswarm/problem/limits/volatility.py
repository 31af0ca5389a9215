"""Caps on the expected volatility, and on the tracking error against the benchmark."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torch import Tensor

from torchswarm.checks import number
from torchswarm.errors import parameter
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reads import Reads
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.problem.terms.volatility import Volatility, VolatilityCap

_LOWEST = 1e-6
_HIGHEST = 2.0  # beyond this, a cap is taken for a percentage


def _checked_cap(name: str, value: Any) -> float:
    return number(parameter(name) + " (a fraction: 12% is 0.12)", value, _LOWEST, _HIGHEST)


@dataclass(frozen=True)
class VolatilityLimit(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_volatility": _checked_cap}
    reads: ClassVar = Reads.COV
    survives_averaging: ClassVar = False  # each resampled window has its own covariance
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        cap = constraints.max_volatility
        return None if cap is None else cls(universe.for_each_problem(cap))

    def risk_caps(self, layout: Layout, scenarios: Scenarios | None) -> Iterator[VolatilityCap]:
        yield VolatilityCap(Volatility.of_portfolio(layout.cov), self.cap)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        level = Volatility.of_portfolio(book.layout.cov).level(book.by_coordinate)[0]
        yield Gauge(self, "max_volatility", level, cap="cap")


@dataclass(frozen=True)
class TrackingErrorLimit(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_tracking_error": _checked_cap}
    needs_benchmark: ClassVar = True
    survives_averaging: ClassVar = False
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        cap = constraints.max_tracking_error
        return None if cap is None else cls(universe.for_each_problem(cap))

    def risk_caps(self, layout: Layout, scenarios: Scenarios | None) -> Iterator[VolatilityCap]:
        assert layout.tracking is not None
        yield VolatilityCap(layout.tracking, self.cap)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        assert book.layout.tracking is not None
        level = book.layout.tracking.level(book.by_coordinate)[0]
        yield Gauge(self, "max_tracking_error", level, cap="cap")
