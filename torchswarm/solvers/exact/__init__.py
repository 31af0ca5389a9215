"""Exact answers to convex mean-covariance problems, with a proof of how exact."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.fitness import Landscape
from torchswarm.runtime.startup import collector_paused
from torchswarm.solvers.exact import certificate, interior
from torchswarm.solvers.exact.program import Answer, Program, build_program, is_scale_free
from torchswarm.solvers.solution import Status


@dataclass(frozen=True)
class Optimum:
    """The optimum under the convex limits, which is the same for every seed."""

    weights: Tensor  # [M, n]
    ceiling: Tensor  # [M], a score that no portfolio within those limits beats
    status: Tensor  # [M]


def solve_program(program: Program, *, fused: bool) -> Answer:
    if not fused:
        return interior.solve(program)
    with collector_paused():
        from torchswarm.solvers.exact import on_cpu  # Numba takes a while to import

    return on_cpu.solve(program)


def optimum(land: Landscape, *, fused: bool) -> Optimum:
    region, program = land.batch.region, build_program(land)
    answer = solve_program(program, fused=fused)
    weights = region.join(answer.point[:, : region.owner.shape[1]])
    least_risk: Tensor | float = 0.0
    if program.ratio:
        least_risk = certificate.least_volatility(land.cov, region.lower, region.upper, weights)
    if is_scale_free(land):
        weights = weights / weights.sum(1, keepdim=True)
        ceiling = certificate.ceiling(program, answer, least_risk * land.lower.sum(1))
        ceiling = ceiling if land.is_ratio else -0.5 / ceiling.square()
    else:
        ceiling = certificate.ceiling(program, answer, least_risk)
    impossible, selection = region.impossible, land.batch.selection
    if selection is not None:
        impossible = impossible | selection.impossible
    return Optimum(weights, ceiling, torch.where(impossible, Status.INFEASIBLE, answer.status))
