"""Where searches over holdings begin."""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.verify import meets_limits
from torchswarm.solvers.swarm.space import choose_sides


def starts_of(batch: Batch, relaxed: Tensor) -> Tensor:
    """[M, S, n]: the relaxation, the holdings and the guesses, or their largest weights."""
    starts = [relaxed[:, None], batch.guesses]
    if batch.holdings is not None:
        by_asset = batch.holdings.where(batch.members >= 0, 0)
        held = torch.zeros_like(relaxed).scatter_add(1, batch.members.clamp(min=0), by_asset)
        starts.append(held[:, None])
    weights = torch.cat(starts, 1)
    return weights.where(meets_limits(batch, weights)[..., None], largest_weights(batch, weights))


def largest_weights(batch: Batch, weights: Tensor) -> Tensor:
    """Of weights [M, S, n], as many as may be held. One that must be added is next to nothing."""
    assert batch.cardinality is not None
    sides = choose_sides(batch.cardinality, weights.mT[..., None])[..., 0].mT
    return sides * weights.abs().clamp(min=torch.finfo(weights.dtype).tiny)
