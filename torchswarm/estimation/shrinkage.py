"""Covariance estimators. Each gives the covariance [..., N, N] and its intensity [...].

The papers sum fourth moments over pairs of assets. Each such sum factors into row sums, which are
in `quartics.py`. Autograd and `vmap` go through each formula, so none overwrites what its gradient
needs, or branches on a value.
"""

import torch
from torch import Tensor

from torchswarm.estimation.base import Window, WindowGroup
from torchswarm.estimation.quartics import NORMS, NORMS_AND_ASSETS, RESIDUAL_PAIRS
from torchswarm.estimation.stacks import Stack

Sample = Window | WindowGroup | Stack

_NO_MARKET = 1e-14  # a market's variance below this share of the largest asset's is rounding


def sample(window: Sample) -> tuple[Tensor, Tensor]:
    """The unbiased sample covariance."""
    return window.cov, window.cov.new_zeros(window.cov.shape[:-2])


def single_index(window: Sample) -> tuple[Tensor, Tensor]:
    """Ledoit and Wolf (2003): shrink towards one factor, the equal-weighted market."""
    freedom = window.length - 1
    cov = window.cov
    exposure = cov.mean(-1)
    market_variance = exposure.mean(-1, keepdim=True)
    # Assets that cancel exactly leave no market, and the target is then diagonal.
    has_market = market_variance > _NO_MARKET * _diagonal(cov).amax(-1, keepdim=True)
    beta = exposure / market_variance.where(has_market, torch.inf)
    # Target and sample share their diagonal, so every sum below is over pairs i != j.
    to_target = _with_diagonal(_outer(beta).mul_(market_variance[..., None]).sub_(cov), 0)

    # The optimal intensity is (pi - rho) / (T gamma), in their notation.
    pi_less_rho = window.of_centred(RESIDUAL_PAIRS, -beta) / freedom + _total(to_target * cov)
    intensity = _intensity(pi_less_rho, freedom * _total(to_target * to_target))
    return cov + intensity[..., None, None] * to_target, intensity


def ledoit_wolf(window: Sample) -> tuple[Tensor, Tensor]:
    """Ledoit and Wolf (2004): shrink towards a multiple of the identity, as scikit-learn does.

    Like theirs, this sample covariance divides by the count of rows.
    """
    rows = window.length
    cov = window.cov * ((rows - 1) / rows)[..., None, None]
    to_target = -cov
    _diagonal(to_target).add_(_diagonal(cov).contiguous().mean(-1, keepdim=True))
    fourth_moments = window.of_centred(NORMS)
    noise = (fourth_moments / rows - _total(cov * cov)) / rows
    intensity = _intensity(noise, _total(to_target * to_target))
    return cov + intensity[..., None, None] * to_target, intensity


def james_stein(window: Sample) -> tuple[Tensor, Tensor]:
    """Shrink correlations towards zero and variances towards their median, as R's corpcor does.

    The intensity returned is that of the correlations (Schäfer and Strimmer, 2005). The variances
    have their own (Opgen-Rhein and Strimmer, 2007).
    """
    rows = window.length
    freedom = rows - 1
    cov = window.cov
    variance = _diagonal(cov).contiguous()
    scale = variance.where(variance > 0, torch.inf).rsqrt()
    correlation = _with_diagonal(cov * _outer(scale), 0)
    precision = scale.square()
    moments = window.of_centred(NORMS_AND_ASSETS, precision)
    of_norms, of_assets = moments[..., 0], moments[..., 1:]
    bias = (freedom / rows).square()  # from squared unbiased moments to squared plain means

    size = bias * _total(correlation * correlation)
    noise = (of_norms - (of_assets * precision.square()).sum(-1)) / rows - size
    intensity = _intensity(noise, freedom * size)

    ordered = variance.sort().values
    columns = ordered.shape[-1]
    median = (ordered[..., (columns - 1) // 2] + ordered[..., columns // 2]) / 2
    noise = of_assets.sum(-1) / rows - bias * variance.square().sum(-1)
    to_median = median[..., None] - variance
    variance_intensity = _intensity(noise, freedom * bias * to_median.square().sum(-1))
    deviation = (variance + to_median * variance_intensity[..., None]).sqrt()

    correlation = _with_diagonal((1 - intensity)[..., None, None] * correlation, 1)
    return correlation * _outer(deviation), intensity


def _intensity(noise: Tensor, distance: Tensor) -> Tensor:
    """Noise over distance to the target, in [0, 1]. Zero where both vanish."""
    return (noise / distance.clamp(min=torch.finfo(distance.dtype).tiny)).clamp(0.0, 1.0)


def _total(matrix: Tensor) -> Tensor:
    """Rows are summed first, so that threads divide the rows among them and not one sum."""
    return matrix.sum(-1).sum(-1)


def _outer(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def _with_diagonal(matrix: Tensor, value: float) -> Tensor:
    _diagonal(matrix).fill_(value)  # unlike `fill_diagonal_`, this can be batched
    return matrix
