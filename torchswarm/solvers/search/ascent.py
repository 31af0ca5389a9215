"""The finish for objectives on scenarios: projected gradient ascent from the swarm's best.

These objectives have kinks, where a line search stalls, so the steps follow a fixed shrinking
schedule and the best point met is kept. No result is worse than the swarm's.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.polytope import BOX_CAP
from torchswarm.runtime import graphs
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.memory import is_out_of_memory, room_on
from torchswarm.runtime.transfers import sent, sent_like
from torchswarm.solvers.search import randomness
from torchswarm.solvers.search.projection import TINY, nearest_in_bounds
from torchswarm.solvers.search.space import SearchSpace

MOMENTUM = 0.7
FEASIBLE = 1e-10
LEAST_ALLOWED = 1e-3  # caps the lengthening of a step that the bounds all but block
SCENARIO_NUMBERS = 2**23  # returns held at a time


@dataclass(frozen=True)
class Stage:
    """Steps whose Euclidean lengths, in weight, shrink geometrically."""

    steps: int
    longest: float
    shortest: float
    starts: int = 2  # the best point, and others scattered around it


ONE_PEAK = (Stage(250, 0.03, 1e-4), Stage(100, 1e-4, 1e-8))
MANY_PEAKS = (*[Stage(80, 0.2, 3e-3, starts=32)] * 3, Stage(150, 1e-2, 1e-5))


class _NoGradient(Exception):
    """A user's objective can't be differentiated."""


def ascend(space: SearchSpace, weights: Tensor, seeds: Tensor) -> Tensor:
    """Improve feasible weights [M, S, n]. Under holding limits the same assets stay held."""
    stages = MANY_PEAKS if space.fitness.objective.has_many_peaks else ONE_PEAK
    problems, count, width = weights.shape
    # Each seed climbs as a problem of its own, so its rounding does not depend on the batch.
    starts = weights.flatten(0, 1)[:, None]
    own_seeds = seeds.expand(problems, -1).reshape(-1, 1)
    numbers = (stages[0].starts + width) * space.fitness.numbers_per_portfolio
    at_once = max(1, room_on(weights.device, SCENARIO_NUMBERS) // numbers)
    owners = torch.arange(len(starts), device=weights.device) // count
    try:
        improved = [
            _ascend(space.take(owners[some]), starts[some], own_seeds[some], stages)
            for some in (slice(at, at + at_once) for at in range(0, len(starts), at_once))
        ]
    except _NoGradient:  # the finish that follows takes differences instead
        return weights
    return torch.cat(improved).view_as(weights)


def _ascend(
    space: SearchSpace, weights: Tensor, seeds: Tensor, stages: tuple[Stage, ...]
) -> Tensor:
    best = weights.mT[..., None]
    keys = sent(randomness.seed_keys(seeds), weights.device)
    lower = space.lower[..., None, None]
    upper = space.upper[..., None, None]
    if space.batch.cardinality is not None:
        lower, upper = space.batch.cardinality.bounds(best.sign())
    for number, stage in enumerate(stages, 1):
        step_keys = randomness.step_keys(keys, keys.new_full((), -number))  # no swarm uses these
        r1, r2 = randomness.draws(step_keys, best.shape[1], stage.starts)
        # The first start is the best point itself, and the last up to two equal weights away.
        spread = sent_like(torch.linspace(0, 2, stage.starts, device=CPU), best)
        reach = spread / space.batch.size.view(-1, 1, 1, 1)
        best = _climb(space, best, (r1 - r2) * randomness.UNIT * reach, lower, upper, stage)
    return best[..., 0].mT


def _climb(
    space: SearchSpace, best: Tensor, offsets: Tensor, lower: Tensor, upper: Tensor, stage: Stage
) -> Tensor:
    """One stage from each of `best + offsets`. Returns the best weights [M, n, 1, 1] met."""
    in_box = space.batch.region.search_box
    scale = BOX_CAP / best.amax(1, keepdim=True) if in_box else 1.0  # from weights to positions

    def bounded(points: Tensor) -> Tensor:
        clamped = points.clamp(lower, upper)
        if in_box:
            return clamped
        return nearest_in_bounds(points, lower, upper, space.batch.region.budget_near(clamped))

    is_users = space.fitness.runs_users_code
    recorded = partial(graphs.recorded, device=best.device, wanted=is_users, kind="finishes")

    @recorded
    def project() -> tuple[Tensor, Tensor]:
        return space.meet_rows(bounded(position), lower, upper), lengths.index_select(0, taken)

    @recorded
    def follow(
        inside: Tensor, length: Tensor, weights: Tensor, score: Tensor, gradient: Tensor
    ) -> tuple[()]:
        top, leading = score.where(space.violation(weights) < FEASIBLE, -torch.inf).max(2, True)
        found = weights.gather(3, leading[:, None].expand_as(best))
        kept = found.where((top > best_score)[:, None], best), top.maximum(best_score)

        # Scale the gradient so that the part of it which the bounds allow has length 1.
        gradient = gradient / gradient.norm(dim=1, keepdim=True).clamp(min=TINY)
        moved = bounded(inside + length * gradient) - inside
        allowed = (moved.norm(dim=1, keepdim=True) / length).clamp(min=LEAST_ALLOWED)
        ahead = MOMENTUM * heading + (1 - MOMENTUM) * gradient / allowed
        following = inside + length * scale * ahead, ahead, taken + 1
        graphs.overwrite((best, best_score, position, heading, taken), (*kept, *following))
        return ()

    def step() -> None:
        inside, length = project()
        follow(inside, length, *_differentiate(space, inside, length))

    shrinking = stage.shortest / stage.longest
    schedule = [stage.longest * shrinking ** (at / stage.steps) for at in range(stage.steps)]
    lengths, taken = sent_like(np.array(schedule), best), best.new_zeros(1, dtype=torch.int64)
    position, heading = (best + offsets) * scale, torch.zeros_like(offsets)
    best, best_score = best.clone(), space.score(best)
    graphs.finish(step, stage.steps, best.device, recordable=not is_users)
    return best


def _differentiate(
    space: SearchSpace, position: Tensor, length: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights at `position`, their scores, and the gradient to follow."""
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        weights = space.meet_caps(position)
        if space.batch.region.search_box:
            weights = position / position.sum(1, keepdim=True)
        try:
            score, smooth = space.fitness.smoothed(weights.flatten(2), length)
            (gradient,) = torch.autograd.grad(smooth.sum(), position)
        except (RuntimeError, TypeError) as error:
            if not space.fitness.objective.is_users or is_out_of_memory(error):
                raise
            raise _NoGradient from error
    return weights.detach(), score.detach().view_as(weights[:, 0]), gradient.nan_to_num(0, 0, 0)
