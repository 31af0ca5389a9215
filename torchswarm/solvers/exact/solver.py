"""The exact solver on its own."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.errors import InputError, Message, keyword, parameter
from torchswarm.problem.cardinality import has_holding_limits
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.holdings import HoldingLimits, smallest_position
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.solvers.base import EXACT, SWARM, Job, Proposal, Relaxation, Solver
from torchswarm.solvers.exact.scenarios.methods import exact_engine

_HOLDING_LIMITS = Message(", ").join(map(parameter, HoldingLimits.checks))
_NOT_CONVEX = (
    EXACT + " solves convex problems, and holding limits (" + _HOLDING_LIMITS + ") make this one "
    "non-convex; use " + SWARM
)


def is_convex(problems: Problems, objective: Objective) -> bool:
    """Whether the exact solver takes the objective with these convex limits and any penalty."""
    is_quadratic = problems.l2 is not None or any(
        each.is_quadratic for each in problems.limits or ()
    )
    return objective.is_convex and not (objective.needs_returns and is_quadratic)


@dataclass(frozen=True)
class Exact(Solver):
    """The exact solver alone, for all objectives but VaR, Calmar and your own, under convex limits.

    It gives what the default `Swarm` gives on those problems, and refuses all others.
    """

    def check_choices(self, objective: Objective, constraints: Constraints | None) -> None:
        if not objective.is_convex:
            raise InputError(
                EXACT
                + " solves convex problems, and "
                + keyword("objective", objective)
                + " is not one; use "
                + SWARM
            )
        if constraints is not None and smallest_position(constraints):
            raise InputError(_NOT_CONVEX)

    def check_problems(self, problems: Problems, objective: Objective, job: Job) -> None:
        if job.engine == "triton":
            remedy = "use " + keyword("engine", "auto") + " with " + EXACT
            raise InputError(keyword("engine", "triton") + " runs swarms only; " + remedy)
        if has_holding_limits(problems).any():
            raise InputError(_NOT_CONVEX)
        if not is_convex(problems, objective):
            quadratic = Message(", ").join(
                map(parameter, ("l2", "max_volatility", "max_tracking_error"))
            )
            raise InputError(
                EXACT
                + " solves "
                + keyword("objective", objective)
                + " under linear limits alone, "
                "without " + quadratic + "; use " + SWARM
            )

    def propose(
        self, fitness: Fitness, relaxation: Relaxation, seeds: Tensor, job: Job
    ) -> Proposal:
        weights = relaxation.weights[:, None]
        engine = exact_engine(fitness.objective, job)
        return Proposal(weights, engine, status=relaxation.status[:, None])
