"""Choosing the size of a portfolio, where a ratio leaves that open."""

import torch
from torch import Tensor

from torchswarm.problem.polytope import Polytope

_BISECTIONS = 48
_ROUNDING = 1e-13  # the violation of a limit that a multiple may add
_WORTH_IT = 1e-9  # a multiple nearer than this to 1 only uses up rounding


def largest_multiple(region: Polytope, weights: Tensor) -> Tensor:
    """Weights [M, n, S] scaled up until a limit binds. The limits are convex, so we bisect."""
    bound = torch.where(weights > 0, region.upper[..., None], region.lower[..., None])
    most = (bound / weights).where(weights != 0, torch.inf).amin(1, keepdim=True)
    most = most.nan_to_num(1, 1, 1).clamp(min=1)
    allowed = region.violation(weights)[:, None] + _ROUNDING

    def fits(multiple: Tensor) -> Tensor:
        return region.violation(multiple * weights)[:, None] <= allowed

    least = most.where(fits(most), 1)
    if ((least < most) & fits(least + _WORTH_IT)).any():
        for _ in range(_BISECTIONS):
            middle = (least * most).sqrt()
            is_within = fits(middle)
            least = middle.where(is_within, least)
            most = most.where(is_within, middle)
    scaled = (least * weights).clamp(region.lower[..., None], region.upper[..., None])
    return scaled.where(least > 1 + _WORTH_IT, weights)
