"""The finish for objectives on scenarios: projected gradient ascent from the swarm's best.

These objectives have kinks, where a line search stalls, so the steps follow a fixed shrinking
schedule and the best point met is kept. No result is worse than the swarm's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.batched import take
from torchswarm.problem.cardinality import side_bounds
from torchswarm.problem.fitness import Landscape
from torchswarm.solvers.swarm import randomness
from torchswarm.solvers.swarm.projection import TINY, nearest_in_bounds
from torchswarm.solvers.swarm.settings import SEARCH_BOX

MOMENTUM = 0.7
SCENARIO_NUMBERS = 2**23  # returns held at a time


@dataclass(frozen=True)
class Climb:
    steps: int
    longest: float  # Euclidean lengths, in weight
    shortest: float
    starts: int = 2  # the best point, and others scattered around it


PLAIN = (Climb(250, 0.03, 1e-4), Climb(100, 1e-4, 1e-8))
# A quantile has a peak for each choice of the days beyond it, so it takes many starts.
QUANTILE = (*[Climb(80, 0.1, 1e-3, starts=32)] * 3, Climb(100, 1e-3, 1e-6))


def ascend(land: Landscape, weights: Tensor, seeds: Tensor) -> Tensor:
    """Improve feasible weights [M, S, n]. Under holding limits the same assets stay held."""
    climbs = QUANTILE if land.objective == "var" else PLAIN
    # Each seed climbs as a problem of its own, so its rounding does not depend on the batch.
    each = (climbs[0].starts + weights.shape[2]) * land.numbers_per_portfolio
    flat, own_seeds = weights.flatten(0, 1)[:, None], seeds.expand(len(weights), -1).reshape(-1, 1)
    improved = [
        _ascend(take(land, some // weights.shape[1]), flat[some], own_seeds[some], climbs)
        for some in torch.arange(len(flat)).split(max(1, SCENARIO_NUMBERS // each))
    ]
    return torch.cat(improved).view_as(weights)


def _ascend(land: Landscape, weights: Tensor, seeds: Tensor, climbs: tuple[Climb, ...]) -> Tensor:
    best, keys = weights.mT[..., None], randomness.seed_keys(seeds).to(weights.device)
    lower, upper = land.lower[..., None, None], land.upper[..., None, None]
    if land.batch.selection is not None:
        lower, upper = side_bounds(land.batch.selection, land.batch.region, best.sign())
    for number, climb in enumerate(climbs, 1):
        step_keys = randomness.step_keys(keys, keys.new_tensor(-number))  # no swarm uses these
        r1, r2 = randomness.draws(step_keys, best.shape[1], climb.starts)
        reach = torch.linspace(0, 2, climb.starts).to(best) / land.batch.size.view(-1, 1, 1, 1)
        best = _climb(land, best, (r1 - r2) * randomness.UNIT * reach, lower, upper, climb)
    return best[..., 0].mT


def _climb(
    land: Landscape, best: Tensor, offsets: Tensor, lower: Tensor, upper: Tensor, climb: Climb
) -> Tensor:
    boxed = land.batch.region.search_box
    scale = SEARCH_BOX[1] / best.amax(1, keepdim=True) if boxed else 1.0

    def bounded(points: Tensor) -> Tensor:
        return points.clamp(lower, upper) if boxed else nearest_in_bounds(points, lower, upper)

    here, heading = (best + offsets) * scale, torch.zeros_like(offsets)
    best_score = land.score(best)
    for step in range(climb.steps):
        length = climb.longest * (climb.shortest / climb.longest) ** (step / climb.steps)
        here = land.meet_rows(bounded(here), lower, upper)
        measured = _measure(land, here, length)
        if measured is None:
            break
        held, score, slope = measured
        top, leading = score.where(land.breach(held) < 1e-10, -torch.inf).max(2, True)
        found = held.gather(3, leading[:, None].expand_as(best))
        best, best_score = found.where((top > best_score)[:, None], best), top.maximum(best_score)

        # Scale the slope so that the part of it which the bounds allow has length 1.
        slope = slope / slope.norm(dim=1, keepdim=True).clamp(min=TINY)
        allowed = (bounded(here + length * slope) - here).norm(dim=1, keepdim=True) / length
        heading = MOMENTUM * heading + (1 - MOMENTUM) * slope / allowed.clamp(min=1e-3)
        here = here + length * scale * heading
    return best


def _measure(land: Landscape, here: Tensor, length: float) -> tuple[Tensor, Tensor, Tensor] | None:
    """Weights, scores and slopes, or None for a user's function that has no gradient."""
    with torch.enable_grad():
        here = here.detach().requires_grad_()
        held = here / here.sum(1, keepdim=True) if land.batch.region.search_box else here
        try:
            score, smooth = _scores(land, held, length)
            (slope,) = torch.autograd.grad(smooth.sum(), here)
        except RuntimeError:
            if isinstance(land.objective, str):
                raise
            return None
    return held.detach(), score.detach(), slope.nan_to_num(0, 0, 0)


def _scores(land: Landscape, weights: Tensor, length: float) -> tuple[Tensor, Tensor]:
    """The score, and a function whose gradient to follow for a step of `length`."""
    if land.objective != "var":
        score = land.score(weights)
        return score, score
    # The quantile's own gradient sees one day. Follow all that this step could bring to it.
    returns = land.net_returns(weights.flatten(2))
    days = returns.detach()
    score = land.measure(days)
    width = 3 * length * days.std(2, keepdim=True)
    near = (1 - ((days - score[..., None]) / width).square()).relu()
    return score.view_as(weights[:, 0]), returns * near
