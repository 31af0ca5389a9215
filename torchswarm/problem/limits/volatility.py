"""Caps on the expected volatility, and on the tracking error against the benchmark."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor

from torchswarm.checks import number
from torchswarm.errors import parameter
from torchswarm.problem.layout import Layout
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.quadratics import ActiveVariance
from torchswarm.problem.reads import Reads

if TYPE_CHECKING:
    from torchswarm.problem.constraints import Constraints

_LOWEST = 1e-6
_HIGHEST = 2.0  # beyond this, a cap is taken for a percentage


def _checked_cap(name: str, value: Any) -> float:
    return number(parameter(name) + " (a fraction: 12% is 0.12)", value, _LOWEST, _HIGHEST)


@dataclass(frozen=True)
class VolatilityCap(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_volatility": _checked_cap}
    reads: ClassVar = Reads.COV
    is_quadratic: ClassVar = True
    survives_averaging: ClassVar = False  # each resampled window has its own covariance

    @classmethod
    def bind(cls, constraints: "Constraints", universe: Universe) -> Self | None:
        cap = constraints.max_volatility
        return None if cap is None else cls(universe.for_each_problem(cap))

    def volatility(self, layout: Layout) -> tuple[ActiveVariance, Tensor]:
        return ActiveVariance.of_portfolio(layout.cov), self.cap


@dataclass(frozen=True)
class TrackingErrorCap(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_tracking_error": _checked_cap}
    is_quadratic: ClassVar = True
    needs_benchmark: ClassVar = True
    survives_averaging: ClassVar = False

    @classmethod
    def bind(cls, constraints: "Constraints", universe: Universe) -> Self | None:
        cap = constraints.max_tracking_error
        return None if cap is None else cls(universe.for_each_problem(cap))

    def volatility(self, layout: Layout) -> tuple[ActiveVariance, Tensor]:
        assert layout.tracking is not None
        return layout.tracking, self.cap
