"""Reported metrics as objectives. Each calls the very measure that the reports do."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.objectives.scenario import Portfolios, ScenarioObjective


@dataclass(frozen=True, repr=False)
class Metric(ScenarioObjective):
    """`measure` takes portfolio returns [..., T], and the periods a year if `is_annual`."""

    name: str
    measure: Callable[..., Tensor]
    is_annual: bool = False
    maximises: bool = True

    def value(self, portfolios: Portfolios) -> Tensor:
        if self.is_annual:
            return self.measure(portfolios.returns, portfolios.periods_per_year)
        return self.measure(portfolios.returns)

    def __repr__(self) -> str:
        return repr(self.name)
