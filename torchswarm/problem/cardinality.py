"""Holding limits: how many coordinates are held, and how small a position may be."""

from dataclasses import dataclass

import torch
from torch import Tensor, inf

from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.base import held_floor
from torchswarm.problem.polytope import Polytope
from torchswarm.problem.sizes import MAX_ASSETS

RESOLUTION = 2.0**17  # positions are ranked as integers, with the coordinate breaking ties
_SLACK = 1e-12


@dataclass(frozen=True)
class Selection:
    """Each coordinate is out, long in [long_from, upper], or short in [lower, short_to]."""

    min_assets: int
    max_assets: int
    long_from: Tensor  # [M, n]
    short_to: Tensor  # [M, n]
    can_long: Tensor  # [M, n]
    can_short: Tensor  # [M, n]
    forced: Tensor  # [M, n], zero is outside its bounds
    fewest: Tensor  # [M], coordinates that any feasible portfolio holds
    most: Tensor  # [M]

    @property
    def impossible(self) -> Tensor:
        stuck = self.forced & ~(self.can_long | self.can_short)
        return (self.fewest > self.most) | stuck.any(1)


def build_selection(given: Constraints, region: Polytope, sizes: Tensor) -> Selection:
    lower, upper, floor = region.lower, region.upper, held_floor(given) * sizes
    long_from, short_to = lower.maximum(floor), upper.minimum(-floor)
    can_long, can_short = (upper > 0) & (long_from <= upper), (lower < 0) & (short_to >= lower)
    holdable, forced = can_long | can_short, (lower > 0) | (upper < 0)
    min_assets, max_assets = given.min_assets or 1, given.max_assets or MAX_ASSETS

    def to_reach(amounts: Tensor, goal: float) -> Tensor:
        return (amounts.sort(1, descending=True).values.cumsum(1) < goal - _SLACK).sum(1) + 1

    def to_fit(amounts: Tensor, room: float) -> Tensor:
        return (amounts.where(holdable, inf).sort(1).values.cumsum(1) <= room + _SLACK).sum(1)

    fewest = to_reach(upper * can_long, 1).maximum(to_reach(sizes * holdable, min_assets))
    most = to_fit(sizes, max_assets)
    most = torch.where(can_short.any(1), most, most.minimum(to_fit(long_from, 1)))
    return Selection(
        *(min_assets, max_assets, long_from, short_to, can_long, can_short, forced),
        fewest=fewest.maximum(forced.sum(1)),
        most=most,
    )


def choose_sides(selection: Selection, region: Polytope, positions: Tensor) -> Tensor:
    """-1, 0 or 1 for each of positions [M, n, S, P]: the largest are held."""
    can_long, can_short, forced, long_from, short_to = (
        each[..., None, None]
        for each in (
            *(selection.can_long, selection.can_short, selection.forced),
            *(selection.long_from, selection.short_to),
        )
    )
    long = can_long & ((positions >= 0) | ~can_short)
    holdable, size = can_long | can_short, positions.abs()
    wanted = holdable & (forced | (2 * size > torch.where(long, long_from, -short_to)))
    held = wanted.sum(1, keepdim=True).clamp(
        selection.fewest.view(-1, 1, 1, 1), selection.most.view(-1, 1, 1, 1)
    )
    widest = region.upper.maximum(-region.lower).amax(1).view(-1, 1, 1, 1)
    own = torch.arange(positions.shape[1], device=positions.device).view(1, -1, 1, 1)
    keys = ((size / widest + 2 * forced) * RESOLUTION).int() * MAX_ASSETS + own.int()
    keys = keys.where(holdable, -1)
    ranked = keys.topk(min(selection.max_assets, keys.shape[1]), dim=1).values
    chosen = keys >= ranked.gather(1, held - 1)
    return torch.where(long, 1, -1).to(torch.int8) * chosen


def side_bounds(selection: Selection, region: Polytope, sides: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds [M, n, ...] that `sides` leave to each coordinate."""
    shape = (*region.lower.shape, *[1] * (sides.ndim - 2))
    long, held = sides > 0, sides != 0
    lower = torch.where(long, selection.long_from.view(shape), region.lower.view(shape))
    upper = torch.where(long, region.upper.view(shape), selection.short_to.view(shape))
    return lower.where(held, 0), upper.where(held, 0)


def miscount(selection: Selection, sizes: Tensor, held: Tensor) -> Tensor:
    """By how many assets [M, ...] the coordinates `held` [M, n, ...] miss the allowed count."""
    assets = (held * sizes.view(*sizes.shape, *[1] * (held.ndim - 2))).sum(1)
    return (selection.min_assets - assets).maximum(assets - selection.max_assets).clamp(min=0)
