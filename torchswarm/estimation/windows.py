"""Moments of many windows, each computed from its own rows and columns alone."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError, InputWarning
from torchswarm.estimation.estimators import as_estimator
from torchswarm.estimation.shrinkage import sample
from torchswarm.runtime.products import product

_CHECKED_AT_ONCE = 2**16  # covariance entries


@dataclass(frozen=True)
class Moments:
    """Per-period estimates for W windows of K columns. Masked entries are 0."""

    mean: Tensor  # [W, K]
    cov: Tensor  # [W, K, K]
    mask: Tensor  # [W, K]; all False for a window that could not be estimated
    shrinkage: Tensor  # [W]; NaN if a scikit-learn estimator reports none


def estimate(
    returns: Tensor,
    starts: Any,
    stops: Any,
    mask: Any,
    covariance: Any,
    *,
    members: Any = None,
    as_printed: bool = False,
) -> Moments:
    """Estimate each window `returns[start:stop]` in float64, on the device of `returns` [T, N].

    `starts` [W], `stops` [W] and `mask` [W, N] are arrays or tensors. With `members` [W, N], the
    column that each asset is averaged into or -1, the moments are those of the averages.
    `as_printed` takes the sample covariance of a short window, as the paper does, unless that is
    singular. The device is read once a call, for the checks at the end.
    """
    moments, singular = _estimate(returns, starts, stops, mask, covariance, members, as_printed)
    broken = ~moments.mean.isfinite().all(1)
    broken_windows, singular_windows = map(np.flatnonzero, _host(torch.stack([broken, singular])))
    if len(broken_windows):
        first = broken_windows[0]
        raise InputError(
            f"returns in rows {int(starts[first])}:{int(stops[first])} hold NaN or infinity; "
            "fill the gaps or mask those assets"
        )
    if len(singular_windows):
        remedy = "use a longer window or drop the duplicates"
        if covariance != "james-stein":
            remedy = f"shrink with covariance='james-stein', {remedy}"
        warnings.warn(
            f"covariance={covariance!r} is rank-deficient in {len(singular_windows)} of "
            f"{len(singular)} windows (too few rows, or assets that repeat others), so some "
            f"portfolios look riskless; {remedy}",
            InputWarning,
            stacklevel=2,
        )
    return moments


def _estimate(
    returns: Tensor,
    starts: Any,
    stops: Any,
    mask: Any,
    covariance: Any,
    members: Any,
    as_printed: bool,
) -> tuple[Moments, Tensor]:
    """The moments, and which covariances are singular [W], without reading the device."""
    estimator = as_estimator(covariance)
    returns = torch.as_tensor(returns, dtype=torch.float64)
    mask, members = _host(mask), None if members is None else _host(members)
    count = len(mask)
    width = returns.shape[1] if members is None else int(members.max(initial=0)) + 1
    moments = Moments(
        mean=returns.new_zeros(count, width),
        cov=returns.new_zeros(count, width, width),
        mask=returns.new_zeros(count, width, dtype=torch.bool),
        shrinkage=returns.new_zeros(count),
    )
    windows = _blocks(returns, _host(starts), _host(stops), mask, members)
    with torch.inference_mode():  # small windows spend their time on dispatch
        for window, columns, block in windows:
            mean = block.mean(0)
            centred = block.sub_(mean)
            if (fitted := estimator(centred)) is None:
                continue
            cov, intensity = fitted
            if as_printed and len(block) < max(len(columns) + 10, 20):
                plain, zero = sample(centred)
                guard = _is_singular(plain)
                cov, intensity = cov.where(guard, plain), intensity.where(guard, zero)
            moments.mean[window].index_copy_(0, columns, mean)
            moments.cov[window].index_put_((columns[:, None], columns), cov)
            moments.mask[window].index_fill_(0, columns, True)
            moments.shrinkage[window] = intensity
    step = 1 + _CHECKED_AT_ONCE // (1 + width * width)
    parts = zip(moments.cov.split(step), moments.mask.split(step), strict=True)
    return moments, torch.cat([_is_singular(cov + (~used).diag_embed()) for cov, used in parts])


def _blocks(
    returns: Tensor,
    starts: np.ndarray,
    stops: np.ndarray,
    mask: np.ndarray,
    members: np.ndarray | None,
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Yield (window, its columns [k], a copy of their returns [rows, k]), one window at a time.

    Batching windows would pad them to one shape, and rounding would then depend on the batch.
    """
    series = returns.T.contiguous()  # each asset's window is then one run of memory
    used = filled = mask
    if members is not None:
        used = mask & (members >= 0)
        filled = np.zeros((len(mask), members.max(initial=0) + 1), dtype=bool)
        filled[used.nonzero()[0], members[used]] = True
        groups = torch.tensor(members, device=returns.device)
    assets, columns = _positions(used, returns.device), _positions(filled, returns.device)
    for window in np.flatnonzero(used.any(1) & (stops - starts >= 2)).tolist():
        block = series[:, starts[window] : stops[window]].index_select(0, assets[window])
        if members is not None:
            belongs = (groups[window, assets[window]] == columns[window][:, None]).to(block.dtype)
            block = product(belongs / belongs.sum(1, keepdim=True), block)
        yield window, columns[window], block.T


def _positions(mask: np.ndarray, device: torch.device) -> tuple[Tensor, ...]:
    """Each row's True positions, sent to the device in one transfer."""
    return torch.tensor(mask.nonzero()[1], device=device).split(mask.sum(1).tolist())


def _is_singular(cov: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(cov)
    # A squared pivot is the part of a column's variance that earlier columns leave unexplained.
    unexplained = factor.diagonal(0, -2, -1).square()
    return (failed != 0) | (unexplained <= 1e-10 * cov.diagonal(0, -2, -1)).any(-1)


def _host(values: Any) -> np.ndarray:
    return values.cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
