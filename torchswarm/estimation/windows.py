"""Moments of many windows, each computed from its own rows and columns alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks.covariances import is_singular
from torchswarm.errors import InputError, keyword, warn
from torchswarm.estimation.base import Context, RiskModel, WindowGroup
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.risk import Shrinkage, risk_model_of
from torchswarm.estimation.stacks import fetched, stacks
from torchswarm.runtime import threads
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.memory import room_on
from torchswarm.runtime.transfers import sent

_AT_ONCE = 2**15  # covariance entries, so that a few such arrays stay in the cache
_LARGEST_GROUP = 32  # windows, each of which may have its own copy of the returns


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
    context: Context | None = None,
) -> Moments:
    """`moments_of` the `Panel` that these arrays or tensors make."""
    returns = torch.as_tensor(returns, dtype=torch.float64, device=CPU)
    groups = None if members is None else _host(members)
    panel = Panel(returns, _host(starts), _host(stops), _host(mask), groups, context)
    return moments_of(panel, covariance, as_printed=as_printed)


def moments_of(panel: Panel, covariance: Any, *, as_printed: bool) -> Moments:
    """Each window's sample mean and modelled covariance, in float64.

    `as_printed` takes the sample covariance of a short window, as the paper does. Riskless assets
    get no variance, whatever the model.
    """
    # What a user's own model does with a window may be large, whatever the window's size.
    with threads.sized_for(np.inf if callable(covariance) else panel.width**2):
        moments, singular = fit_all(panel, risk_model_of(covariance, as_printed=as_printed))
    totals = moments.mean.sum(1) + moments.cov.diagonal(0, 1, 2).sum(1)
    check_estimates(panel, covariance, totals, singular)
    return moments


def check_estimates(panel: Panel, covariance: Any, totals: Tensor, singular: Tensor) -> None:
    """Refuse windows whose estimates have no finite `totals` [W], and warn of `singular` ones."""
    broken_windows = np.flatnonzero(~totals.isfinite().numpy())
    singular_windows = np.flatnonzero(singular.numpy())
    if len(broken_windows):
        first = broken_windows[0]
        raise InputError(
            f"returns in rows {panel.starts[first]}:{panel.stops[first]}, or their estimates, hold "
            "NaN or infinity; fill the gaps or mask those assets",
            parameter="returns",
        )
    if len(singular_windows):
        remedy = "use a longer window or drop the duplicates"
        if covariance != "james-stein":
            remedy = "shrink with " + keyword("covariance", "james-stein") + f", {remedy}"
        warn(
            keyword("covariance", covariance) + f" is rank-deficient in {len(singular_windows)} "
            f"of {len(singular)} windows (too few rows, or assets that repeat others), so some "
            "portfolios look riskless; " + remedy
        )


def fit_all(panel: Panel, risk_model: RiskModel) -> tuple[Moments, Tensor]:
    """The moments, and which covariances are singular [W]."""
    count = len(panel.mask)
    width = panel.width
    zeros = panel.returns.new_zeros
    moments = Moments(
        mean=zeros(count, width),
        cov=zeros(count, width, width),
        mask=zeros(count, width, dtype=torch.bool),
        shrinkage=zeros(count),
    )
    fitted = np.zeros((count, 1), bool)
    with torch.inference_mode():  # small windows spend their time on dispatch
        for numbers, columns, (mean, cov, shrinkage) in _fits(panel, risk_model):
            at = torch.tensor(numbers, device=CPU)
            if mean.shape[1] == width:
                moments.mean.index_copy_(0, at, mean)
                moments.cov.index_copy_(0, at, cov)
            else:
                moments.mean[at[:, None], columns] = mean
                moments.cov[at[:, None, None], columns[:, :, None], columns[:, None]] = cov
            moments.shrinkage.index_copy_(0, at, shrinkage)
            fitted[numbers] = True
    moments.mask.copy_(torch.from_numpy(panel.columns_of(panel.mask) & fitted))
    checked = moments.mask
    if (risky := panel.risky()) is not None:
        checked = checked & torch.from_numpy(risky)
        moments.cov.mul_(checked[:, :, None]).mul_(checked[:, None])
    step = 1 + room_on(panel.device, _AT_ONCE) // (1 + width * width)
    singular = [
        is_singular(sent(cov, panel.device), None if mask.all() else sent(mask, panel.device))
        for cov, mask in zip(moments.cov.split(step), checked.split(step), strict=True)
    ]
    return moments, torch.cat(singular).cpu()


def _fits(panel: Panel, risk_model: RiskModel) -> Iterator[tuple[list[int], Tensor, list[Tensor]]]:
    """B windows at a time: their numbers, their columns [B, k], and their means and risks."""
    if panel.device != CPU and (fit := risk_model.for_stacks()):
        yield from fetched((each, [each.mean, *fit(each)]) for each in stacks(panel))
        return
    windows = (window for _, window in panel)
    if not isinstance(risk_model, Shrinkage) or panel.frequencies is not None:
        for window in windows:
            if (risk := risk_model.fit(window)) is not None:
                cov, intensity = (each.to(window.returns) for each in risk)
                found = [window.mean[None], cov[None], intensity.reshape(1)]
                yield [window.number], window.columns[None], found
        return
    for count, alike in groupby(windows, lambda window: len(window.series)):
        while some := list(islice(alike, min(1 + _AT_ONCE // count**2, _LARGEST_GROUP))):
            group = WindowGroup(some)
            columns = torch.stack([each.columns for each in some])
            yield [each.number for each in some], columns, [group.mean, *risk_model.fit(group)]


def _host(values: Any) -> np.ndarray:
    return values.cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
