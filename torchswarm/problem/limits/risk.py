"""Caps on measures of risk, such as CVaR, over the window's own returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torch import Tensor

from torchswarm.checks import number, refusal
from torchswarm.errors import InputError, parameter
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reads import Reads
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.terms import MeasureChoice, as_measure
from torchswarm.problem.terms.base import RiskCap
from torchswarm.problem.terms.measure import Measure
from torchswarm.problem.terms.scenarios import Scenarios

_LOWEST = 1e-6
_HIGHEST = 0.999999  # a loss of everything, or more, is taken for a percentage


def _checked_caps(name: str, value: Any) -> dict[MeasureChoice, float] | None:
    if not isinstance(value, Mapping):
        raise refusal(name, value, "give a mapping from measure to cap, such as {'cvar': 0.02}")
    measures = [as_measure(key, "a key of " + parameter(name)) for key in value]
    if any(measures.count(each) > 1 for each in measures):
        raise InputError(parameter(name) + " names one measure in two ways; keep one cap")
    caps = {}
    for key, cap in value.items():
        subject = parameter(name) + f"[{key!r}] (a positive loss, as a fraction: 2% is 0.02)"
        caps[key] = number(subject, cap, _LOWEST, _HIGHEST)
    return caps or None


@dataclass(frozen=True)
class RiskLimits(Limit):
    measures: tuple[Measure, ...]
    caps: Tensor  # [M, C]

    checks: ClassVar = {"max_risk": _checked_caps}
    reads: ClassVar = Reads.RETURNS
    survives_averaging: ClassVar = False  # each resampled window has its own returns
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        if not (caps := constraints.max_risk):
            return None
        return cls(tuple(map(as_measure, caps)), universe.for_each_problem(list(caps.values())))

    def risk_caps(self, layout: Layout, scenarios: Scenarios | None) -> Iterator[RiskCap]:
        assert scenarios is not None
        for measure, cap in zip(self.measures, self.caps.unbind(1), strict=True):
            risk = measure.on(scenarios)
            yield RiskCap(risk, risk.as_level(cap))

    def gauges(self, book: Book) -> Iterator[Gauge]:
        assert book.scenarios is not None and book.constraints.max_risk is not None
        for at, key in enumerate(book.constraints.max_risk):
            risk = self.measures[at].on(book.scenarios)
            level = risk.as_fraction(risk.level(book.by_coordinate, book.scenarios)[0])
            yield Gauge(self, "max_risk", level, cap="caps", key=key, at=at)
