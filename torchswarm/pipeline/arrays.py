"""Checks on the arrays that a user passes to `solve`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks import covariances, warn_of_lost_gradient
from torchswarm.checks.holdings import check_fractions
from torchswarm.checks.prices import looks_like_prices
from torchswarm.clustering import EXCLUDED
from torchswarm.errors import InputError, parameter, warn
from torchswarm.problem.sizes import MAX_ASSETS, MAX_FACTOR_ASSETS
from torchswarm.runtime.memory import check_fits

CHECKED_AT_ONCE = 2**21  # numbers
SPLIT = "split the work over several calls"
_UNMOVED = 1e-15  # returns that differ by less than this are the same
# A typical return above this is a price. A few rows can all be good, so they get more room.
_PRICE_LEVEL = 0.5
_PRICE_LEVEL_OF_FEW = 2.0
_FEW_ROWS = 5
_NUDGE = 1e-3  # of the largest variance


def as_tensor(
    name: str, value: Any, axes: str, sizes: dict[str, int], most_assets: int = MAX_ASSETS
) -> Tensor:
    """`value` as float64 on the CPU, with `axes` such as "MNN".

    A missing M is added, and `sizes` learnt.
    """
    try:
        tensor = _detached(name, value)
    except (TypeError, ValueError) as error:
        raise InputError(parameter(name) + f" is not an array of numbers ({error})") from error
    found = list(tensor.shape)
    if tensor.ndim == 1 and len(axes) == 3 and axes[1] == "G":  # one guess
        tensor = tensor[None]
    if tensor.ndim == len(axes) - 1:
        tensor = tensor.expand(sizes.get("M", 1), *tensor.shape)
    wanted = [sizes.setdefault(axis, size) for axis, size in zip(axes, tensor.shape, strict=False)]
    if tensor.ndim != len(axes) or wanted != list(tensor.shape) or not tensor.numel():
        known = ", ".join(f"{axis} = {size}" for axis, size in sizes.items())
        raise InputError(
            parameter(name) + f" has shape {found}; give a non-empty [{', '.join(axes)}] ({known})"
        )
    if sizes.get("N", 0) > most_assets:
        raise InputError(
            parameter(name) + f" has {sizes['N']:,} assets; the limit is {MAX_ASSETS:,}, or "
            f"{MAX_FACTOR_ASSETS:,} under Factors, so cluster first"
        )
    if tensor.is_complex():
        raise InputError(parameter(name) + " is complex; give real numbers")
    if tensor.is_cpu and tensor.dtype == torch.float64:
        return tensor
    if tensor.stride(0) == 0:  # one problem's values serve all, and stay a single copy
        return tensor[:1].cpu().to(torch.float64).expand_as(tensor)
    return tensor.cpu().to(torch.float64)


def _detached(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        warn_of_lost_gradient(name, value)
        return value.detach()
    try:
        return torch.from_numpy(np.require(value, float, ["C", "W"]))
    except (RuntimeError, TypeError):  # tensors in a list may require gradients, or be on a GPU
        if not isinstance(value, list | tuple):
            raise
        items = (_detached(name, item).cpu().double().numpy() for item in value)
        return torch.from_numpy(np.array(list(items)))


def check_copy(name: str, values: Tensor) -> None:
    """One problem's values that serve all take no memory, until each needs its own."""
    if values.stride(0) == 0:
        subject = parameter(name) + f" for each of {len(values):,} problems"
        check_fits(8 * values.numel(), subject, SPLIT, by_machine=True)


def finite(name: str, values: Tensor, mask: Tensor) -> Tensor:
    """`values` with zeros outside `mask`, refused unless it is finite within it."""
    values = values if mask.all() else values.where(mask, 0)
    if not values.sum().isfinite():
        at = (~values.isfinite()).nonzero()[:1].flatten().tolist()
        raise InputError(
            parameter(name) + f"{at} is {values[tuple(at)].flatten()[0]}; give finite numbers, "
            "or leave that asset out with mask="
        )
    return values


def booleans(name: str, values: Tensor) -> Tensor:
    if ((values != 0) & (values != 1)).any():
        raise InputError(parameter(name) + " holds values other than True and False; give booleans")
    return values.bool()


def cluster_numbers(clusters: Tensor, mask: Tensor) -> Tensor:
    clusters = finite("clusters", clusters, mask)
    if (clusters % 1).any():
        raise InputError(
            parameter("clusters") + " holds fractions; give whole numbers, with -1 for noise"
        )
    return clusters.where(mask, EXCLUDED).long()


def weights(name: str, values: Tensor, mask: Tensor, largest_net: float) -> Tensor:
    """Finite weights. One outside `mask` still counts, as something to sell."""
    values = finite(name, values, mask | ~values.isnan())
    check_fractions(name, values, largest_net)
    return values


def covariance(cov: Tensor, mask: Tensor, *, nudged: bool = False) -> Tensor:
    """Refuse a matrix that is not symmetric or has a negative variance; warn of a singular one.

    A finite difference may have `nudged` a single entry. The symmetric part is then taken.
    """
    cov = finite("cov", cov, mask.all() if mask.all() else mask[:, None] & mask[..., None])
    distinct = cov[:1] if cov.stride(0) == 0 else cov
    at_once = 1 + CHECKED_AT_ONCE // cov.shape[1] ** 2
    singular = []
    for index in covariances.suspects(distinct, mask[: len(distinct)]).split(at_once):
        matrices = cov[index]
        if nudged and not matrices.equal(matrices.mT):
            apart = (distinct - distinct.mT).amax((1, 2), keepdim=True)
            is_near = apart <= _NUDGE * distinct.amax((1, 2), keepdim=True)
            symmetric = ((distinct + distinct.mT) / 2).where(is_near, distinct)
            return covariance(symmetric.expand_as(cov), mask)
        if asymmetric := index[covariances.is_asymmetric(matrices)].tolist():
            fault = f"[{asymmetric[0]}] is not symmetric; pass (cov + cov.mT) / 2"
            raise InputError(parameter("cov") + fault)
        singular += index[covariances.is_singular(matrices, mask[index])].tolist()
    for at in singular:
        if least := covariances.negative_eigenvalue(cov[at]):
            raise InputError(
                parameter("cov") + f"[{at}] is not positive semi-definite (an eigenvalue is "
                f"{least:.3g}); estimate it from complete rows, or shrink it"
            )
    if singular:
        warn(
            f"{len(singular)} of the covariances (first cov[{singular[0]}]) are singular, so some "
            "portfolio may seem riskless; use a shrinkage estimate such as 'single-index'"
        )
    return cov


def scenarios(returns: Tensor, mask: Tensor | None) -> tuple[list[Tensor], Tensor]:
    """Each problem's own rows [T, N] of NaN-padded returns [M, T, N], and the mask [M, N]."""
    if returns.sum().isfinite() and (mask is None or mask.all()):  # nothing is padding
        histories = list(returns)
        mask = torch.ones_like(returns[:, 0], dtype=torch.bool)
        lowest = returns.amin(1)
        highest = returns.amax(1)
    else:
        present = ~returns.isnan()
        mask = present.any(1) if mask is None else mask
        rows = (present & mask[:, None]).any(2)
        inside = rows[..., None] & mask[:, None]
        returns = finite("returns", returns, inside)
        histories = [each[kept] for each, kept in zip(returns, rows, strict=True)]
        lowest = returns.where(inside, torch.inf).amin(1)
        highest = returns.where(inside, -torch.inf).amax(1)
    for at in mask.any(1).nonzero()[:, 0].tolist():
        if len(histories[at]) < 2:
            fault = f"[{at}] has fewer than 2 rows; give a longer history"
            raise InputError(parameter("returns") + fault)
    for at in (mask & (lowest >= 0)).any(1).nonzero()[:, 0].tolist():
        _refuse_prices(histories[at][:, mask[at]], at)

    constant = mask & (highest - lowest < _UNMOVED)
    if constant.any():
        warn(
            f"left out {int(constant.sum())} column(s) of returns that never move, first "
            f"[problem, asset] = {constant.nonzero()[0].tolist()}; to hold cash, pass mean and cov"
        )
    return histories, mask & ~constant


def by_scenario(probabilities: Tensor, returns: Tensor, mask: Tensor | None) -> list[Tensor]:
    """Each problem's `probabilities` [M, T], on the rows of its `returns` that are no padding."""
    present = ~returns.isnan()
    rows = (present if mask is None else present & mask[:, None]).any(2)
    if not (probabilities[rows].isfinite() & (probabilities[rows] >= 0)).all():
        fault = " has a negative or missing value; give each row of returns one, even if it is 0"
        raise InputError(parameter("probabilities") + fault)
    return [each[kept] for each, kept in zip(probabilities, rows, strict=True)]


def _refuse_prices(returns: Tensor, problem: int) -> None:
    level = _PRICE_LEVEL if len(returns) > _FEW_ROWS else _PRICE_LEVEL_OF_FEW
    if looks_like_prices(returns.numpy(), level).mean() > 1 / 2:
        fault = f"[{problem}] looks like prices; convert them with to_returns(prices)"
        raise InputError(parameter("returns") + fault)
