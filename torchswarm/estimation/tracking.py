"""The moments behind tracking error, on the rows of each window that the benchmark has."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.estimation.base import Window, deviations
from torchswarm.estimation.groups import GroupSums
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.runs import Runs, Spread
from torchswarm.estimation.stacks import Stack, fetched, stacks
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import matmul


class BenchmarkMoments(NamedTuple):
    """Sample moments of returns over the rate, for W windows of K columns."""

    cov: Tensor  # [W, K, K]
    with_benchmark: Tensor  # [W, K]
    variance: Tensor  # [W], the benchmark's own


def benchmark_moments(panel: Panel, benchmark: np.ndarray, rate: np.ndarray) -> BenchmarkMoments:
    """Per period, from simple returns. Taking the rate off all sides accounts for any cash."""
    count = len(panel.mask)
    zeros = panel.returns.new_zeros
    moments = BenchmarkMoments(
        zeros(count, panel.width, panel.width), zeros(count, panel.width), zeros(count)
    )
    covered = np.isfinite(benchmark)
    series = panel.returns.new_tensor(np.stack([np.nan_to_num(benchmark), rate, covered]))
    for at, columns, joint in _joints(panel, series, covered):
        joint = (joint + joint.T) / 2
        moments.cov[at].index_put_((columns[:, None], columns), joint[:-1, :-1])
        moments.with_benchmark[at].index_copy_(0, columns, joint[-1, :-1])
        moments.variance[at] = joint[-1, -1]
    return moments


def _joints(
    panel: Panel, series: Tensor, covered: np.ndarray
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each window's number and columns, and the covariance of those and the benchmark."""
    if panel.device != CPU:
        found = ((each, [_stacked(each, series)]) for each in stacks(panel))
        for numbers, columns, (joints,) in fetched(found):
            yield from zip(numbers, columns, joints, strict=True)
        return
    for at, window in panel:
        if window.runs is None:
            yield at, window.columns, _read(window, series[:, window.rows], covered[window.rows])
        else:
            yield at, window.columns, _carried(window, window.runs, series)


def _stacked(stack: Stack, series: Tensor) -> Tensor:
    benchmark, rate, covered = stack.of_each(lambda window: series.T[window.rows]).split(1, 2)
    excess = torch.cat([stack.returns, benchmark], 2) - rate
    excess = deviations(excess, stack.frequencies * covered[..., 0])
    return excess.mT @ excess


def _read(window: Window, series: Tensor, covered: np.ndarray) -> Tensor:
    """The covariance [k + 1, k + 1] of the window's columns and the benchmark."""
    excess, often = _excess(window.returns.T, series), window.frequencies
    if not covered.all():
        rows = torch.tensor(np.flatnonzero(covered), device=excess.device)
        excess, often = excess[:, rows], None if often is None else often[rows]
    excess = deviations(excess.T, often).T
    return matmul(excess, excess.T)


def _carried(window: Window, runs: Runs | GroupSums, series: Tensor) -> Tensor:
    """The same for a long window. A row that the benchmark lacks has no weight."""

    def spread(returns: Tensor, series: Tensor) -> Spread:
        return Spread.of(_excess(returns, series), series[2])

    returns, series = window.series, series[:, window.rows_of_series]
    inside = runs.total(
        "tracking", lambda rows: spread(returns[:, rows], series[:, rows]), Spread.joined
    )
    whole = inside.joined(spread(runs.edges(returns), runs.edges(series)))
    return whole.scatter / max(whole.weight - 1, 1)


def _excess(returns: Tensor, series: Tensor) -> Tensor:
    """[k + 1, L]: the `returns` and then the benchmark, over the rate."""
    return torch.cat([returns, series[:1]]).sub_(series[1])
