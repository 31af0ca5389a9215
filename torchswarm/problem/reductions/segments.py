"""Cutting coordinates into segments, at the kinks of turnover, costs and gross exposure.

Those are piecewise linear in a weight, and so linear in its segments. No solver then needs to know
about them. Their slopes only rise from one segment to the next, so filling segments out of order
never helps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, inf

from torchswarm.problem.batched import Batched

BEYOND_ANY_WEIGHT = 1e6


@dataclass(frozen=True, eq=False)
class Kinks:
    """Points at which a slope changes: each one's `coordinate` [M, K], and the `weight` there."""

    coordinate: Tensor | None  # None if each coordinate has one, in their own order
    weight: Tensor  # infinite for padding


@dataclass(frozen=True)
class Segments(Batched):
    """Each of `width` coordinates as a sum of segments, of which there are J in all."""

    width: int
    owner: Tensor  # [M, J], each segment's coordinate, in ascending order
    left: Tensor  # [M, J], the stretch of its coordinate that a segment covers
    right: Tensor  # [M, J]
    is_even: bool = True  # whether every coordinate has the same number of them

    @classmethod
    def between(cls, like: Tensor, kinks: Sequence[Kinks]) -> Self:
        """The segments into which `kinks` cut coordinates shaped like `like` [M, n]."""
        problems, width = like.shape
        own = torch.arange(width, device=like.device)
        first = torch.full_like(like, -inf)
        is_even = all(each.coordinate is None for each in kinks)
        if len(kinks) < 3 and is_even:  # which needs no sorting
            inner = [each.weight for each in kinks]
            if len(inner) == 2:
                inner = [torch.minimum(*inner), torch.maximum(*inner)]
            edges = [first, *inner, -first]
            left, right = (torch.stack(each, 2).flatten(1) for each in (edges[:-1], edges[1:]))
            owner = own[:, None].expand(problems, width, 1 + len(kinks)).contiguous()
            return cls(width, owner.flatten(1), left, right)
        own = own.expand_as(like)
        owner = torch.cat(
            [own, *(own if each.coordinate is None else each.coordinate for each in kinks)], 1
        )
        left = torch.cat([first, *(each.weight.clamp(max=BEYOND_ANY_WEIGHT) for each in kinks)], 1)
        left, order = left.sort(dim=1, stable=True)  # by owner, and within an owner by weight
        owner, order = owner.gather(1, order).sort(dim=1, stable=True)
        left = left.gather(1, order)
        following = left.roll(-1, 1)
        right = following.where(following > -inf, inf)
        return cls(width, owner.contiguous(), left, right, is_even)

    @property
    def count(self) -> int:
        return self.owner.shape[1]

    @property
    def is_cut(self) -> bool:
        return self.count != self.width

    def spread(self, values: Tensor) -> Tensor:
        """Values [M, n] by coordinate as [M, J], with each segment taking its own coordinate's."""
        return values.gather(1, self.owner) if self.is_cut else values

    def cut(self, weights: Tensor) -> Tensor:
        """Segments [M, J, ...] of weights [M, n, ...]."""
        if not self.is_cut:
            return weights
        shape = (*self.owner.shape, *[1] * (weights.ndim - 2))
        by_segment = self.owner, self.left, self.right, self._at_zero
        owner, left, right, at_zero = (
            by_segment if weights.ndim == 2 else (each.view(shape) for each in by_segment)
        )
        whole = weights.gather(
            1, owner if weights.ndim == 2 else owner.expand(-1, -1, *weights.shape[2:])
        )
        return whole.clamp(left, right) - at_zero

    @cached_property
    def _at_zero(self) -> Tensor:
        return self.left.relu().minimum(self.right)

    def total(self, segments: Tensor) -> Tensor:
        """Weights [M, n, ...] of segments [M, J, ...]."""
        if not self.is_cut:
            return segments
        if segments.is_cpu and segments.ndim == 2:
            return segments.new_zeros(segments.shape[0], self.width).scatter_add_(
                1, self.owner, segments
            )
        if segments.is_cpu:
            owner = self.owner.view(*self.owner.shape, *[1] * (segments.ndim - 2))
            weights = segments.new_zeros(len(segments), self.width, *segments.shape[2:])
            return weights.scatter_add_(1, owner.expand_as(segments), segments)
        if self.is_even:
            return segments.unflatten(1, (self.width, -1)).sum(2)
        # A product, because scatter_add on CUDA sums in no fixed order.
        flat = self.membership().to(segments.dtype) @ segments.reshape(*segments.shape[:2], -1)
        return flat.reshape(*flat.shape[:2], *segments.shape[2:])

    def membership(self) -> Tensor:
        """[M, n, J], True where a segment belongs to a coordinate."""
        return self.owner[:, None] == torch.arange(self.width, device=self.owner.device)[:, None]
