"""A market's numbers, and what is measured of them once for all backtests."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import matmul, row_products
from torchswarm.runtime.transfers import sent_like

_FEW_ASSETS = 512  # whose covariance is small, however few the rows


@dataclass(frozen=True, eq=False)
class History:
    """A market without its labels: `returns` [T, N], per-period `rate` [T] and `benchmark` [T].

    NaN marks a period in which an asset or the benchmark has no return.
    """

    returns: np.ndarray
    rate: np.ndarray
    benchmark: np.ndarray | None
    periods_per_year: float
    _volatilities: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, init=False)

    def __getitem__(self, rows: slice | np.ndarray) -> "History":
        benchmark = None if self.benchmark is None else self.benchmark[rows]
        return History(self.returns[rows], self.rate[rows], benchmark, self.periods_per_year)

    def volatility(self, lasts: np.ndarray, rows: int) -> np.ndarray:
        """[W, N] per period, over the returns in so many `rows` up to each of the `lasts` [W]."""
        for last in lasts.tolist():
            if (last, rows) not in self._volatilities:
                recent = np.ascontiguousarray(self.returns[max(last + 1 - rows, 0) : last + 1])
                count = (~np.isnan(recent)).sum(0)
                squares = np.nansum((recent - np.nansum(recent, 0) / count.clip(min=1)) ** 2, 0)
                self._volatilities[last, rows] = np.sqrt(squares / (count - 1).clip(min=1))
        return np.array([self._volatilities[last, rows] for last in lasts.tolist()])

    def scatter(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The realised variances of `weights` [S, N] and of each asset, but for their scale."""
        rows, assets = self.returns.shape
        if assets > max(rows, _FEW_ASSETS):
            centred = sent_like(self._centred, weights)
            return row_products(weights, centred).square().sum(1), centred.square().sum(0)
        products = sent_like(self._products, weights)
        return (row_products(weights, products) * weights).sum(1), products.diagonal()

    @property
    def _centred(self) -> Tensor:
        """With 0 for a missing return."""
        returns = torch.tensor(self.returns, device=CPU).nan_to_num_()
        return returns.sub_(returns.mean(0))

    @cached_property
    def _products(self) -> Tensor:
        centred = self._centred
        return matmul(centred.T, centred)
