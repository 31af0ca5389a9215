"""The Euclidean projection on all the limits."""

from dataclasses import replace

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.covariance import DenseCovariance, FactorCovariance
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.quadratic import Moments, QuadraticObjective, Scales
from torchswarm.problem.sizes import SMALL_BOOK
from torchswarm.problem.status import Status
from torchswarm.problem.verify import meets_limits
from torchswarm.runtime.devices import CPU
from torchswarm.solvers import routes
from torchswarm.solvers.base import Job, seeds_of
from torchswarm.solvers.integer.incumbent import BRIEF
from torchswarm.solvers.relaxation import relax


class _Nearest(QuadraticObjective):
    """The distance from the batch's only guess."""

    takes_costs = False

    def terms(self, batch: Batch) -> Moments:
        target = batch.guesses[:, 0]
        if batch.width > SMALL_BOOK:
            return Moments(target, FactorCovariance.of_diagonal(torch.ones_like(target)))
        return Moments(target, DenseCovariance.identity(target))

    def scales(self, mean: Tensor, variance: Tensor, *numbers: Tensor | float) -> Scales:
        return Scales(*[torch.ones_like(mean)] * 3)

    def on_costs(self, batch: Batch, scales: Scales) -> Tensor:
        return torch.zeros_like(scales.unit)


def nearest(
    batch: Batch, weights: Tensor, start: Tensor, seeds: Tensor, job: Job, *, restarts: int = 0
) -> tuple[Tensor, Tensor]:
    """The feasible weights [M, n] nearest to `weights`, and a status [M] to be verified.

    Under holding limits the search begins with the holdings of `start` or, if that leads to no
    portfolio, with those of one that is known to meet the limits.
    """
    aim = weights.nan_to_num(0)[:, None]
    fitness = _Nearest().fitness(replace(batch, guesses=aim, l2=None, own_limits=()))
    batch = fitness.batch
    if batch.pieces is not None:
        return _under_rules(fitness)
    if batch.cardinality is None:
        program = fitness.program()
        found = routes.solve(program, compiled=job.compiled and weights.is_cpu)
        return program.weights(found.point), found.status
    from torchswarm.solvers.integer import search, swaps  # Numba imports slowly

    chosen = _within_caps(fitness, swaps.swapped(fitness, start[:, None], restarts, seeds), job)
    status = torch.full_like(batch.size, Status.OK)
    lost = (~meets_limits(batch, chosen)[:, 0]).nonzero()[:, 0]
    if len(lost):
        own = batch.take(lost)
        known = search.any_portfolio(own).to(chosen.device)
        fallback = known.weights[:, None]
        again = swaps.swapped(fitness.take(lost), fallback, restarts, seeds_of(seeds, lost))
        again = _within_caps(fitness.take(lost), again, job)
        chosen[lost] = again.where(meets_limits(own, again)[..., None], fallback)
        status[lost] = known.status.where(~known.is_found, Status.OK)
    return chosen[:, 0], status


def _under_rules(fitness: Fitness) -> tuple[Tensor, Tensor]:
    """The nearest that a brief search finds."""
    from torchswarm.solvers.integer.search import best_holdings  # Numba imports slowly

    here = fitness.to(CPU)
    best = best_holdings(here, relax(here, Job(CPU)), BRIEF).to(fitness.unit.device)
    return best.weights, best.status.masked_fill(best.is_found, Status.OK)


def _within_caps(fitness: Fitness, chosen: Tensor, job: Job) -> Tensor:
    """The swap search knows no caps on scenarios. Meet those on the holdings [M, 1, n] it chose."""
    from torchswarm.solvers.integer.swaps import on_holdings

    batch = fitness.batch
    if not batch.risk_caps or not len(over := (~meets_limits(batch, chosen)[:, 0]).nonzero()[:, 0]):
        return chosen
    own = fitness.take(over)
    program = on_holdings(own.program(), own.batch, chosen[over, 0])
    found = routes.solve(program, compiled=job.compiled and chosen.is_cpu)
    is_met = (found.status == Status.OK)[:, None]
    chosen[over, 0] = program.weights(found.point).where(is_met, chosen[over, 0])
    return chosen
