"""Sums of products that overlapping windows of the same assets carry on from each other.

A window is summed in runs counted from its anchor, the first new calendar quarter in it, about the
mean of the first run. Windows with one anchor share those runs, whether they expand or roll. The
anchor depends on the window's own dates alone, so its covariance has the same bits in any company.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import LANES
from torchswarm.runtime.products import UNSHARED_TERMS as RUN

_QUARTER = 64  # rows, where they have no dates


def anchors(dates: Sequence[Any], firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """For each window, the row after `firsts` [W] at which a quarter starts, if one is near."""
    if isinstance(dates, pd.DatetimeIndex):
        quarters = np.asarray(4 * dates.year + dates.quarter)
    else:
        numbered = isinstance(dates, pd.Index) and dates.dtype.kind == "i"
        quarters = (np.asarray(dates) if numbered else np.arange(len(dates))) // _QUARTER
    changes = np.append(np.flatnonzero(np.diff(quarters)) + 1, len(dates) + 1)
    found = changes[changes.searchsorted(firsts, "right")]
    return np.where(found < np.minimum(stops, firsts + RUN), found, firsts)


class RunningScatter:
    """It keeps the sum over the whole runs of the last window that it was given."""

    def __init__(self) -> None:
        self._rows = 0
        self._head = 0
        self._origin = self._total = self._run = self._of_head = torch.empty(0, device=CPU)

    def covariance(self, returns: Tensor, mean: Tensor, head: int, *, shares_head: bool) -> Tensor:
        """The unbiased covariance of `returns` [T, k], whose `mean` is [k].

        The first `head` rows come before the anchor. Their sum serves the next window too, if
        that starts on the same row and this one `shares_head`, as it does unless it is backfilled.
        """
        rows, columns = returns.shape
        shared = returns[head:]
        if not 0 < self._rows <= len(shared):
            width = columns + -columns % LANES
            self._rows = self._head = 0
            self._origin = mean if len(shared) < RUN else shared[:RUN].mean(0)
            self._total = returns.new_zeros(width, width)
            self._run = returns.new_zeros(width, RUN)
        while self._rows + RUN <= len(shared):
            self._total.addmm_(*self._factors(shared[self._rows : self._rows + RUN]))
            self._rows += RUN
        total = self._total.addmm(*self._factors(shared[self._rows :]))
        if head and (head != self._head or not shares_head):
            self._head = head if shares_head else 0
            self._of_head = torch.zeros_like(total)
            for run in returns[:head].split(RUN):
                self._of_head.addmm_(*self._factors(run))
        if head:
            total += self._of_head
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
