"""Sums that the splits of a cross-validation share.

A split has each group of rows whole, trimmed at either end by a purge, or not at all. So there are
few distinct stretches, and each is summed once. Products are taken about the mean of a split's
first stretch, so that no row that it tests on sways even their rounding.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchswarm.data.stretches import Stretches
from torchswarm.estimation.running import Scatter
from torchswarm.runtime.products import LANES, matmul

Total = TypeVar("Total")
Stretch = tuple[int, int]


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The `Runs` of one split.

    Attributes:
        stretches: the first row of each, and the row after its last.
        sums: by key and stretch, shared by the splits that have the same assets and first stretch.
    """

    stretches: list[Stretch]
    sums: dict[Hashable, Any]

    @classmethod
    def in_split(cls, stretches: Stretches, window: int, shared: dict[Stretch, Any]) -> Self:
        """`shared` is kept for all the splits that have the same assets."""
        own = stretches.of(window)
        return cls(own, shared.setdefault(own[0], {}))

    @property
    def length(self) -> int:
        return sum(stop - start for start, stop in self.stretches)

    def total(
        self, key: Hashable, of_run: Callable[[slice], Total], add: Callable[[Total, Total], Total]
    ) -> Total:
        total: Any = None
        for stretch in self.stretches:
            if (own := self.sums.get((key, stretch))) is None:
                own = self.sums[key, stretch] = of_run(slice(*stretch))
            total = own if total is None else add(total, own)
        return total

    def edges(self, series: Tensor) -> Tensor:
        """No row is outside the stretches."""
        return series[..., :0].clone()

    def scatter(self, series: Tensor) -> Scatter:
        """That of the split's rows of `series` [k, T]."""
        if "origin" not in self.sums:
            self.sums["origin"] = series[:, slice(*self.stretches[0])].mean(1)
        origin = self.sums["origin"]

        def products(rows: slice) -> Tensor:
            own = series.numpy()[:, rows]
            padded = np.zeros(((len(own) // LANES + 1) * LANES, own.shape[1]))
            np.subtract(own, origin.numpy()[:, None], out=padded[: len(own)])
            padded[len(own)] = 1
            with_ones = torch.from_numpy(padded)
            return matmul(with_ones, with_ones.T)

        total = self.total("scatter", products, torch.add)
        return Scatter(origin, total, total)
