"""A batch of portfolio problems of unequal size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchswarm.problem.batched import stack_padded, take
from torchswarm.problem.limits.base import Limits

NOISE = -1


@dataclass(frozen=True)
class Problems:
    """M problems over K coordinates, each an asset or an equally weighted cluster of N assets."""

    mean: Tensor  # [M, K], in excess of the risk-free rate
    cov: Tensor  # [M, K, K]
    mask: Tensor  # [M, K], False for padding
    limits: Limits | None = None  # None is the paper's search box
    members: Tensor | None = None  # [M, N], each asset's coordinate or -1; None: one each
    clusters: Tensor | None = None  # [M, N], for cluster budgets and cluster-guided stretching
    returns: Sequence[Tensor] | None = None  # M of [T, K], for objectives on scenarios
    holdings: Tensor | None = None  # [M, N]; all zero is cash, which no turnover limit binds
    cost: Tensor | None = None  # [M], taken off the mean per unit of buys plus sells
    risk_free: Tensor | None = None  # [M], added to the mean to meet return limits
    periods_per_year: Tensor | None = None  # [M], for Sortino and Calmar
    guesses: Tensor | None = None  # [M, G, K], weights at which particles start

    def __len__(self) -> int:
        return len(self.mean)

    def coordinates(self) -> Tensor:
        """The coordinate of each asset [M, N], or -1 where it is left out."""
        if self.members is None:
            own = torch.arange(self.mask.shape[1], device=self.mask.device)
            return torch.where(self.mask, own, -1)
        usable = self.mask.gather(1, self.members.clamp(min=0))
        return torch.where(usable, self.members, -1)

    def take(self, index: Tensor | Sequence[int] | slice) -> Self:
        """The problems at `index`, which may repeat."""
        at = index if isinstance(index, slice) else torch.as_tensor(index).cpu()
        listed = torch.arange(len(self))[at]
        returns = self.returns and [self.returns[place] for place in listed.tolist()]
        return replace(take(self, at if isinstance(at, slice) else listed), returns=returns)

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """One batch from several that share their constraints, padded to the widest."""
        if len(batches) == 1:
            return batches[0]

        def stacked(records: Sequence[object], name: str, fill: float = 0) -> Tensor:
            return stack_padded([getattr(record, name) for record in records], fill)

        first, limits = batches[0], batches[0].limits
        if limits is not None:
            parts = [batch.limits for batch in batches]
            names = ("lower", "upper", "groups", "target")
            limits = Limits(limits.constraints, *(stacked(parts, name) for name in names))
        fills = {"members": -1, "clusters": -2}
        tensors = {
            name: stacked(batches, name, fills.get(name, 0))
            for name, value in vars(first).items()
            if isinstance(value, Tensor)
        }
        returns = first.returns and [part for batch in batches for part in batch.returns or ()]
        return cls(**tensors, limits=limits, returns=returns)
