"""The last word on returned weights: their score in float64, their status and their gap."""

import torch
from torch import Tensor, inf, nan

from torchswarm.problem.batched import IN_CACHE, take, tiles
from torchswarm.problem.cardinality import miscount, side_bounds
from torchswarm.problem.fitness import VARIANCE_FLOOR, Landscape
from torchswarm.problem.objectives.base import on_moments
from torchswarm.solvers.exact import Optimum
from torchswarm.solvers.exact.certificate import relative_gap
from torchswarm.solvers.solution import Status

FEASIBLE = 2e-10


def meets_limits(land: Landscape, weights: Tensor) -> Tensor:
    """Which [M, S] of weights [M, S, n] are within every limit."""
    region, selection, weights = land.batch.region, land.batch.selection, weights.mT
    within = region.violation(weights) < FEASIBLE
    if selection is None:
        return within
    lower, upper = side_bounds(selection, region, weights.sign())
    sized = ((weights > lower - FEASIBLE) & (weights < upper + FEASIBLE)).all(1)
    return within & sized & (miscount(selection, land.batch.sizes, weights != 0) == 0)


def scores(land: Landscape, weights: Tensor) -> Tensor:
    """Scores [M, S] of weights [M, S, n]. A ratio whose variance is only rounding is NaN."""
    each = weights.shape[2] ** 2 if on_moments(land.objective) else land.numbers_per_portfolio
    found, most = torch.empty_like(weights[..., 0]), IN_CACHE * (64 if weights.is_cuda else 1)
    for problems, seeds in tiles(len(found), found.shape[1], max(1, most // each)):
        found[problems, seeds] = _scores(take(land, problems), weights[problems, seeds])
    return found


def judge(land: Landscape, weights: Tensor, optimum: Optimum) -> tuple[Tensor, Tensor, Tensor]:
    """The score, status and gap [M, S] of weights [M, S, n]."""
    score = scores(land, weights)
    status = torch.where(score > -inf, Status.OK, Status.FAILED)
    if land.is_ratio:
        status = torch.where(score <= 0, Status.NO_EXCESS_RETURN, status)
    unmet = Status.FAILED if land.batch.selection is None else Status.INFEASIBLE
    status = torch.where(meets_limits(land, weights), status, unmet)
    if not on_moments(land.objective):
        return score, status, torch.full_like(score, nan)
    reached, relaxed, ceiling = score, optimum.weights[:, None], optimum.ceiling[:, None]
    if (score * ceiling <= 0).any():  # only the optimum's own score can then keep it from zero
        reached = scores(land, relaxed).where(meets_limits(land, relaxed), -inf)
    gap = relative_gap(score, reached, ceiling)
    return score, status, gap.where(status == Status.OK, nan)


def _scores(land: Landscape, weights: Tensor) -> Tensor:
    if not on_moments(land.objective):
        score = land.score(weights.mT[..., None])[..., 0]
        return score.where(score < torch.finfo(score.dtype).max, inf)
    # Sums along rows round alike in any batch. Matrix products do not.
    weights = weights.contiguous()
    variance = ((land.cov[:, None] * weights[:, :, None]).sum(3) * weights).sum(2)
    mean = (land.mean[:, None] * weights).sum(2)
    if land.cost is not None:
        segments = land.batch.region.cut(weights.mT).mT.contiguous()
        mean = mean - (land.cost[:, None] * segments).sum(2)
    score = land.combine(mean, variance)
    return score.where(variance > VARIANCE_FLOOR, nan) if land.is_ratio else score
