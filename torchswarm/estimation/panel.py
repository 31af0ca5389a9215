"""The windows of one history, handed to a model one at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import Decisions
from torchswarm.data.stretches import Stretches
from torchswarm.estimation.base import Context, Pooled, Window
from torchswarm.estimation.groups import GroupSums
from torchswarm.estimation.running import RunningScatter, anchors
from torchswarm.estimation.runs import Runs, Totals
from torchswarm.estimation.split import Split
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import matmul


@dataclass(frozen=True, eq=False)
class Panel:
    """Window w is `returns[starts[w]:stops[w]]` of [T, N], for the assets in `mask[w]`.

    Attributes:
        members: [W, N], the column that each asset is averaged into, or -1.
        context: the labels and the clock. By default, rows and assets are numbered.
        own_rows: may give returns [rows, N] to use for a window in place of those in `returns`.
        backfilled: [W], the first rows, in which those differ.
        frequencies: by window, how often each of its rows counts.
        device: where the models that take stacks are fitted. All else stays on the host.
        stretches: the windows' rows, if those have gaps.
    """

    returns: Tensor
    starts: np.ndarray
    stops: np.ndarray
    mask: np.ndarray
    members: np.ndarray | None = None
    context: Context | None = None
    own_rows: Callable[[int], np.ndarray | None] | None = None
    backfilled: np.ndarray | None = None
    frequencies: Mapping[int, np.ndarray] | None = None
    device: torch.device = CPU
    stretches: Stretches | None = None

    @property
    def width(self) -> int:
        if self.members is None:
            return self.returns.shape[1]
        return int(self.members.max(initial=0)) + 1

    def risky(self) -> np.ndarray | None:
        """[W, width]: the columns that have some asset with risk. None if all do."""
        if self.context is None or self.context.riskless is None:
            return None
        return self.columns_of(self.mask & ~self.context.riskless)

    def by_asset(self, fit: Callable[[Window], Tensor]) -> np.ndarray:
        """[W, N]: what `fit` gives for the assets of each window, and NaN for the others."""
        values = np.full(self.mask.shape, np.nan)
        for at, window in self:
            values[at, self.mask[at]] = fit(window).cpu().numpy()
        return values

    def __iter__(self) -> Iterator[tuple[int, Window]]:
        """Each window that has assets and two rows, with its number."""
        series = self.returns.T.contiguous()  # each asset's window is then one run of memory
        used = self.mask
        if self.members is not None:
            used = self.mask & (self.members >= 0)
            groups = torch.tensor(self.members, device=CPU)
            clusters = _positions(self.columns_of(used))
        usable = np.flatnonzero(used.any(1) & (self.stops - self.starts >= 2)).tolist()
        windows = self._unbroken if self.stretches is None else self._splits
        for window in windows(series, self.context or self._numbered(), used, usable):
            at = window.number
            if self.members is not None:
                window = _pooled(window, groups[at, window.columns], clusters[at])
            yield at, window

    def _unbroken(
        self, series: Tensor, context: Context, used: np.ndarray, usable: list[int]
    ) -> Iterator[Window]:
        assets = _positions(used)
        observed_from = self.starts if self.backfilled is None else self.starts + self.backfilled
        shared_from = anchors(context.dates, observed_from, self.stops)
        for overlapping in _overlapping(usable, used, shared_from):
            running = RunningScatter()
            totals: Totals = {}
            first, last = int(self.starts[overlapping].min()), int(self.stops[overlapping].max())
            shared = None  # the rows of all these windows, of their assets
            for at in overlapping:
                rows = slice(int(self.starts[at]), int(self.stops[at]))
                own = None if self.own_rows is None else self.own_rows(at)
                if own is not None:
                    block = torch.from_numpy(own.T if used[at].all() else own.T[used[at]])
                    block = block.contiguous()
                else:
                    if shared is None:
                        shared = series[:, first:last]
                        shared = shared if used[at].all() else shared.index_select(0, assets[at])
                    block = shared[:, rows.start - first : rows.stop - first]
                head = int(shared_from[at]) - rows.start
                often = self._often(at)
                runs = Runs.if_long(rows.stop - rows.start, head, totals) if often is None else None
                place = context, at, rows, assets[at]
                yield Window(block, *place, running, head, own is not None, None, often, runs)

    def _splits(
        self, series: Tensor, context: Context, used: np.ndarray, usable: list[int]
    ) -> Iterator[Window]:
        stretches = self.stretches
        assert stretches is not None
        assets = _positions(used)
        for alike in _overlapping(usable, used, np.zeros(len(used), int)):
            own = series.index_select(0, assets[alike[0]])
            shared: dict[Any, Any] = {}
            for at in alike:
                sums = GroupSums.in_split(stretches, at, shared)
                place = context, at, stretches.rows(at), assets[at]
                yield Split(own, *place, frequencies=self._often(at), sums=sums)

    def _often(self, window: int) -> Tensor | None:
        often = self.frequencies
        return None if often is None else self.returns.new_tensor(often[window])

    def _numbered(self) -> Context:
        rows, assets = self.returns.shape
        return Context(range(rows), range(assets), Decisions(pd.RangeIndex(rows), self.stops - 1))

    def columns_of(self, assets: np.ndarray) -> np.ndarray:
        """[W, width]: the columns that hold any of `assets` [W, N]."""
        if self.members is None:
            return assets
        assets = assets & (self.members >= 0)
        columns = np.zeros((len(assets), self.width), dtype=bool)
        columns[assets.nonzero()[0], self.members[assets]] = True
        return columns


def _pooled(window: Window, members: Tensor, clusters: Tensor) -> Window:
    """The window of the equally weighted `clusters` [k], of which its assets are `members` [n]."""
    belongs = (members == clusters[:, None]).to(window.returns.dtype)
    shares = belongs / belongs.sum(1, keepdim=True)
    series = matmul(shares, window.returns.T.contiguous())
    place = window.context, window.number, window.rows, clusters
    pooled = Pooled(window, shares)
    return Window(series, *place, head=window.head, pooled=pooled, frequencies=window.frequencies)


def _overlapping(windows: list[int], used: np.ndarray, shared_from: np.ndarray) -> list[list[int]]:
    """The `windows` in groups with one anchor and the same assets."""
    groups = defaultdict(list)
    for at in windows:
        groups[shared_from[at], used[at].tobytes()].append(at)
    return list(groups.values())


def _positions(mask: np.ndarray) -> tuple[Tensor, ...]:
    """Each row's True positions."""
    return torch.tensor(mask.nonzero()[1], device=CPU).split(mask.sum(1).tolist())
