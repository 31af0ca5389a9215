"""Sums of products that windows with the same first row and assets carry on from each other.

A window is summed in runs counted from its own first row, about the mean of the first run. So its
covariance has the same bits whether it started from an earlier window's sum or from nothing.
"""

import torch
from torch import Tensor

from torchswarm.runtime.products import LANES
from torchswarm.runtime.products import UNSHARED_TERMS as RUN


class RunningScatter:
    """It keeps the sum over the whole runs of the last window that it was given.

    The first `head` rows are each window's own, so they are summed afresh and runs start after.
    """

    def __init__(self, head: int = 0) -> None:
        self._head = head
        self._rows = 0
        self._origin = self._total = self._run = torch.empty(0)

    def covariance(self, returns: Tensor, mean: Tensor) -> Tensor:
        """The unbiased covariance of `returns` [T, k], whose `mean` is [k]."""
        rows, columns = returns.shape
        shared = returns[self._head :]
        if not 0 < self._rows <= len(shared):
            width = columns + -columns % LANES
            self._rows = 0
            self._origin = mean if len(shared) < RUN else shared[:RUN].mean(0)
            self._total = returns.new_zeros(width, width)
            self._run = returns.new_zeros(width, RUN)
        while self._rows + RUN <= len(shared):
            self._total.addmm_(*self._factors(shared[self._rows : self._rows + RUN]))
            self._rows += RUN
        total = self._total.addmm(*self._factors(shared[self._rows :]))
        for first in range(0, self._head, RUN):
            total.addmm_(*self._factors(returns[first : min(first + RUN, self._head)]))
        scatter = total[:columns, :columns]
        shift = mean - self._origin
        scatter.sub_(torch.outer(rows * shift, shift))
        scatter.diagonal().clamp_(min=0)  # which rounding could miss for a constant
        return (scatter + scatter.T).div_(2 * (rows - 1))  # symmetric to the last bit

    def _factors(self, run: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the scatter of `run` [L, k] about the origin."""
        padded = self._run[:, : len(run)]
        torch.sub(run.T, self._origin[:, None], out=padded[: run.shape[1]])
        return padded, padded.T
