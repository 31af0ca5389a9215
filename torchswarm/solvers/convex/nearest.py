"""The Euclidean projection on all the limits."""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.program import over_region
from torchswarm.problem.status import Status
from torchswarm.problem.verify import meets_limits
from torchswarm.solvers.base import Job, seeds_of
from torchswarm.solvers.convex.solving import solve_program


def nearest(
    batch: Batch, weights: Tensor, start: Tensor, seeds: Tensor, job: Job, *, restarts: int = 0
) -> tuple[Tensor, Tensor]:
    """The feasible weights [M, n] nearest to `weights`, and a status [M] to be verified.

    Under holding limits the search begins with the holdings of `start` or, if that leads to no
    portfolio, with those of one that is known to meet the limits.
    """
    identity = weights.new_ones(batch.width).diag().expand(len(batch), -1, -1)
    program = over_region(batch.region, identity, weights.nan_to_num(0))
    if batch.cardinality is None:
        answer = solve_program(program, compiled=job.compiled)
        return batch.region.segments.total(answer.point), answer.status
    from torchswarm.solvers.integer import search, swaps  # Numba imports slowly

    found = swaps.search_holdings(program, identity, batch, start[:, None], seeds, restarts)
    status = torch.full_like(batch.size, Status.OK)
    lost = (~meets_limits(batch, found)[:, 0]).nonzero()[:, 0]
    if len(lost):
        own = batch.take(lost)
        known = search.any_portfolio(own).to(found.device)
        fallback = known.weights[:, None]
        own_program = program.take(lost), identity[: len(lost)]
        again = swaps.search_holdings(*own_program, own, fallback, seeds_of(seeds, lost), restarts)
        found[lost] = again.where(meets_limits(own, again)[..., None], fallback)
        status[lost] = known.status.where(~known.is_found, Status.OK)
    return found[:, 0], status
