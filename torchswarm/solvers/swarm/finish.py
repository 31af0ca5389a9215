"""From a swarm's float32 best to float64 weights that meet every limit, polished if asked."""

from dataclasses import replace

import torch
from torch import Tensor

from torchswarm.problem.batched import take
from torchswarm.problem.cardinality import side_bounds
from torchswarm.problem.fitness import Landscape
from torchswarm.problem.objectives.base import on_moments
from torchswarm.problem.verify import meets_limits
from torchswarm.solvers import exact
from torchswarm.solvers.exact import interior
from torchswarm.solvers.exact.program import build_program, over_region
from torchswarm.solvers.solution import Status
from torchswarm.solvers.swarm import projection
from torchswarm.solvers.swarm.ascent import ascend

RESTARTS = 12  # of the search over holdings, in a row without gain
DUST = 1e-7  # what float32 leaves on a weight that is at its floor


def with_anchor(land: Landscape) -> Landscape:
    """Add what the projection needs to keep every particle within limits beyond bounds."""
    region = land.batch.region
    if region.rows.shape[1] == 1 or land.batch.selection is not None:
        return land
    program = over_region(region, land.cov, land.mean)
    movable, equalities = program.upper > program.lower, region.caps - region.floors < 1e-12
    corrector = projection.equality_corrector(region, movable, equalities)
    return replace(land, anchor=interior.centre(program), corrector=corrector)


def polished(
    land: Landscape, flown: Tensor, optimum: exact.Optimum, seeds: Tensor, fused: bool
) -> Tensor:
    """The best weights [M, S, n] that can be reached from the swarms' own; [M, 1, n] if alike."""
    selection = land.batch.selection
    if not on_moments(land.objective):
        return ascend(land, settled(land, flown, seeds, fused), seeds)
    relaxed = optimum.weights[:, None]
    finished = meets_limits(land, relaxed)[:, 0] & (optimum.status == Status.OK)
    if finished.all():
        return relaxed
    weights, unfinished = relaxed.expand_as(flown).clone(), (~finished).nonzero()[:, 0]
    land, flown = take(land, unfinished), flown[unfinished]
    seeds = seeds if len(seeds) == 1 else seeds[unfinished.cpu()]
    if selection is None or land.batch.selection is None:
        weights[unfinished] = settled(land, flown, seeds, fused)
    else:
        from torchswarm.solvers.exact.on_cpu import search_holdings

        weights[unfinished] = search_holdings(
            build_program(land), land.cov, land.batch, land.batch.selection, flown, seeds, RESTARTS
        )
    return weights


def settled(land: Landscape, flown: Tensor, seeds: Tensor, fused: bool) -> Tensor:
    """The swarms' own weights [M, S, n], cleared of single precision's rounding."""
    region, selection, weights = land.batch.region, land.batch.selection, flown.mT
    lower, upper = land.lower[..., None], land.upper[..., None]
    if region.search_box:
        weights = (weights * upper.amax(1, keepdim=True) / weights.amax(1, keepdim=True)).clamp(
            lower, upper
        )
        return (weights / weights.sum(1, keepdim=True)).mT
    if selection is not None:
        lower, upper = side_bounds(selection, region, weights.sign())
    if region.rows.shape[1] == 1:
        weights = lower.where(weights < lower + DUST, weights.minimum(upper))
        weights = projection.fill(weights, lower, upper).minimum(upper)
        weights = lower.where(weights < lower + 1e-15, weights)
    weights = weights.mT.clone()
    problem, seed = (~meets_limits(land, weights)).nonzero().unbind(1)
    for some in torch.arange(len(problem)).split(max(1, 2**22 // region.owner.shape[1] ** 2)):
        at = problem[some], seed[some]
        if len(some):
            own_seeds = seeds.expand(len(weights), -1)[at[0].cpu(), at[1].cpu(), None]
            weights[at] = _nearest(take(land, at[0]), weights[at], own_seeds, fused)
    return weights


def _nearest(land: Landscape, weights: Tensor, seeds: Tensor, fused: bool) -> Tensor:
    """The feasible weights [M, n] nearest to `weights`, with the same holdings if they allow it."""
    batch = land.batch
    identity = torch.eye(weights.shape[1]).to(weights).expand_as(land.cov)
    program = over_region(batch.region, identity, weights.nan_to_num(0))
    if batch.selection is None:
        return batch.region.join(exact.solve_program(program, fused=fused).point)
    from torchswarm.solvers.exact.on_cpu import search_holdings

    found = search_holdings(program, identity, batch, batch.selection, weights[:, None], seeds, 0)
    return found[:, 0]
