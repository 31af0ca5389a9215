"""Many windows as one padded batch, which is how a GPU estimates.

A CPU takes windows in turn, and carries sums from each to the next. A GPU reads every row of every
window again, since that costs it less than a launch for each.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchswarm.runtime.devices import CPU
from torchswarm.runtime.memory import room_on
from torchswarm.runtime.transfers import all_sent, sent

if TYPE_CHECKING:
    from torchswarm.estimation.base import Window
    from torchswarm.estimation.panel import Panel
    from torchswarm.estimation.quartics import Quartic

_COPIES = 4  # of a stack's returns and covariances, which are held at once
_WIDEST_MATRIX = 2**12  # more assets than that are in factor form


@dataclass(frozen=True, eq=False)
class Stack:
    """B windows of k columns each, with the members that a `Window` gives to formulas.

    Attributes:
        windows: of their assets and on the host, for looking things up.
        columns: [B, k], on the host.
        returns: [B, T, k], with each window's rows first.
        frequencies: [B, T], which are 0 for padding.
    """

    windows: Sequence["Window"]
    columns: Tensor
    returns: Tensor
    frequencies: Tensor

    @cached_property
    def length(self) -> Tensor:
        return (self.frequencies > 0).sum(1).to(self.returns.dtype)

    @cached_property
    def mean(self) -> Tensor:
        """About the first row, so that rounding gives a constant column no variance."""
        first = self.returns[:, :1]
        shift = self.frequencies[:, None] @ (self.returns - first) / self.length[:, None, None]
        return (first + shift)[:, 0]

    @cached_property
    def centred(self) -> Tensor:
        return self.returns - self.mean[:, None]

    @cached_property
    def cov(self) -> Tensor:
        return self.products(self.frequencies / (self.length[:, None] - 1))

    def products(self, weights: Tensor) -> Tensor:
        """[B, k, k]: those of the centred rows, summed with `weights` [B, T]."""
        products = (self.centred.mT * weights[:, None]) @ self.centred
        return (products + products.mT) / 2

    def of_centred(self, statistic: "Quartic", *given: Tensor) -> Tensor:
        return statistic(self.centred * self.frequencies[..., None] ** 0.25, *given)

    def of_each(self, look_up: Callable[["Window"], Tensor]) -> Tensor:
        """[B, ...] on the device. Values by row are padded with 0."""
        return sent(_padded([look_up(each) for each in self.windows]), self.returns.device)


def stacks(panel: "Panel", admits: Callable[["Window"], bool] = bool) -> Iterator[Stack]:
    """The panel's windows that it `admits`, on its device."""
    used = panel.mask if panel.members is None else panel.mask & (panel.members >= 0)
    columns = panel.columns_of(used)
    by_count: dict[int, list[Window]] = defaultdict(list)
    table = sent(panel.returns, panel.device)

    def stacked(windows: list["Window"]) -> Stack:
        numbers = [each.number for each in windows]
        own = torch.tensor(columns[numbers].nonzero()[1], device=CPU).view(len(windows), -1)
        returns, frequencies = _rows(panel, table, windows, used[numbers])
        if panel.members is None:
            returns = returns.take_along_dim(sent(own, table.device)[:, None], 2)
        else:
            members = np.where(used[numbers], panel.members[numbers], -1)
            belongs = sent(members, table.device)[..., None] == sent(own, table.device)[:, None]
            returns = returns @ belongs.to(returns.dtype) / belongs.sum(1, keepdim=True)
        return Stack(windows, own, returns, frequencies)

    rows, assets = int((panel.stops - panel.starts).max(initial=1)), panel.mask.shape[1]
    most = room_on(panel.device, 0) // (_COPIES * assets * max(rows, min(assets, _WIDEST_MATRIX)))
    for at, window in replace(panel, members=None, mask=used):
        if admits(window):
            count = int(columns[at].sum())
            by_count[count].append(window)
            if len(by_count[count]) >= most:
                yield stacked(by_count.pop(count))
    yield from map(stacked, by_count.values())


def fetched(
    found: Iterable[tuple[Stack, Sequence[Tensor]]],
) -> Iterator[tuple[list[int], Tensor, list[Tensor]]]:
    """Each stack's numbers and columns, and what was `found` for it. The host seldom waits."""
    pending: list[tuple[list[int], Tensor, Sequence[Tensor]]] = []
    size = 0

    def flushed() -> Iterator[tuple[list[int], Tensor, list[Tensor]]]:
        here = iter(all_sent((each for *_, own in pending for each in own), CPU))
        for numbers, columns, own in pending:
            yield numbers, columns, [next(here) for _ in own]
        pending.clear()

    for stack, tensors in found:
        pending.append(([each.number for each in stack.windows], stack.columns, tensors))
        size += sum(each.numel() for each in tensors)
        if size > room_on(stack.returns.device, 0) // _COPIES:
            yield from flushed()
            size = 0
    yield from flushed()


def _rows(
    panel: "Panel", table: Tensor, windows: list["Window"], used: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The returns [B, T, N], with 0 for what is not `used` [B, N], and the frequencies [B, T]."""
    device = table.device
    numbers = [each.number for each in windows]
    rows, is_inside = _row_numbers(panel, numbers, device)
    returns = table[rows.where(is_inside, 0)]
    if backfilled := [at for at, each in enumerate(windows) if each.is_backfilled]:
        assert panel.backfilled is not None
        head = int(panel.backfilled[numbers].max())
        heads = sent(np.array(backfilled), device), slice(head)
        own = panel.returns.new_zeros(len(backfilled), head, table.shape[1])
        for first_rows, window in zip(own, (windows[at] for at in backfilled), strict=True):
            first_rows[: len(window.returns), window.columns] = window.returns[:head]
        returns[heads] = sent(own, device)
    returns = returns.where(is_inside[..., None] & sent(used, device)[:, None], 0)
    if panel.frequencies is None:
        return returns, is_inside.to(table.dtype)
    often = [panel.returns.new_tensor(panel.frequencies[at]) for at in numbers]
    return returns, sent(_padded(often), device)


def _row_numbers(panel: "Panel", numbers: list[int], device: torch.device) -> tuple[Tensor, Tensor]:
    """[B, T] of those windows, and which of them are not padding."""
    if (stretches := panel.stretches) is not None:
        own = [torch.from_numpy(stretches.rows(at)) for at in numbers]
        rows = sent(torch.nn.utils.rnn.pad_sequence(own, True, -1), device)
        return rows, rows >= 0
    starts, stops = panel.starts[numbers], panel.stops[numbers]
    rows = sent(starts, device)[:, None] + torch.arange(int((stops - starts).max()), device=device)
    return rows, rows < sent(stops, device)[:, None]


def _padded(by_window: list[Tensor]) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence(by_window, batch_first=True)
