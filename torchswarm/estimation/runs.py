"""Any sum over the rows of a long window, carried on from the last window that had its anchor.

The window is cut as `running.py` cuts it. Its whole runs are summed once for all such windows, and
the few rows on either side are read again. Whether it is long depends on its own rows alone.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchswarm.runtime.products import UNSHARED_TERMS as RUN
from torchswarm.runtime.products import matmul

LONG = 14 * RUN  # rows after the anchor. Fewer are read again in about the time that carrying takes

Total = TypeVar("Total")
Totals = dict[Hashable, tuple[int, Any]]  # by key, a count of rows and their total


class Runs(NamedTuple):
    """The whole runs of one window, which are its rows `start:stop`, and the shared `totals`."""

    start: int
    stop: int
    totals: Totals

    @classmethod
    def if_long(cls, rows: int, head: int, totals: Totals) -> Self | None:
        return cls(head, rows - (rows - head) % RUN, totals) if rows - head >= LONG else None

    @property
    def length(self) -> int:
        return self.stop - self.start

    def total(
        self, key: Hashable, of_run: Callable[[slice], Total], add: Callable[[Total, Total], Total]
    ) -> Total:
        """What `of_run` gives for the rows of each run, added up from the first to the last."""
        rows, total = self.totals.get(key, (0, None))
        if not 0 < rows <= self.stop - self.start:
            rows, total = RUN, of_run(slice(self.start, self.start + RUN))
        for start in range(self.start + rows, self.stop, RUN):
            total = add(total, of_run(slice(start, start + RUN)))
        self.totals[key] = self.stop - self.start, total
        return total

    def edges(self, series: Tensor) -> Tensor:
        """The rows of `series` [..., T] that are in no whole run."""
        return torch.cat([series[..., : self.start], series[..., self.stop :]], -1)


class Spread(NamedTuple):
    """The total `weight` of some rows, their `mean` [k], and their `scatter` [k, k] about it."""

    weight: float
    mean: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, series: Tensor, weights: Tensor) -> Self:
        """Of `series` [k, L] with `weights` [L], which may all be zero."""
        weighted = series * weights
        weight = float(weights.numpy().sum())  # which no threads share
        mean = weighted.sum(1) / (weight or 1)
        scaled = torch.sub(series, mean[:, None], out=weighted).mul_(weights.sqrt())
        return cls(weight, mean, matmul(scaled, scaled.T))

    def joined(self, other: "Spread", fade: float = 1.0) -> "Spread":
        """With the `other` rows, after the weights of these `fade` (Chan, Golub and LeVeque, 1979).

        There is no fixed origin, which an outlier could leave far from the rows that still count.
        """
        own = fade * self.weight
        share = other.weight / (own + other.weight or 1)
        apart = other.mean - self.mean
        scatter = torch.outer(apart * (own * share), apart).add_(other.scatter)
        mean = self.mean.lerp(other.mean, share)
        return Spread(own + other.weight, mean, scatter.add_(self.scatter * fade))
