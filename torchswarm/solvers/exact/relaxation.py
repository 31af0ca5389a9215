"""The optimum of a batch's convex part, with the bound that proves it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.mean_variance import Variance
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.status import Status
from torchswarm.runtime.startup import collector_paused
from torchswarm.solvers.base import Job, Relaxation
from torchswarm.solvers.exact import certificate, interior
from torchswarm.solvers.exact.program import Answer, Program, build_program, is_scale_free


def relax(fitness: Fitness, job: Job) -> Relaxation:
    if form := fitness.convex_form:
        return _optimum(form, job)
    safest = _optimum(Variance().fitness(fitness.batch), job)
    return replace(safest, dual_bound=torch.full_like(safest.dual_bound, torch.nan))


def solve_program(program: Program, *, compiled: bool) -> Answer:
    """By the active-set method compiled for the CPU, or the interior-point one on any device."""
    if not compiled:
        return interior.solve(program)
    with collector_paused():
        from torchswarm.solvers.exact import on_cpu  # Numba takes a while to import

    return on_cpu.solve(program)


def _optimum(fitness: QuadraticFitness, job: Job) -> Relaxation:
    region = fitness.batch.region
    program = build_program(fitness)
    answer = solve_program(program, compiled=job.compiled)
    weights = region.segments.total(answer.point[:, : region.segments.count])
    least_risk: Tensor | float = 0.0
    if program.ratio:
        least_risk = certificate.least_volatility(fitness.P, region.lower, region.upper, weights)

    if is_scale_free(fitness):  # the point is a position in the search box, not yet weights
        weights = weights / weights.sum(1, keepdim=True)
        bound = certificate.dual_bound(program, answer, least_risk * program.lower.sum(1))
        if not fitness.is_ratio:  # from the best 1 / volatility to the best -variance / 2
            bound = -0.5 / bound.square()
    else:
        bound = certificate.dual_bound(program, answer, least_risk)

    impossible = region.impossible
    if fitness.batch.cardinality is not None:
        impossible = impossible | fitness.batch.cardinality.impossible
    return Relaxation(weights, bound, torch.where(impossible, Status.INFEASIBLE, answer.status))
