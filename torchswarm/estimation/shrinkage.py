"""Covariance estimators for one window. Each gives the covariance [N, N] and its intensity.

The papers sum fourth moments over pairs of assets. Each such sum factors into row sums, so the
sample covariance is the only matrix product here. Autograd and `vmap` go through each formula, so
none overwrites what its gradient needs, or branches on a value.
"""

import torch
from torch import Tensor

from torchswarm.estimation.base import Window
from torchswarm.runtime.products import sum_of_squares

_NO_MARKET = 1e-14  # a market's variance below this share of the largest asset's is rounding


def sample(window: Window) -> tuple[Tensor, Tensor]:
    """The unbiased sample covariance."""
    return window.cov, window.cov.new_zeros(())


def single_index(window: Window) -> tuple[Tensor, Tensor]:
    """Ledoit and Wolf (2003): shrink towards one factor, the equal-weighted market."""
    centred = window.centred
    freedom = len(centred) - 1
    cov = window.cov
    exposure = cov.mean(1)
    market_variance = exposure.mean()
    # Assets that cancel exactly leave no market, and the target is then diagonal.
    beta = exposure / market_variance.where(market_variance > _NO_MARKET * cov.max(), torch.inf)
    # Target and sample share their diagonal, so every sum below is over pairs i != j.
    to_target = _with_diagonal(torch.outer(beta, beta).mul_(market_variance).sub_(cov), 0)

    # The optimal intensity is (pi - rho) / (T gamma), in their notation. The fourth moments in
    # pi - rho reduce to u_i u_j summed over rows and pairs, where u is return times residual.
    u = torch.outer(-beta, centred.mean(1)).T.add_(centred).mul_(centred)
    row_sums = u.sum(1)
    fourth_moments = (row_sums * row_sums - (u * u).sum(1)).sum()
    pi_less_rho = fourth_moments / freedom + (to_target * cov).sum(1).sum()

    intensity = _intensity(pi_less_rho, freedom * sum_of_squares(to_target))
    return cov + intensity * to_target, intensity


def ledoit_wolf(window: Window) -> tuple[Tensor, Tensor]:
    """Ledoit and Wolf (2004): shrink towards a multiple of the identity, as scikit-learn does.

    Like theirs, this sample covariance divides by the count of rows.
    """
    rows, columns = window.returns.shape
    cov = window.cov * ((rows - 1) / rows)
    to_target = -cov
    to_target.diagonal().add_(cov.diagonal().sum() / columns)
    fourth_moments = window.centred.square().sum(1).square().sum()
    noise = (fourth_moments / rows - sum_of_squares(cov)) / rows
    intensity = _intensity(noise, sum_of_squares(to_target))
    return cov + intensity * to_target, intensity


def james_stein(window: Window) -> tuple[Tensor, Tensor]:
    """Shrink correlations towards zero and variances towards their median, as R's corpcor does.

    The intensity returned is that of the correlations (Schäfer and Strimmer, 2005). The variances
    have their own (Opgen-Rhein and Strimmer, 2007).
    """
    rows = len(window.returns)
    freedom = rows - 1
    cov = window.cov
    variance = cov.diagonal()
    scale = variance.where(variance > 0, torch.inf).rsqrt()
    correlation = _with_diagonal(cov * torch.outer(scale, scale), 0)
    squares = (window.returns - window.mean).square()
    fourth_moments = (squares * squares).sum(0)
    bias = (freedom / rows) ** 2  # from squared unbiased moments to squared plain means

    precision = scale.square()
    standard_norms = (squares * precision).sum(1)
    size = bias * sum_of_squares(correlation)
    noise = (
        standard_norms.square().sum() - (fourth_moments * precision.square()).sum()
    ) / rows - size
    intensity = _intensity(noise, freedom * size)

    ordered = variance.sort().values
    median = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
    noise = fourth_moments.sum() / rows - bias * variance.square().sum()
    to_median = median - variance
    variance_intensity = _intensity(noise, freedom * bias * to_median.square().sum())
    deviation = (variance + to_median * variance_intensity).sqrt()

    correlation = _with_diagonal((1 - intensity) * correlation, 1)
    return correlation * torch.outer(deviation, deviation), intensity


def _intensity(noise: Tensor, distance: Tensor) -> Tensor:
    """Noise over distance to the target, in [0, 1]. Zero where both vanish."""
    return (noise / distance.clamp(min=torch.finfo(distance.dtype).tiny)).clamp(0.0, 1.0)


def _with_diagonal(matrix: Tensor, value: float) -> Tensor:
    matrix.diagonal().fill_(value)  # unlike `fill_diagonal_`, this can be batched
    return matrix
