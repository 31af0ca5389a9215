"""Checks on the tensors that a user passes to `solve`."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError, InputWarning
from torchswarm.problem.sizes import MAX_ASSETS

CHUNK = 2**21  # numbers checked at a time


def as_tensor(
    name: str, value: Any, shape: str, sizes: dict[str, int], device: torch.device
) -> Tensor:
    """`value` as float64 of `shape`, such as "MNN". A missing M is added, and `sizes` learnt."""
    try:
        tensor = (
            value.detach()
            if isinstance(value, Tensor)
            else torch.from_numpy(np.require(value, float, ["C", "W"]))
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error})") from error
    found = list(tensor.shape)
    if tensor.ndim == len(shape) - 1:
        tensor = tensor.expand(sizes.get("M", 1), *tensor.shape)
    wanted = [sizes.setdefault(axis, size) for axis, size in zip(shape, tensor.shape, strict=False)]
    if tensor.ndim != len(shape) or wanted != list(tensor.shape) or not tensor.numel():
        known = ", ".join(f"{axis} = {size}" for axis, size in sizes.items())
        raise InputError(
            f"{name} has shape {found}; give a non-empty [{', '.join(shape)}] ({known})"
        )
    if sizes.get("N", 0) > MAX_ASSETS:
        raise InputError(
            f"{name} has {sizes['N']:,} assets; the limit is {MAX_ASSETS:,}, so cluster first"
        )
    if tensor.is_complex():
        raise InputError(f"{name} is complex; give real numbers")
    return tensor.to(device).to(torch.float64)


def finite(name: str, values: Tensor, mask: Tensor) -> Tensor:
    """`values` with zeros outside `mask`, refused unless it is finite within it."""
    values = values if mask.all() else values.where(mask, 0)
    if not values.sum().isfinite():
        at = (~values.isfinite()).nonzero()[:1].flatten().tolist()
        raise InputError(
            f"{name}{at} is {values[tuple(at)].flatten()[0]}; give finite numbers, or leave that "
            "asset out with mask="
        )
    return values


def weights(name: str, values: Tensor, mask: Tensor) -> Tensor:
    """Finite weights. One outside `mask` still counts, as something to sell."""
    values = finite(name, values, mask | ~values.isnan())
    if (total := values.sum(-1).abs().max()) > 1.01:
        raise InputError(f"{name} sum to {total:g}; give fractions of the portfolio, such as 0.1")
    return values


def covariance(cov: Tensor, mask: Tensor) -> Tensor:
    """Refuse a matrix that is not symmetric or has a negative variance; warn of a singular one."""
    cov = finite("cov", cov, mask.all() if mask.all() else mask[:, None] & mask[..., None])
    singular = []
    for index in _suspects(cov, mask).split(1 + CHUNK // cov.shape[1] ** 2):
        some, listed = cov[index], index.tolist()
        variance = some.diagonal(dim1=1, dim2=2)
        scale = variance.abs().amax(1)
        for at in ((some - some.mT).amax((1, 2)) > 1e-5 * scale).nonzero()[:1, 0].tolist():
            raise InputError(f"cov[{listed[at]}] is not symmetric; pass (cov + cov.mT) / 2")
        variance.copy_(torch.where(mask[index], variance * (1 - 1e-10), 1))
        for at in torch.linalg.cholesky_ex(some).info.nonzero()[:, 0].tolist():
            least = torch.linalg.eigvalsh(some[at])[0]
            if least < -1e-6 * scale[at]:  # less than this is single precision's rounding
                raise InputError(
                    f"cov[{listed[at]}] is not positive semi-definite (an eigenvalue is "
                    f"{least:.3g}); estimate it from complete rows, or shrink it"
                )
            singular.append(listed[at])
    if singular:
        warnings.warn(
            f"{len(singular)} of the covariances (first cov[{singular[0]}]) are singular, so some "
            "portfolio may seem riskless; use a shrinkage estimate such as 'single-index'",
            InputWarning,
            stacklevel=4,
        )
    return cov


def _suspects(cov: Tensor, mask: Tensor) -> Tensor:
    """The problems to check in full: all, unless a CPU has many small ones to screen."""
    if cov.is_cuda or len(cov) < 256 or cov.shape[1] > 128:
        return torch.arange(len(cov))
    from torchswarm.solvers.exact.on_cpu import is_sound

    return (~is_sound(cov, mask)).nonzero()[:, 0]


def scenarios(returns: Tensor, mask: Tensor | None) -> tuple[list[Tensor], Tensor]:
    """Each problem's own rows [T, N] of NaN-padded returns [M, T, N], and the mask [M, N]."""
    present = ~returns.isnan()
    mask = present.any(1) if mask is None else mask
    rows = (present & mask[:, None]).any(2)
    inside = rows[..., None] & mask[:, None]
    returns = finite("returns", returns, inside)
    for at in (mask.any(1) & (rows.sum(1) < 2)).nonzero()[:1, 0].tolist():
        raise InputError(f"returns[{at}] has fewer than 2 rows; give a longer history")
    counted = rows.sum(1, keepdim=True)
    level = returns.sum(1) / counted.clamp(min=1)
    priced = ((returns > 0) | ~inside).all(1) & (level > torch.where(counted > 5, 0.5, 2))
    for at in (2 * (priced & mask).sum(1) > mask.sum(1)).nonzero()[:1, 0].tolist():
        raise InputError(f"returns[{at}] looks like prices; convert them with to_returns(prices)")
    first = returns.gather(
        1, rows.to(torch.int8).argmax(1)[:, None, None].expand_as(returns[:, :1])
    )
    constant = mask & (((returns - first).abs() < 1e-15) | ~inside).all(1)
    if constant.any():
        warnings.warn(
            f"left out {int(constant.sum())} column(s) of returns that never move, first "
            f"[problem, asset] = {constant.nonzero()[0].tolist()}; to hold cash, pass mean and cov",
            InputWarning,
            stacklevel=4,
        )
    return [each[kept] for each, kept in zip(returns, rows, strict=True)], mask & ~constant
