"""How assets map on to a batch's coordinates, and coordinates on to segments.

Turnover, costs and gross exposure are piecewise linear in a weight. Cutting each coordinate into
segments at its kinks makes them linear, so no solver needs to know about them. Their slopes only
rise from one segment to the next, so filling segments out of order never helps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.problem.batched import Batched
from torchswarm.problem.quadratics import ActiveVariance

BUDGET = 1.0  # what the weights sum to, unless a limit says otherwise
BEYOND_ANY_WEIGHT = 1e6


@dataclass(frozen=True, eq=False)
class Kinks:
    """Points at which a slope changes: each one's `coordinate` [M, K], and the `weight` there."""

    coordinate: Tensor
    weight: Tensor  # infinite for padding


@dataclass(frozen=True)
class Segments(Batched):
    """Each of `width` coordinates as a sum of segments, of which there are J in all."""

    width: int
    owner: Tensor  # [M, J], each segment's coordinate, in ascending order
    left: Tensor  # [M, J], the stretch of its coordinate that a segment covers
    right: Tensor  # [M, J]

    @classmethod
    def between(cls, like: Tensor, kinks: Sequence[Kinks]) -> Self:
        """The segments into which `kinks` cut coordinates shaped like `like` [M, n]."""
        own = torch.arange(like.shape[1], device=like.device).expand_as(like)
        owner = torch.cat([own, *(each.coordinate for each in kinks)], 1)
        starts = (each.weight.clamp(max=BEYOND_ANY_WEIGHT) for each in kinks)
        left = torch.cat([torch.full_like(like, -inf), *starts], 1)
        if kinks:  # sort by owner, and within an owner by weight
            left, order = left.sort(dim=1, stable=True)
            owner, order = owner.gather(1, order).sort(dim=1, stable=True)
            left = left.gather(1, order)
        following = left.roll(-1, 1)
        return cls(like.shape[1], owner.contiguous(), left, following.where(following > -inf, inf))

    @property
    def count(self) -> int:
        return self.owner.shape[1]

    @property
    def is_cut(self) -> bool:
        return self.count != self.width

    def cut(self, weights: Tensor) -> Tensor:
        """Segments [M, J, ...] of weights [M, n, ...]."""
        if not self.is_cut:
            return weights
        shape = (*self.owner.shape, *[1] * (weights.ndim - 2))
        left = self.left.view(shape)
        right = self.right.view(shape)
        whole = weights.gather(1, self.owner.view(shape).expand(-1, -1, *weights.shape[2:]))
        return whole.clamp(left, right) - torch.zeros_like(left).clamp(left, right)

    def total(self, segments: Tensor) -> Tensor:
        """Weights [M, n, ...] of segments [M, J, ...]."""
        if not self.is_cut:
            return segments
        # A product, because scatter_add on CUDA sums in no fixed order.
        flat = self.membership().to(segments.dtype) @ segments.reshape(*segments.shape[:2], -1)
        return flat.reshape(*flat.shape[:2], *segments.shape[2:])

    def membership(self) -> Tensor:
        """[M, n, J], True where a segment belongs to a coordinate."""
        return self.owner[:, None] == torch.arange(self.width, device=self.owner.device)[:, None]


@dataclass(frozen=True)
class Layout:
    """What a limit may read about M problems on N assets, laid out over n coordinates."""

    members: Tensor  # [M, N], each asset's coordinate, or -1
    sizes: Tensor  # [M, n], assets in each coordinate
    mean: Tensor  # [M, n], in excess of `risk_free`
    cov: Tensor  # [M, n, n]
    tracking: ActiveVariance | None
    risk_free: Tensor | float  # [M]
    clusters: Tensor | None  # [M, N]
    holdings: Tensor | None  # [M, N]
    traded_width: int  # at least the number of usable assets, if there are holdings

    def total(self, by_asset: Tensor) -> Tensor:
        """The sum [M, n] of values [M, N] over each coordinate's assets."""
        present = by_asset.to(self.sizes).where(self.members >= 0, 0)
        return torch.zeros_like(self.sizes).scatter_add(1, self.members.clamp(min=0), present)

    def average(self, by_asset: Tensor) -> Tensor:
        """The mean [M, n] of loadings [M, N] over each coordinate's assets."""
        return self.total(by_asset) / self.sizes.clamp(min=1)

    def bounds(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds [M, n] on coordinates that keep each of their assets within its own."""
        return self._tightest(lower, -inf, "amax"), self._tightest(upper, inf, "amin")

    @cached_property
    def zero_kinks(self) -> Kinks:
        """Where each coordinate turns from short to long."""
        zeros = torch.zeros_like(self.sizes)
        return Kinks(torch.arange(zeros.shape[1], device=zeros.device).expand_as(zeros), zeros)

    @cached_property
    def holding_kinks(self) -> Kinks:
        """For each usable asset, the weight of its coordinate at which it is not traded."""
        assert self.holdings is not None
        members = self._of_traded(self.members, padding=-1)
        coordinate = members.clamp(min=0)
        weight = self._of_traded(self.holdings) * self.sizes.gather(1, coordinate)
        return Kinks(coordinate, torch.where(members >= 0, weight, inf))

    def turnover(self, segments: Segments, prices: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Buys plus sells as a slope [M, J] on the segments, and their amount [M] at zero.

        With `prices` [M, N], each asset's trade is weighted by its own.
        """
        assert self.holdings is not None
        kinks = self.holding_kinks
        traded = kinks.coordinate.where(kinks.weight.isfinite(), -1)
        own = segments.owner[..., None] == traded[:, None]
        buying = own & (segments.left[..., None] >= kinks.weight[:, None])
        direction = 2 * buying.to(torch.int8) - own.to(torch.int8)
        selling = self.holdings.abs()
        if prices is None:
            net_buying = direction.sum(2, dtype=torch.int16)
        else:
            net_buying = (direction * self._of_traded(prices)[:, None]).sum(2)
            selling = selling * prices
        slope = net_buying / self.sizes.gather(1, segments.owner).clamp(min=1)
        # Unlike a plain sum, a running one rounds alike however much padding follows.
        return slope, selling.cumsum(1)[:, -1]

    def _of_traded(self, by_asset: Tensor, padding: float = 0) -> Tensor:
        """[M, N] -> [M, traded_width], with the usable assets first."""
        spare = (0, max(0, self.traded_width - self.members.shape[1]))
        order = usable_first(pad(self.members >= 0, spare))[:, : self.traded_width]
        return pad(by_asset, spare, value=padding).gather(1, order)

    def _tightest(self, bound: Tensor, loosest: float, reduce: str) -> Tensor:
        each = torch.full_like(self.sizes, loosest).scatter_reduce(
            1, self.members.clamp(min=0), bound.where(self.members >= 0, loosest), reduce
        )
        return torch.where(self.sizes > 0, each * self.sizes, 0)


def usable_first(usable: Tensor) -> Tensor:
    """Positions [M, K] that put the True entries of `usable` first, in their own order."""
    return (~usable).to(torch.int8).argsort(dim=1, stable=True)
