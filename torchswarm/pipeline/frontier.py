"""The efficient frontier, as a batch of minimum-variance problems with return targets."""

from dataclasses import replace

import torch

from torchswarm.checks import count
from torchswarm.errors import InputError
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.base import bind, held_floor
from torchswarm.problem.objectives.base import Utility
from torchswarm.problem.problems import Problems
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.solution import Status
from torchswarm.solvers.swarm.settings import Exact, Swarm


def frontier_problems(problem: Problems, points: int) -> Problems:
    """`points` copies of one problem, with targets from its least variance to its highest return.

    The search box takes no return target, so a problem without limits becomes long-only.
    """
    points, assets = count("points", points, 2), problem.coordinates()[0]
    limits = problem.limits or bind(Constraints(), range(len(assets)))
    if limits is None or limits.constraints.target_return is not None:
        raise InputError("a frontier sets its own return targets; drop target_return")
    problem, given = replace(problem, limits=limits, cost=None), limits.constraints
    solver = Swarm() if given.max_assets or held_floor(given) else Exact()
    ends = []
    for objective in ("variance", Utility(0)):
        end = solve_problems(
            problem, torch.arange(1), objective=objective, solver=solver, device="cpu"
        )
        if end.status.item() != Status.OK:
            raise InputError(f"no portfolio meets the limits ({given}); relax one of them")
        means = problem.mean[0].cpu()[assets.cpu()].where(assets.cpu() >= 0, 0)
        ends.append(float(end.weights[0, 0] @ means))
    rate = 0.0 if problem.risk_free is None else float(problem.risk_free)
    many = problem.take([0] * points)
    targets = torch.linspace(ends[0], ends[1], points, dtype=torch.float64) + rate
    return replace(many, limits=many.limits and replace(many.limits, target=targets))
