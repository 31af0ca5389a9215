"""Local search under discrete rules, for any objective and on any device.

A move takes weight from one asset and gives it to another, or to cash. Most land one of the two
exactly on the edge of a piece, where the best portfolios lie. Each step scores many moves and takes
the best, even if it loses a little: Dueck and Scheuer's threshold accepting.
"""

from functools import partial

import torch
from torch import Tensor, inf

from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.pieces import ON_EDGE, Pieces
from torchswarm.problem.verify import final_scores, meets_limits
from torchswarm.runtime import graphs
from torchswarm.runtime.memory import room_on
from torchswarm.runtime.transfers import sent
from torchswarm.solvers.search import randomness

MOVES = 128  # that a step scores
THRESHOLD = 3e-4  # the share of the score that the first step may lose. It falls to none
_SMALLEST, _LARGEST = 1e-4, 0.05  # of a move that aims at no edge
_TO_CASH = 0.15  # the share of moves that have one leg, where the net exposure may change
_IDLE = 0.2  # an asset that rests on an edge is drawn this much less often than one that does not
_AT_ONCE = 2**21  # numbers in the portfolios of one step
_FIRST_STEP = -(2**20)  # no swarm or ascent draws on these steps


def transferred(fitness: Fitness, weights: Tensor, seeds: Tensor, steps: int) -> Tensor:
    """From weights [M, S, n], for seeds [M or 1, S]. No result is worse than a feasible start."""
    problems, count, _ = weights.shape
    owners = torch.arange(problems * count, device=weights.device) // count
    starts = weights.flatten(0, 1)
    keys = sent(randomness.seed_keys(seeds.expand(problems, -1).reshape(-1, 1)), weights.device)
    at_once = max(1, room_on(weights.device, _AT_ONCE) // (MOVES * fitness.numbers_per_portfolio))
    found = [
        _search(fitness.take(owners[some]), starts[some], keys[some], steps)
        for some in (slice(at, at + at_once) for at in range(0, len(starts), at_once))
    ]
    return torch.cat(found).view_as(weights)


def _search(fitness: Fitness, weights: Tensor, keys: Tensor, steps: int) -> Tensor:
    batch = fitness.batch
    pieces = batch.pieces
    assert pieces is not None
    # A move keeps its two weights in their pieces, so only the limits on sums need a check.
    without_pieces = batch.replaced(pieces=None, cardinality=None)

    def merits(moved: Tensor) -> Tensor:
        is_sound = meets_limits(without_pieces, moved)
        is_sound &= pieces.over_concentration(moved.mT) < ON_EDGE
        if batch.cardinality is not None:
            is_sound &= batch.cardinality.miscount(moved.mT != 0) == 0
        return final_scores(fitness, moved).nan_to_num(-inf, inf, -inf).where(is_sound, -inf)

    weights = pieces.nearest(weights[..., None])[0][..., 0]
    score = merits(weights[:, None])
    weights, best, best_score = weights.clone(), weights.clone(), score.clone()
    taken = keys.new_zeros(())

    is_users = fitness.runs_users_code

    @partial(graphs.recorded, device=weights.device, wanted=is_users, kind="finishes")
    def propose() -> tuple[Tensor]:
        own_keys = randomness.step_keys(keys, _FIRST_STEP - taken)
        draws = torch.cat(randomness.draws(own_keys, 3, MOVES), 1)[:, :, 0].double()
        uniform = (draws + 0.5) * randomness.UNIT
        return (_moved(pieces, weights, uniform, batch.region.fully_invested),)

    def step() -> None:
        (moved,) = propose()
        is_still = (moved == weights[:, None]).all(2)
        top, chosen = merits(moved).masked_fill(is_still, -inf).max(1, keepdim=True)
        leeway = THRESHOLD * (1 - taken.double() / steps) * score.abs().nan_to_num(0, 0)
        is_taken = top > score - leeway
        found = moved.gather(1, chosen[..., None].expand(-1, -1, moved.shape[2]))[:, 0]
        found, top = found.where(is_taken, weights), top.where(is_taken, score)
        kept = found.where(top > best_score, best), best_score.maximum(top)
        graphs.overwrite((weights, score, best, best_score, taken), (found, top, *kept, taken + 1))

    graphs.finish(step, steps, weights.device, recordable=not is_users)
    return best


def _moved(pieces: Pieces, weights: Tensor, draws: Tensor, fully_invested: bool) -> Tensor:
    """[B, X, n]: weights [B, n] after the moves that uniform `draws` [B, 6, X] stand for."""
    of_seller, of_buyer, of_aim, of_edge, of_size, of_legs = draws.unbind(1)
    edges = torch.cat([pieces.low, pieces.high], 2)
    is_edge = pieces.is_open.repeat(1, 1, 2)
    is_idle = (is_edge & ((edges - weights[..., None]).abs() < ON_EDGE)).any(2)
    chance = torch.where(is_idle, _IDLE, 1.0).to(weights)
    seller = _drawn(chance * (weights > pieces.lower + ON_EDGE), of_seller)
    buyer = _drawn(chance * (weights < pieces.upper - ON_EDGE), of_buyer)
    legs = torch.stack([seller, buyer], 2)  # [B, X, 2]
    direction = torch.arange(2, device=weights.device).to(weights) * 2 - 1
    before = weights.gather(1, legs.flatten(1)).view_as(legs)

    # The amount takes one leg to a random edge that lies in its direction, or is just small.
    def of_legs_only(values: Tensor) -> Tensor:
        index = legs.flatten(1)
        index = index if values.ndim == 2 else index[..., None].expand(-1, -1, values.shape[2])
        return values.gather(1, index)

    distances = (of_legs_only(edges) - before.flatten(1)[..., None]).unflatten(1, (-1, 2))
    distances = (distances * direction[:, None]).flatten(2)
    is_ahead = of_legs_only(is_edge).view_as(distances) & (distances > ON_EDGE)
    room = torch.where(direction < 0, before - of_legs_only(pieces.lower).view_as(legs), 0)
    room += torch.where(direction > 0, of_legs_only(pieces.upper).view_as(legs) - before, 0)
    is_ahead &= distances <= room.amin(2, keepdim=True) + ON_EDGE
    to_edge = distances.gather(2, _drawn(is_ahead.to(weights), of_edge[..., None]))[..., 0]
    small = (_SMALLEST * (_LARGEST / _SMALLEST) ** of_size).minimum(room.amin(2))
    if pieces.lot is not None:
        lot = of_legs_only(pieces.lot).view_as(legs).amax(2)
        small = small.maximum(lot)
    amount = to_edge.where((of_aim < 0.5) & is_ahead.any(2), small)

    change = amount[..., None] * direction
    if not fully_invested:
        rests = torch.stack([of_legs < _TO_CASH / 2, of_legs > 1 - _TO_CASH / 2], 2)
        change = change * ~rests
    both = pieces.by_coordinate(of_legs_only)
    after = both.nearest((before + change).flatten(1)[..., None])[0].view_as(before)
    after = after.where((seller != buyer)[..., None], before)
    return weights[:, None].repeat(1, legs.shape[1], 1).scatter_(2, legs, after)


def _drawn(chances: Tensor, uniform: Tensor) -> Tensor:
    """Places along the last dimension of `chances`, one for each `uniform` number."""
    totals = chances.cumsum(-1)
    places = torch.searchsorted(totals, (uniform * totals[..., -1:]).contiguous())
    return places.clamp(max=chances.shape[-1] - 1)
