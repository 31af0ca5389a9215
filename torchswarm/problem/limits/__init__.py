"""Limits on weights, one kind to a file. `base.py` has the seam."""

from collections.abc import Hashable, Sequence
from functools import reduce

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.problem.limits.base import Bounds, Limit, UsableAssets
from torchswarm.problem.reductions.clusters import BUDGET
from torchswarm.runtime.devices import CPU


def combined_bounds(limits: Sequence[Limit]) -> Bounds:
    """The tightest of the bounds that `limits` set."""
    found = [bounds for limit in limits if (bounds := limit.bounds())]
    lower, upper, required = zip(*found, strict=True)
    return Bounds(
        lower=reduce(torch.maximum, lower),
        upper=reduce(torch.minimum, upper),
        required=reduce(torch.logical_or, required),
    )


def net_range(limits: Sequence[Limit] | None) -> tuple[Tensor, Tensor] | None:
    """The floor and the cap [M] on the sum of the weights, unless that is simply 1."""
    return next((found for limit in limits or () if (found := limit.net())), None)


def refuse_clashes(
    limits: Sequence[Limit], labels: Sequence[Hashable], mask: Tensor | None = None
) -> None:
    """Raise for the first clash that the first problem shows, on its assets in `mask` [N]."""
    limits = [limit.take(slice(1)).to("cpu") for limit in limits]
    bounds = combined_bounds(limits)
    positions = (
        torch.arange(len(labels), device=CPU) if mask is None else mask.cpu().nonzero()[:, 0]
    )
    least_net, most_net = map(float, net_range(limits) or (BUDGET, BUDGET))
    usable = UsableAssets(
        positions=positions,
        labels=[labels[at] for at in positions.tolist()],
        lower=bounds.lower[0, positions],
        upper=bounds.upper[0, positions],
        least_net=least_net,
        most_net=most_net,
    )
    for limit in limits:
        if clash := next(iter(limit.clashes(usable)), None):
            error = InputError("the limits clash: " + clash + ". Relax one of them")
            error.parameter = error.parameter or next(iter(limit.checks))
            raise error
