"""Sums of products that overlapping windows of the same assets carry on from each other.

A window is summed in runs counted from its anchor, the first new calendar quarter in it, about the
mean of the first run. Windows with one anchor share those runs, whether they expand or roll. The
anchor depends on the window's own dates alone, so its covariance has the same bits in any company.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
        quarters = dates.tz_localize(None).to_numpy().astype("datetime64[M]").astype(int) // 3
    else:
        numbered = isinstance(dates, pd.Index) and dates.dtype.kind == "i"
        quarters = (np.asarray(dates) if numbered else np.arange(len(dates))) // _QUARTER
    changes = np.append(np.flatnonzero(np.diff(quarters)) + 1, len(dates) + 1)
    found = changes[changes.searchsorted(firsts, "right")]
    return np.where(found < np.minimum(stops, firsts + RUN), found, firsts)


class Scatter(NamedTuple):
    """The summed `products` [..., K, K] of k columns less their `origin` [..., k].

    A column of ones follows those, so that row k holds their sums and then the count of rows.
    `of_runs` is the part of the products that a window's whole runs make.
    """

    origin: Tensor
    products: Tensor
    of_runs: Tensor | None = None

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean [..., k] and the unbiased covariance [..., k, k]."""
        k = self.origin.shape[-1]
        rows = self.products[..., k, k, None]
        sums = self.products[..., k, :k]
        shift = sums / rows
        scatter = self.products[..., :k, :k] - sums[..., None] * shift[..., None, :]
        scatter.diagonal(0, -2, -1).clamp_(min=0)  # which rounding could miss for a constant
        cov = (scatter + scatter.mT).div_(2 * (rows[..., None] - 1))  # symmetric to the last bit
        return self.origin + shift, cov


class RunningScatter:
    """It keeps the sum over the whole runs of the last window that it was given."""

    def __init__(self) -> None:
        self._rows = 0
        self._head = 0
        self._origin = self._total = self._run = self._of_head = torch.empty(0, device=CPU)

    def of(self, returns: Tensor, head: int, *, shares_head: bool) -> Scatter:
        """The scatter of `returns` [T, k].

        The first `head` rows come before the anchor. Their sum serves the next window too, if
        that starts on the same row and this one `shares_head`, as it does unless it is backfilled.
        """
        rows, columns = returns.shape
        if not 0 < self._rows <= rows - head:
            width = (columns // LANES + 1) * LANES
            self._rows = self._head = 0
            self._origin = (returns if rows - head < RUN else returns[head : head + RUN]).mean(0)
            self._total = returns.new_zeros(width, width)
            self._run = returns.new_zeros(width, RUN)
            self._run[columns] = 1
        elif head + self._rows + RUN <= rows:
            self._total = self._total.clone()  # earlier windows keep theirs
        while (start := head + self._rows) + RUN <= rows:
            self._total.addmm_(*self._factors(returns[start : start + RUN]))
            self._rows += RUN
        total = self._total.addmm(*self._factors(returns[start:]))
        if head and (head != self._head or not shares_head):
            self._head = head if shares_head else 0
            self._of_head = torch.zeros_like(total)
            for run in returns[:head].split(RUN):
                self._of_head.addmm_(*self._factors(run))
        if head:
            total += self._of_head
        return Scatter(self._origin, total, self._total)

    def _factors(self, run: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the scatter of `run` [L, k] about the origin."""
        rows, columns = run.shape
        padded = self._run[:, :rows]
        torch.sub(run, self._origin, out=padded[:columns].T)
        return padded, padded.T
