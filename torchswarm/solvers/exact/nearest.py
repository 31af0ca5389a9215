"""The Euclidean projection on all the limits."""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.status import Status
from torchswarm.solvers.base import Job
from torchswarm.solvers.exact.program import over_region
from torchswarm.solvers.exact.solving import solve_program


def nearest(
    batch: Batch, weights: Tensor, start: Tensor, seeds: Tensor, job: Job, *, restarts: int = 0
) -> tuple[Tensor, Tensor]:
    """The feasible weights [M, n] nearest to `weights`, and a status [M] to be verified.

    Under holding limits the search begins with the holdings of `start`.
    """
    identity = torch.eye(batch.width).to(weights).expand(len(batch), -1, -1)
    program = over_region(batch.region, identity, weights.nan_to_num(0))
    if batch.cardinality is None:
        answer = solve_program(program, compiled=job.compiled)
        return batch.region.segments.total(answer.point), answer.status
    from torchswarm.solvers.exact.holdings import search_holdings  # Numba is slow to import

    found = search_holdings(program, identity, batch, start[:, None], seeds, restarts)
    return found[:, 0], torch.full_like(batch.size, Status.OK)
