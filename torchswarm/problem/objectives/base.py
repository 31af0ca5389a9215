"""What is optimised. Every objective becomes a score, of which more is better."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchswarm import measures
from torchswarm.checks import number, store
from torchswarm.errors import InputError
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.base import held_floor
from torchswarm.solvers.swarm.settings import Exact, Swarm


@dataclass(frozen=True)
class Utility:
    """Maximise `mean - risk_aversion / 2 * variance`."""

    risk_aversion: float

    def __post_init__(self) -> None:
        store(self, risk_aversion=number("risk_aversion", self.risk_aversion, 0))


Objective = str | Utility | Callable[..., Tensor]

# Each maps portfolio returns [..., T] and periods a year to the reported metric [...].
ON_SCENARIOS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "sortino": measures.sortino,
    "cvar": lambda returns, _: measures.expected_shortfall(returns),
    "var": lambda returns, _: measures.value_at_risk(returns),
    "omega": lambda returns, _: measures.omega(returns),
    "calmar": measures.calmar,
    "drawdown": lambda returns, _: measures.max_drawdown(returns),
}
NAMES = ("sharpe", "variance", *ON_SCENARIOS)


def on_moments(objective: Objective) -> bool:
    """Whether the mean and covariance alone decide the objective."""
    return isinstance(objective, Utility) or objective in ("sharpe", "variance")


def needs_returns(objective: Objective) -> bool:
    return not on_moments(objective)


def maximises(objective: Objective) -> bool:
    """Whether a larger `value` is better. VaR and CVaR are returns, so for them it is."""
    return objective not in ("variance", "drawdown")


def call_users(function: Any, weights: Tensor, returns: Tensor) -> Tensor:
    """Score weights [..., N] and their returns [..., T] with a user's function."""
    given = {"weights": weights, "returns": returns}
    arguments = [given[name] for name in _arguments_of(function)]
    try:
        score = function(*arguments)
    except RuntimeError as error:
        # Swarms fly in float32 and finish in float64; the user's own tensors are one or the other.
        other = torch.float32 if weights.dtype == torch.float64 else torch.float64
        try:
            score = function(*(argument.to(other) for argument in arguments))
        except (RuntimeError, TypeError):
            raise error from None
    if not isinstance(score, Tensor) or score.shape != weights.shape[:-1]:
        found = f"shape {tuple(score.shape)}" if isinstance(score, Tensor) else type(score).__name__
        raise InputError(
            f"the objective returned {found} for {tuple(weights.shape[:-1])} portfolios; return "
            "a tensor with one score for each, by reducing over the last dimension only"
        )
    return score.to(weights.dtype)


def _arguments_of(function: Any) -> tuple[str, ...]:
    """Both, or for a function of one argument the weights, unless it is named `returns`."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # a built-in
        return ("weights", "returns")
    listed = [each for each in signature.parameters.values() if each.default is each.empty]
    plain = [
        each.name for each in listed if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    if len(plain) > 2 or not signature.parameters:
        raise InputError(f"the objective takes {signature}; write it as f(weights, returns)")
    if len(plain) == 1:
        return ("returns",) if plain == ["returns"] else ("weights",)
    return ("weights", "returns")


def check_choices(objective: Any, constraints: Any, solver: Any, *, clustered: bool) -> None:
    """Refuse an objective, constraints and solver that are malformed or do not go together."""
    if callable(objective) and not isinstance(objective, type):
        _arguments_of(objective)
    elif not isinstance(objective, Utility) and objective not in NAMES:
        raise InputError(
            f"objective is {objective!r}; choose one of {NAMES}, Utility(risk_aversion), "
            "or a function of (weights, returns)"
        )
    if not isinstance(constraints, Constraints | None):
        raise InputError(f"constraints is {constraints!r}; give Constraints(...) or None")
    if not isinstance(solver, Swarm | Exact):
        raise InputError(f"solver is {solver!r}; give Swarm(...) or Exact()")
    if isinstance(solver, Exact) and not on_moments(objective):
        raise InputError(
            f"Exact() solves convex mean-covariance problems, and objective={objective!r} is "
            "not one; use Swarm()"
        )
    if constraints is None:
        return
    if isinstance(solver, Exact) and held_floor(constraints):
        refuse_holding_limits(constraints)
    for name in ("max_cluster_weight", "max_noise_weight"):
        if getattr(constraints, name) is not None and not clustered:
            raise InputError(f"{name} needs clusters; add clustering='kmeans' or another")


def refuse_holding_limits(constraints: Constraints) -> None:
    raise InputError(
        "Exact() solves convex problems, and max_assets, min_assets or min_held make this one "
        f"non-convex ({constraints}); use Swarm()"
    )
