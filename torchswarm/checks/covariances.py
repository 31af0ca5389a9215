"""What is asked of a covariance matrix, whether a user gave it or a model estimated it."""

import numpy as np
import torch
from torch import Tensor

from torchswarm.runtime.devices import CPU
from torchswarm.runtime.threads import run_split

# Each is a share of the largest variance, and allows for a matrix made in single precision.
ASYMMETRY = 1e-5
NEGATIVE_EIGENVALUE = 1e-6
# A column repeats the earlier ones if they leave less than this share of its variance unexplained.
UNEXPLAINED = 1e-10
# Screening pays for this many matrices of up to this order, where LAPACK's overhead dominates.
_SCREEN_FROM = 256
_SCREEN_ORDER = 128
_FEW_ENTRIES = 2**13


def is_asymmetric(cov: Tensor) -> Tensor:
    """Which [M] of the matrices [M, N, N] differ from their transposes."""
    return (cov - cov.mT).amax((1, 2)) > ASYMMETRY * _largest_variance(cov)


def is_singular(cov: Tensor, mask: Tensor | None = None) -> Tensor:
    """Which [...] of `cov` [..., N, N] are not positive definite. It is 0 outside `mask`."""
    if mask is not None:
        cov = cov + (~mask).diag_embed()
    factor, failed = torch.linalg.cholesky_ex(cov)
    # A squared pivot is the part of a column's variance that earlier columns leave unexplained.
    unexplained = factor.diagonal(0, -2, -1).square()
    return (failed != 0) | (unexplained <= UNEXPLAINED * cov.diagonal(0, -2, -1)).any(-1)


def are_sound(cov: Tensor) -> bool:
    """A quick test that `cov` is a few small matrices, all finite, symmetric and regular."""
    if cov.numel() > _FEW_ENTRIES:
        return False
    matrices = cov.numpy()
    variances = matrices.diagonal(0, 1, 2)
    with np.errstate(all="ignore"):
        if not (matrices - matrices.mT).max() <= ASYMMETRY * variances.min():  # nor is a NaN
            return False
    try:
        pivots = np.linalg.cholesky(matrices).diagonal(0, 1, 2)
    except np.linalg.LinAlgError:
        return False
    return bool((pivots * pivots > UNEXPLAINED * variances).all())


def negative_eigenvalue(cov: Tensor) -> float | None:
    """The least eigenvalue of one matrix [N, N], if it is negative beyond rounding."""
    least = torch.linalg.eigvalsh(cov)[0]
    return float(least) if least < -NEGATIVE_EIGENVALUE * _largest_variance(cov) else None


def suspects(cov: Tensor, mask: Tensor) -> Tensor:
    """Which matrices to check in full: all, unless there are many small ones to screen."""
    if len(cov) < _SCREEN_FROM or cov.shape[1] > _SCREEN_ORDER:
        return torch.arange(len(cov), device=CPU)
    from torchswarm.checks.screen import screen_range  # Numba takes a while to import

    matrices = cov.contiguous().numpy()
    usable = mask.contiguous().numpy()
    sound = np.zeros(len(cov), bool)

    def work(start: int, stop: int) -> None:
        screen_range(start, stop, matrices, usable, np.zeros(cov.shape[1:]), sound)

    run_split(work, len(cov), grain=_SCREEN_FROM // 2)
    return torch.from_numpy(np.flatnonzero(~sound))


def _largest_variance(cov: Tensor) -> Tensor:
    return cov.diagonal(0, -2, -1).abs().amax(-1)
