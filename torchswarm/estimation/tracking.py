"""The moments behind tracking error, on the rows of each window that the benchmark has."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.estimation.base import Window, deviations
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.runs import Runs, Spread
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
    for at, window in panel:
        if window.runs is None:
            joint = _read(window, series[:, window.rows], covered[window.rows])
        else:
            joint = _carried(window, window.runs, series[:, window.rows])
        joint = (joint + joint.T) / 2
        columns = window.columns
        moments.cov[at].index_put_((columns[:, None], columns), joint[:-1, :-1])
        moments.with_benchmark[at].index_copy_(0, columns, joint[-1, :-1])
        moments.variance[at] = joint[-1, -1]
    return moments


def _read(window: Window, series: Tensor, covered: np.ndarray) -> Tensor:
    """The covariance [k + 1, k + 1] of the window's columns and the benchmark."""
    excess, often = _excess(window.returns.T, series), window.frequencies
    if not covered.all():
        rows = torch.tensor(np.flatnonzero(covered), device=excess.device)
        excess, often = excess[:, rows], None if often is None else often[rows]
    excess = deviations(excess.T, often).T
    return matmul(excess, excess.T)


def _carried(window: Window, runs: Runs, series: Tensor) -> Tensor:
    """The same for a long window. A row that the benchmark lacks has no weight."""

    def spread(returns: Tensor, series: Tensor) -> Spread:
        return Spread.of(_excess(returns, series), series[2])

    returns = window.returns.T
    inside = runs.total(
        "tracking", lambda rows: spread(returns[:, rows], series[:, rows]), Spread.joined
    )
    whole = inside.joined(spread(runs.edges(returns), runs.edges(series)))
    return whole.scatter / max(whole.weight - 1, 1)


def _excess(returns: Tensor, series: Tensor) -> Tensor:
    """[k + 1, L]: the `returns` and then the benchmark, over the rate."""
    return torch.cat([returns, series[:1]]).sub_(series[1])
