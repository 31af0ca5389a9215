"""One split of a cross-validation, as the window that a model is fitted to."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchswarm.checks import store
from torchswarm.estimation.base import Window
from torchswarm.estimation.groups import GroupSums
from torchswarm.estimation.running import Scatter


@dataclass(frozen=True, eq=False, kw_only=True)
class Split(Window):
    """A window with gaps. Its `series` span the market, of which it reads its own stretches alone.

    Those are only copied out as `returns` for a model that can't work from their `sums`, which
    stand in for a plain window's `runs` and its `running` scatter.
    """

    sums: GroupSums
    runs: GroupSums | None = field(init=False)

    def __post_init__(self) -> None:
        store(self, runs=self.sums if self.frequencies is None else None)

    @cached_property
    def returns(self) -> Tensor:
        return torch.cat([self.series[:, start:stop] for start, stop in self.sums.stretches], 1).T

    @property
    def height(self) -> int:
        return self.sums.length

    @property
    def rows_of_series(self) -> slice:
        return slice(None)

    @cached_property
    def scatter(self) -> Scatter:
        return self.sums.scatter(self.series)
