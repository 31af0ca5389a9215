"""Sums that the splits of a cross-validation share.

No purge reaches the core of a group, so its sums serve every split that learns from that group.
Only the few rows between the cores are read again. Products are taken about the mean of a split's
first core, so that no row that it tests on sways even their rounding.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchswarm.data.stretches import Stretches
from torchswarm.estimation.running import Scatter
from torchswarm.runtime.products import LANES, matmul

Total = TypeVar("Total")


@dataclass(frozen=True, eq=False)
class Cores:
    """Stands in for the `Runs` and the `RunningScatter` of one split.

    Attributes:
        places: by group, where its core lies among the split's rows.
        others: the rows that are in no core.
        sums: by key and group, shared by the splits that have the same assets and first core.
    """

    places: dict[int, slice]
    others: np.ndarray
    sums: dict[Hashable, Any]

    @classmethod
    def if_any(cls, stretches: Stretches, window: int, shared: dict[int, Any]) -> Self | None:
        """`shared` is kept for all the splits that have the same assets."""
        ends = (
            each.tolist()
            for each in (stretches.starts[window], stretches.stops[window], *stretches[2:])
        )
        places = {}
        others: list[int] = []
        done = 0
        for group, (start, stop, first, last) in enumerate(zip(*ends, strict=True)):
            shift, length = done - start, stop - start
            if length and first < last:
                places[group] = slice(first + shift, last + shift)
                others += [*range(done, first + shift), *range(last + shift, done + length)]
            else:
                others += range(done, done + length)
            done += length
        if not places:
            return None
        return cls(places, np.array(others, int), shared.setdefault(min(places), {}))

    @property
    def length(self) -> int:
        return sum(place.stop - place.start for place in self.places.values())

    def total(
        self, key: Hashable, of_run: Callable[[slice], Total], add: Callable[[Total, Total], Total]
    ) -> Total:
        for group, place in self.places.items():
            if (key, group) not in self.sums:
                self.sums[key, group] = of_run(place)
        return reduce(add, (self.sums[key, group] for group in self.places))

    def edges(self, series: Tensor) -> Tensor:
        return torch.from_numpy(series.numpy().take(self.others, -1))

    def of(self, returns: Tensor, head: int, *, shares_head: bool) -> Scatter:
        series = returns.T
        if "origin" not in self.sums:
            self.sums["origin"] = series[:, self.places[min(self.places)]].mean(1)
        origin = self.sums["origin"]

        def products(rows: Tensor) -> Tensor:
            padded = np.zeros(((len(rows) // LANES + 1) * LANES, rows.shape[1]))
            np.subtract(rows.numpy(), origin.numpy()[:, None], out=padded[: len(rows)])
            padded[len(rows)] = 1
            with_ones = torch.from_numpy(padded)
            return matmul(with_ones, with_ones.T)

        inside = self.total("scatter", lambda rows: products(series[:, rows]), torch.add)
        return Scatter(origin, inside + products(self.edges(series)), inside)
