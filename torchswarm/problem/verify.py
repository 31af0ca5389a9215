"""The verifier. It trusts no solver: it checks every limit, scores in float64, states the gap."""

import torch
from torch import Tensor, inf, nan

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import tiles
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.polytope import BOX_RATIO
from torchswarm.problem.portfolios import own_violation
from torchswarm.problem.status import Status
from torchswarm.runtime.products import IN_CACHE
from torchswarm.runtime.transfers import largest

FEASIBLE = 2e-10  # the largest violation of a limit that counts as rounding
PROVEN = 1e-6  # the widest gap of an optimum that counts as proven
AS_GOOD_AS_ZERO = 1e-7  # of a typical score
ROUNDING = 1e-12  # added to each gap, for the float64 arithmetic of the proof itself
_AT_ONCE_ON_GPU = 64 * IN_CACHE


def meets_limits(batch: Batch, weights: Tensor) -> Tensor:
    """Which [M, S] of weights [M, S, n] are within every limit."""
    weights = weights.mT
    within = batch.violation(weights) < FEASIBLE
    if batch.region.search_box:
        smallest = weights.where(batch.sizes[..., None] > 0, inf).amin(1)
        # Two rows of the exact solver keep this limit, and each may be off by rounding.
        within &= smallest > BOX_RATIO * weights.amax(1) - 2 * FEASIBLE
    if batch.cardinality is not None:
        lower, upper = batch.cardinality.bounds(weights.sign())
        within &= ((weights > lower - FEASIBLE) & (weights < upper + FEASIBLE)).all(1)
        within &= batch.cardinality.miscount(weights != 0) == 0
    if batch.pieces is not None:
        within &= batch.pieces.violation(weights) < FEASIBLE
    if batch.own_limits:
        within &= own_violation(batch, weights) < FEASIBLE
    return within


def final_scores(fitness: Fitness, weights: Tensor) -> Tensor:
    """`Fitness.final_score` [M, S] of weights [M, S, n], a cache's worth at a time."""
    at_once = _AT_ONCE_ON_GPU if weights.is_cuda else IN_CACHE
    most = max(1, at_once // fitness.numbers_per_portfolio)
    if weights.shape[0] * weights.shape[1] <= most:
        return fitness.final_score(weights)
    scores = torch.empty_like(weights[..., 0])
    for problems, seeds in tiles(len(scores), scores.shape[1], most):
        scores[problems, seeds] = fitness.take(problems).final_score(weights[problems, seeds])
    return scores


def verify(fitness: Fitness, weights: Tensor, *, optimised: bool) -> tuple[Tensor, Tensor]:
    """The score and the status [M, S] of weights [M, S, n]. A rule's are sound at any score."""
    score = final_scores(fitness, weights)
    is_within = meets_limits(fitness.batch, weights)
    status = torch.zeros_like(score, dtype=torch.int64)  # which is OK
    has_fallback = optimised and fitness.objective.fallback is not None
    least = fitness.objective.break_even if has_fallback else -inf
    can_look = score.is_cpu and fitness.batch.l2 is None  # for which a GPU would have to stop
    if can_look and not largest(~is_within) and -largest(-score) > least:
        return score, status
    if optimised:
        status.masked_fill_(~(score > -inf), Status.FAILED)
    if has_fallback:
        status.masked_fill_(fitness.gains_nothing(weights, score), Status.NO_EXCESS_RETURN)
    # Convex limits that can't be met are proven so beforehand. The others are not.
    unmet = Status.FAILED if fitness.batch.is_convex else Status.NONE_FOUND
    return score, status.masked_fill_(~is_within, unmet)


def proven_gap(
    fitness: Fitness, score: Tensor, dual_bound: Tensor, witness: Tensor | None
) -> Tensor:
    """The most [M, S] that `score` can be short of the optimum, as a share of the optimum.

    The optimum is at most `dual_bound` [M]. The gap is NaN if that is, or if the optimum may be
    zero. Any `witness` [M, n] is a good portfolio, whose score can rule the latter out. Where the
    score and the bound are both as good as zero, the gap is a share of a typical score instead.
    """
    bound = dual_bound[:, None]
    reported = fitness.objective.reported
    size = bound.abs()
    usual = (bound - score).div_(size)  # where both have one sign, and are clear of zero
    is_clear = -largest(-size) > AS_GOOD_AS_ZERO and largest(usual.abs()) < 0.5
    if is_clear and reported(score) is score:
        return usual.relu_().add_(ROUNDING)
    typical = fitness.typical_score[:, None]
    is_zero = score.abs().maximum(bound.abs()) < AS_GOOD_AS_ZERO * typical
    absolute = (bound - score).relu() / typical
    reached = score
    if witness is not None and (score * bound <= 0).any():
        witness = witness[:, None]
        its_score = final_scores(fitness, witness).where(meets_limits(fitness.batch, witness), -inf)
        reached = its_score.maximum(score)
    # The optimum is in [reached, bound], and the relative shortfall is largest at one end.
    bound = bound.maximum(reached)
    sign = fitness.unit.sign()[:, None]  # the gap is in the value as it is reported
    score, reached, bound = (sign * reported(sign * each) for each in (score, reached, bound))
    gap = ((bound - score) / bound.abs()).maximum((reached - score) / reached.abs())
    gap = torch.where((bound == score) | (score == inf), 0, gap.where(reached * bound > 0, nan))
    return absolute.where(is_zero, gap).nan_to_num(nan, nan) + ROUNDING
