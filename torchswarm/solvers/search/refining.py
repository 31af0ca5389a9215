"""The last stages of a finish, for a user's own code and for discrete rules.

Each start becomes a problem of its own, so only so many are taken at a time.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchswarm.problem.batched import tiles
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.reductions.envelopes import relaxed
from torchswarm.runtime.memory import room_on
from torchswarm.runtime.transfers import sent
from torchswarm.solvers.base import Job
from torchswarm.solvers.integer.incumbent import merits
from torchswarm.solvers.integer.transfers import transferred
from torchswarm.solvers.nearest import nearest
from torchswarm.solvers.relaxation import relax
from torchswarm.solvers.search import randomness, sqp
from torchswarm.solvers.search.space import SearchSpace

RANDOM_STARTS = 3
TRANSFERS = 150  # steps of the search under discrete rules
_SPARSE = 6  # the power of uniform numbers that makes a random start
_STEP_OF_STARTS = -(2**19)  # on which no swarm or ascent draws
_AT_ONCE = 2**23  # numbers in the copies of the problems


def from_several_places(
    space: SearchSpace, starts: list[Tensor], seeds: Tensor, job: Job
) -> Tensor:
    """As `refined`, and from random portfolios too, since swarms tend to gather in one basin."""

    def of_tile(problems: slice, columns: slice) -> Tensor:
        own = space.take(problems)
        elsewhere = _random_starts(own, seeds.expand(len(space.lower), -1)[problems, columns])
        return refined(own.fitness, [each[problems, columns] for each in starts] + elsewhere, job)

    return _by_tile(of_tile, space.fitness, starts[0], len(starts) + RANDOM_STARTS)


def refined(fitness: Fitness, starts: list[Tensor], job: Job) -> Tensor:
    """The best [M, S, n] that `sqp` finds from any of the `starts`, each in its own pieces."""

    def of_tile(problems: slice, columns: slice) -> Tensor:
        own = fitness.take(problems)
        stacked = torch.stack([start[problems, columns] for start in starts], 2)
        each, flat = own.for_each(stacked.shape[1] * len(starts)), stacked.flatten(0, 2)
        batch = each.batch
        if batch.cardinality is not None or batch.pieces is not None:
            each = fitness.objective.fitness(relaxed(batch, batch.all_pieces().holding(flat)))
        if each.is_exact and not (batch.own_limits or job.compiled):  # one solve in place of many
            found = relax(each, job).point.view_as(stacked)
        else:
            found = sqp.refined(each, flat, compiled=job.compiled).view_as(stacked)
        return best_of(own, torch.cat([stacked[:, :, :1], found], 2))

    return _by_tile(of_tile, fitness, starts[0], len(starts))


def under_rules(
    fitness: Fitness, weights: Tensor, seeds: Tensor, job: Job, *, polish: bool
) -> Tensor:
    """The nearest to weights [M, S, n] that keep the discrete rules, and from there a search."""

    def nearest_in_tile(problems: slice, columns: slice) -> Tensor:
        own = weights[problems, columns]
        each, flat = fitness.take(problems).for_each(own.shape[1]), own.flatten(0, 1)
        return nearest(each.batch, flat, flat, seeds[:1, :1], job)[0].view_as(own)

    batch, starts = fitness.batch, [_by_tile(nearest_in_tile, fitness, weights, 1)]
    if not polish:
        return starts[0]
    if batch.own_limits:  # which the nearest weights know nothing of
        starts = [refined(fitness, starts, job)]
    if batch.holdings is not None:
        starts.append(batch.by_coordinate(batch.holdings)[:, None].expand_as(weights))
    found = [transferred(fitness, start, seeds, TRANSFERS) for start in starts]
    return refined(fitness, [best_of(fitness, torch.stack(found, 2))], job)


def other_holdings(fitness: Fitness, weights: Tensor, seeds: Tensor, job: Job) -> Tensor:
    """Under holding limits, the same search from weights [M, S, n]. It runs on any device."""
    in_pieces = fitness.replaced(batch=fitness.batch.replaced(pieces=fitness.batch.all_pieces()))
    found = transferred(in_pieces, weights, seeds, TRANSFERS)
    return refined(fitness, [found], job) if fitness.is_exact else found


def best_of(fitness: Fitness, weights: Tensor) -> Tensor:
    """The best [M, S, n] of weights [M, S, X, n]. The first wins a tie."""
    places = merits(fitness, weights.flatten(1, 2)).view(weights.shape[:3]).argmax(2)
    return weights.take_along_dim(places[..., None, None], 2)[:, :, 0]


def _random_starts(space: SearchSpace, seeds: Tensor) -> list[Tensor]:
    """Each [M, S, n], with a few large positions."""
    keys = sent(randomness.seed_keys(seeds), space.lower.device)
    keys = randomness.step_keys(keys, keys.new_full((), _STEP_OF_STARTS))
    draws = randomness.draws(keys, space.batch.width, RANDOM_STARTS)
    of_size, of_side = (each.double() * randomness.UNIT for each in draws)
    lower, upper = space.lower[..., None, None], space.upper[..., None, None]
    near_zero = torch.zeros_like(lower).clamp(lower, upper)
    end = lower.where((of_side < 0.5) & (lower < 0), upper)
    placed = space.place(near_zero + (end - near_zero) * of_size**_SPARSE)
    return [each.mT for each in placed.weights.unbind(3)]


def _by_tile(
    work: Callable[[slice, slice], Tensor], fitness: Fitness, like: Tensor, starts: int
) -> Tensor:
    """Weights `like` [M, S, n], from `work` on some problems and seeds at a time."""
    width = like.shape[2]
    most = max(
        1,
        room_on(like.device, _AT_ONCE)
        // (starts * width * (width + fitness.numbers_per_portfolio)),
    )
    found = torch.empty_like(like, memory_format=torch.contiguous_format)
    for tile in tiles(len(like), like.shape[1], most):
        found[tile] = work(*tile)
    return found
