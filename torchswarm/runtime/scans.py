"""Running maxima on any device."""

import torch
from torch import Tensor


def running_max(values: Tensor) -> Tensor:
    """Along the last dimension. Older PyTorch has no `cummax` on Apple's GPUs."""
    return by_doubling(values) if values.is_mps else values.cummax(-1).values


def by_doubling(values: Tensor) -> Tensor:
    """Hillis and Steele's scan: each pass doubles how far back an entry has looked."""
    reach = 1
    while reach < values.shape[-1]:
        later = values[..., reach:].maximum(values[..., :-reach])
        values, reach = torch.cat([values[..., :reach], later], -1), 2 * reach
    return values
