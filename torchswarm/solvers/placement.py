"""Whether a solve goes to the GPU. All of it then does, but for any branch and bound.

A GPU pays where the work grows with the seeds, or where many problems take the same steps. How many
depends on the route that the CPU would take, so each has a threshold.
"""

from dataclasses import replace

import torch

from torchswarm.problem.cardinality import any_discrete
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.regroup import batches
from torchswarm.runtime.devices import CPU, default_device, float64_device
from torchswarm.runtime.thresholds import threshold
from torchswarm.solvers import plans, routes
from torchswarm.solvers.base import Job, Solver

SWARMS, SCENARIO_SWARMS = "swarms", "swarms on scenarios"
LEAST_SWARM_WORK = 10**8  # swarms x particles x steps x coordinates
SCENARIO_WEIGHT = 10  # how many times over a swarm on scenarios counts
LEAST_EXACT_PROBLEMS = 4096  # on the quickest route


def thresholds() -> dict[str, float]:
    """By route, the least work that moves. Unless measured, it is about 0.1 seconds of a CPU's."""
    usual = {SWARMS: LEAST_SWARM_WORK, SCENARIO_SWARMS: LEAST_SWARM_WORK / SCENARIO_WEIGHT}
    usual |= {route.name: LEAST_EXACT_PROBLEMS / route.effort for route in routes.ROUTES}
    return {name: threshold(name, least) for name, least in usual.items()}


def placed(job: Job, problems: Problems, seeds: int, objective: Objective, solver: Solver) -> Job:
    """The job, with the devices that these problems are solved on."""
    if job.is_named:
        device = job.device
    elif job.engine != "numba" and _pays(job, problems, seeds, objective, solver):
        device = offered(job).device
    else:
        device = CPU
    if device == job.device == CPU:
        return job
    return replace(job, device=device, exact_device=float64_device(device))


def offered(job: Job) -> Job:
    """For work that is large enough to look for a GPU."""
    stays = job.is_named or job.engine == "numba" or job.device != CPU
    return job if stays else replace(job, device=default_device())


def estimating_device(job: Job, problems: int) -> torch.device:
    """Where the moments of so many problems are estimated from their returns."""
    moves = job.is_named or problems >= thresholds()[routes.ON_MOMENTS]
    return float64_device(offered(job).device) if moves else CPU


def swarm_route(objective: Objective) -> str:
    return SCENARIO_SWARMS if objective.needs_returns else SWARMS


def _pays(job: Job, problems: Problems, seeds: int, objective: Objective, solver: Solver) -> bool:
    if len(problems) * seeds == 1 or not torch.backends.cuda.is_built():  # which starts no CUDA
        return False
    least = thresholds()
    if evaluations := solver.evaluations(problems, objective, job):
        return int(problems.mask.sum()) * seeds * evaluations >= least[swarm_route(objective)]
    if not solver.optimises or all(len(problems) < least[each.name] for each in routes.ROUTES):
        return False
    if any_discrete(problems) or problems.own_limits:
        return False
    route = route_of(problems, objective)
    return route is not None and len(problems) >= least[route.name]


def route_of(problems: Problems, objective: Objective) -> routes.Route | None:
    """That of the widest problem on a CPU, with all its caps in force."""
    widest = int(problems.mask.sum(1).argmax())
    one = problems.take(slice(widest, widest + 1))
    if not one.mask.any() or not objective.is_exact(with_l2=problems.l2 is not None):
        return None
    if one.holdings is None and one.depends_on_holdings:  # a date that awaits its turn
        one = replace(one, holdings=one.mean.new_zeros(1, one.count_columns()))
    batch = plans.first_batch(one) if one.is_plan else next(batches(one, 1))[1]
    return routes.first_route(objective.fitness(batch).reduction().program, compiled=True)
