"""Risks, rewards and costs, each defined once. `measure.py` is the seam for a new measure of risk.

An objective is a sum or a ratio of terms, and a limit caps one.
"""

from typing import Any

from torchswarm.checks import refusal
from torchswarm.errors import python_only
from torchswarm.problem.terms.cdar import CDaR
from torchswarm.problem.terms.cvar import ExpectedShortfall
from torchswarm.problem.terms.drawdown import MaxDrawdown
from torchswarm.problem.terms.measure import Measure
from torchswarm.problem.terms.ulcer import Ulcer

MeasureChoice = str | Measure

MEASURES: dict[str, Measure] = {
    "cvar": ExpectedShortfall(),
    "cdar": CDaR(),
    "drawdown": MaxDrawdown(),
    "ulcer": Ulcer(),
}


def as_measure(choice: Any, name: str = "measure") -> Measure:
    """The measure that a user's choice for the parameter `name` stands for."""
    if isinstance(choice, Measure):
        return choice
    if isinstance(choice, str) and choice in MEASURES:
        return MEASURES[choice]
    others = python_only(", or CVaR(level) or CDaR(level)")
    raise refusal(name, choice, f"choose a convex measure of risk from {tuple(MEASURES)}" + others)
