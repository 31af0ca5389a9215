"""Objectives, limits and solvers. Tensors in, tensors out: no dates, tickers or files."""

from torchswarm.problem.constraints import Constraints, Group
from torchswarm.problem.limits.base import bind
from torchswarm.problem.objectives.base import (
    Objective,
    Utility,
    check_choices,
    maximises,
    needs_returns,
)
from torchswarm.problem.problems import Problems
from torchswarm.problem.sizes import MAX_ASSETS
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.solution import Solution, Status
from torchswarm.solvers.swarm.engines import pick_device
from torchswarm.solvers.swarm.randomness import as_seeds
from torchswarm.solvers.swarm.settings import Exact, Solver, Stretching, Swarm

__all__ = [
    "MAX_ASSETS",
    "Constraints",
    "Exact",
    "Group",
    "Objective",
    "Problems",
    "Solution",
    "Solver",
    "Status",
    "Stretching",
    "Swarm",
    "Utility",
    "as_seeds",
    "bind",
    "check_choices",
    "maximises",
    "needs_returns",
    "pick_device",
    "solve_problems",
]
