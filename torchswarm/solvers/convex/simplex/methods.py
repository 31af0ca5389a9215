"""Which method takes each objective on scenarios, and running it over a batch on the CPU."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.drawdowns import CDaR, MaxDrawdown
from torchswarm.problem.objectives.ratios import (
    Calmar,
    DownsideDeviation,
    ExpectedLoss,
    Omega,
    Sortino,
)
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.objectives.tails import CVaR, ExpectedShortfall, ValueAtRisk, VaR
from torchswarm.problem.polytope import BOX_CAP
from torchswarm.problem.program import Program, is_scale_free, limits_alone
from torchswarm.problem.status import Status
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.base import Job, Relaxation
from torchswarm.solvers.convex.simplex import downside, drawdowns, quantile, shortfall
from torchswarm.solvers.convex.simplex.on_device import least_cvar_on_device
from torchswarm.solvers.convex.simplex.scenarios import Found, Problems, Scenarios

Result = TypeVar("Result")
_WORTH_THREADS = 100_000  # returns in a problem; a smaller one's time goes on Python, not kernels

# It takes a problem and a start within its limits.
Method = Callable[[Scenarios, np.ndarray], Found]

EXACT: dict[type, Method] = {
    CVaR: shortfall.least_cvar,
    ExpectedShortfall: shortfall.least_cvar,
    ExpectedLoss: shortfall.least_expected_loss,
    Omega: shortfall.best_omega,
    Sortino: downside.best_sortino,
    DownsideDeviation: downside.least_downside,
    CDaR: drawdowns.least_cdar,
    MaxDrawdown: drawdowns.least_drawdown,
}
# These improve on their start, and take a seed and a count of descents too.
LOCAL: dict[type, Callable[[Scenarios, np.ndarray, int, int], Found]] = {
    VaR: quantile.better_var,
    ValueAtRisk: quantile.better_var,
    Calmar: lambda scenarios, start, *_: drawdowns.better_calmar(scenarios, start),
}


def method_of(objective: Objective, seed: int = 0, descents: int = 1) -> Method:
    """Only a local method has any use for the seed and the descents."""
    kind = type(objective)
    if kind in EXACT:
        return EXACT[kind]
    return lambda scenarios, start: LOCAL[kind](scenarios, start, seed, descents)


def has_tensor_path(objective: Objective) -> bool:
    """Of the objectives on scenarios, only CVaR has an exact method in tensor operations."""
    return not objective.needs_returns or isinstance(objective, CVaR)


def exact_engine(objective: Objective, job: Job) -> str:
    return job.exact_engine if has_tensor_path(objective) else "numba"


def optimum(fitness: ScenarioFitness, start: Tensor, job: Job) -> Relaxation:
    """Under the convex limits, which the weights `start` [M, n] meet."""
    program = limits_alone(fitness)
    if exact_engine(fitness.objective, job) == "torch":
        points, bounds, status = least_cvar_on_device(fitness, program)
        return Relaxation(_weights(fitness, points[:, None])[:, 0], bounds, status)
    problems = Problems(fitness, program)
    starts = _points(fitness, program, start[:, None])[:, 0]
    method = method_of(fitness.objective)
    found = in_threads(lambda at: method(problems[at], starts[at]), len(problems), fitness)
    points, bounds, status = (
        torch.tensor(np.array(each), device=start.device) for each in zip(*found, strict=True)
    )
    return Relaxation(_weights(fitness, points[:, None])[:, 0], bounds * fitness.unit, status)


def can_gain(fitness: ScenarioFitness, start: Tensor) -> Tensor:
    """Which problems [M] have a portfolio with a positive mean over their scenarios."""
    program = limits_alone(fitness)
    problems = Problems(fitness, program)
    starts = _points(fitness, program, start[:, None])[:, 0]
    found = (shortfall.highest_mean(problems[at], point) for at, point in enumerate(starts))
    return torch.tensor(
        [each.status != Status.NO_EXCESS_RETURN for each in found], device=start.device
    )


def has_finish(fitness: ScenarioFitness) -> bool:
    return fitness.is_linear and type(fitness.objective) in EXACT | LOCAL


def finished(fitness: ScenarioFitness, weights: Tensor, seeds: Tensor, descents: int) -> Tensor:
    """From weights [M, S, n] within the limits. Under holding limits the same assets stay held."""
    batch = fitness.batch
    program = limits_alone(fitness)
    problems = Problems(fitness, program)
    starts = _points(fitness, program, weights)
    count = weights.shape[1]
    own_seeds = seeds.expand(len(batch), -1).tolist()
    bounds = None
    if batch.cardinality is not None:
        ends = batch.cardinality.bounds(weights.mT.sign())
        bounds = [batch.region.segments.cut(each).mT.cpu().numpy() for each in ends]

    def finish(item: int) -> np.ndarray:
        at, seed = divmod(item, count)
        scenarios = problems[at]
        start = starts[at, seed]
        if bounds is not None:
            scenarios = replace(
                scenarios, lower=bounds[0][at, seed].copy(), upper=bounds[1][at, seed].copy()
            )
        most = max(descents, quantile.cheap_descents(scenarios))
        found = method_of(fitness.objective, own_seeds[at][seed], most)(scenarios, start)
        return found.point if found.status == Status.OK else start

    points = np.array(in_threads(finish, len(batch) * count, fitness))
    return _weights(
        fitness, torch.tensor(points, device=weights.device).view(len(batch), count, -1)
    )


def in_threads(
    solve: Callable[[int], Result], count: int, fitness: ScenarioFitness
) -> list[Result]:
    returns = fitness.batch.returns
    assert returns is not None
    if returns[0].numel() < _WORTH_THREADS and not fitness.objective.has_many_peaks:
        return [solve(at) for at in range(count)]
    found = {0: solve(0)}  # the kernels are loaded before any thread asks for them

    def work(start: int, stop: int) -> None:
        found.update({at: solve(at) for at in range(start + 1, stop + 1)})

    run_split(work, count - 1)
    return [found[at] for at in range(count)]


def _points(fitness: ScenarioFitness, program: Program, weights: Tensor) -> np.ndarray:
    """[M, S, J], from weights [M, S, n]."""
    region = fitness.batch.region
    points = region.segments.cut(weights.mT).mT
    if is_scale_free(fitness):
        points = points * BOX_CAP / points.amax(2, keepdim=True)
    elif region.search_box:  # whose last variable is the least weight
        least = weights.where(fitness.batch.sizes[:, None] > 0, 1).amin(2, keepdim=True)
        points = torch.cat([points, least], 2)
    return points.clamp(program.lower[:, None], program.upper[:, None]).cpu().contiguous().numpy()


def _weights(fitness: ScenarioFitness, points: Tensor) -> Tensor:
    segments = fitness.batch.region.segments
    weights = segments.total(points[..., : segments.count].mT).mT
    return weights / weights.sum(2, keepdim=True) if is_scale_free(fitness) else weights
