"""The optimum of a batch's convex part, with the bound that proves it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import positions_of
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.mean_variance import Variance
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.program import (
    Answer,
    Program,
    build_program,
    is_scale_free,
    over_region,
)
from torchswarm.problem.status import Status
from torchswarm.solvers.base import Job, Relaxation
from torchswarm.solvers.convex import certificate
from torchswarm.solvers.convex.simplex import methods
from torchswarm.solvers.convex.solving import solve_program


def relax(fitness: Fitness, job: Job) -> Relaxation:
    if form := fitness.convex_form:
        return _optimum(form, job)
    assert isinstance(fitness, ScenarioFitness)
    safest = _optimum(Variance().fitness(fitness.batch), job)  # a start within the limits
    weights = safest.weights
    status = safest.status
    bound = torch.full_like(weights[:, 0], torch.nan)
    if (feasible := status == Status.OK).any():
        index = positions_of(feasible)
        if fitness.is_exact:
            found = methods.optimum(fitness.take(index), weights[index], job)
            weights[index] = found.weights
            bound[index] = found.dual_bound
            status[index] = found.status
        elif fitness.objective.fallback is not None:
            gains = methods.can_gain(fitness.take(index), weights[index])
            status[index] = torch.where(gains, Status.OK, Status.NO_EXCESS_RETURN)
    return Relaxation(weights, bound, status)


def unrelaxed(batch: Batch) -> Relaxation:
    """What is known without solving: no optimum and no bound."""
    status = torch.where(_impossible(batch), Status.INFEASIBLE, Status.OK)
    unknown = torch.full_like(batch.mean, torch.nan)
    return Relaxation(unknown, unknown[:, 0], status)


def _optimum(fitness: QuadraticFitness, job: Job) -> Relaxation:
    region = fitness.batch.region
    program = build_program(fitness)
    answer = solve_program(program, compiled=job.compiled)
    weights = region.segments.total(answer.point[:, : region.segments.count])
    program, answer = certificate.linearised(program, answer)

    if not program.ratio:
        bound = certificate.dual_bound(program, answer, 0.0)
        bound = bound if fitness.offset is None else bound + fitness.offset
    elif not region.fully_invested:
        bound = _bound_at_any_net(fitness, program, answer, job)
    elif is_scale_free(fitness):  # the point is a position in the search box, not yet weights
        least_risk = least_risk_invested(fitness, weights, job)
        weights = weights / weights.sum(1, keepdim=True)
        bound = certificate.dual_bound(program, answer, least_risk * program.lower.sum(1))
        if not fitness.is_ratio:  # from the best 1 / volatility to the best -variance / 2
            bound = -0.5 / bound.square()
    else:
        bound = certificate.dual_bound(program, answer, least_risk_invested(fitness, weights, job))

    status = torch.where(_impossible(fitness.batch), Status.INFEASIBLE, answer.status)
    return Relaxation(fitness.at_full_size(weights[:, None])[:, 0], bound, status)


def least_risk_invested(fitness: QuadraticFitness, weights: Tensor, job: Job) -> Tensor:
    """A floor [M] on the volatility of weights that sum to 1, given some good `weights` [M, n].

    It takes a solve only where a singular covariance defeats the quick bounds.
    """
    region = fitness.batch.region
    floor = certificate.least_volatility(fitness.P, region.lower, region.upper, weights)
    if len(weak := (floor == 0).nonzero()[:, 0]):
        own = replace(region.take(weak), quadratics=None)
        program = over_region(own, fitness.P[weak], fitness.q[weak])
        floor[weak] = _least_risk_by_solving(program, job)
    return floor


def _least_risk_by_solving(program: Program, job: Job) -> Tensor:
    safest = replace(program, ratio=False, q=torch.zeros_like(program.q))
    answer = solve_program(safest, compiled=job.compiled)
    least_variance = -2 * certificate.dual_bound(safest, answer, 0.0)
    return (least_variance.nan_to_num(0) / 2).relu().sqrt()  # halved: a margin for rounding


def _bound_at_any_net(
    fitness: QuadraticFitness, program: Program, answer: Answer, job: Job
) -> Tensor:
    """For a ratio whose weights need not sum to 1, and so may come as near as they like to cash."""
    per_unit = certificate.volatility_per_unit(fitness.P, fitness.batch.sizes > 0)
    least_risk = _least_risk_by_solving(program, job)
    if fitness.offset is not None:  # a positive mean takes weights large enough to pay the offset
        least_risk = least_risk.maximum(per_unit * -fitness.offset / program.q.norm(dim=1))
    away_from_cash = certificate.dual_bound(program, answer, least_risk)
    return away_from_cash.fmin(certificate.cone_bound(program, answer, per_unit))


def _impossible(batch: Batch) -> Tensor:
    if batch.cardinality is None:
        return batch.region.impossible
    return batch.region.impossible | batch.cardinality.impossible
