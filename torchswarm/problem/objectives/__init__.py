"""What is optimised, one kind to a file. `base.py` has the seam."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchswarm.checks import refusal
from torchswarm.errors import keyword, python_only
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.calmar import Calmar
from torchswarm.problem.objectives.diversification import Diversification
from torchswarm.problem.objectives.function import UserFunction
from torchswarm.problem.objectives.mean_variance import Return, Sharpe, Utility, Variance
from torchswarm.problem.objectives.risk import LeastRisk, Omega, RiskUtility, Sortino
from torchswarm.problem.objectives.tracking import Tracking
from torchswarm.problem.objectives.value_at_risk import ValueAtRisk
from torchswarm.problem.terms import MEASURES
from torchswarm.problem.terms.measure import Measure

ObjectiveChoice = str | Objective | Measure | Callable[..., Tensor]

NAMED: dict[str, Objective] = {
    "sharpe": Sharpe(),
    "variance": Variance(),
    "sortino": Sortino(),
    "var": ValueAtRisk(),
    "omega": Omega(),
    "calmar": Calmar(),
    **{name: LeastRisk(measure) for name, measure in MEASURES.items()},
    "return": Return(),
    "diversification": Diversification(),
    "tracking": Tracking(),
}
UTILITY = keyword("objective", "utility", written="Utility(risk_aversion)")


def as_objective(choice: Any) -> Objective:
    """The objective that a user's choice stands for."""
    if isinstance(choice, Measure):
        return LeastRisk(choice)
    if isinstance(choice, Utility) and choice.risk is not None:
        return RiskUtility(choice)
    if isinstance(choice, Objective):
        return choice
    if isinstance(choice, str) and choice in NAMED:
        return NAMED[choice]
    if callable(choice) and not isinstance(choice, type):
        return UserFunction(choice)
    others = UTILITY + python_only(", or a function of (weights, returns)")
    raise refusal("objective", choice, f"choose one of {tuple(NAMED)}, or " + others)
