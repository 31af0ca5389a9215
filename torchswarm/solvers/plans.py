"""Multi-period plans: solved as one convex program, and verified a step at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor, nan

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Index
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.plan import as_steps, in_turn, tied
from torchswarm.problem.reductions.turnover import Kinked
from torchswarm.problem.regroup import uncut_batches
from torchswarm.problem.status import Status
from torchswarm.problem.terms.trades import over_steps
from torchswarm.problem.verify import PROVEN, proven_gap, verify
from torchswarm.solvers import routes
from torchswarm.solvers.base import Job, Solver
from torchswarm.solvers.relaxation import as_weights
from torchswarm.solvers.solution import Solution


def solve(
    problems: Problems,
    objective: Objective,
    solver: Solver,
    job: Job,
    rules: tuple[int, bool, bool],
) -> Iterator[tuple[Index, Solution]]:
    """The first step's weights by asset, with the value and the gap of the whole plan."""
    steps = problems.steps
    everyone = torch.arange(len(problems) * steps, device="cpu")
    for index, batch, kinked in uncut_batches(as_steps(problems), *rules, together=steps):
        assert kinked is not None
        weights, value, gap, status = _solved(batch, kinked, objective, steps, job)
        if solver.insists_on_proof:
            status = status.masked_fill((status == Status.OK) & ~(gap < PROVEN), Status.UNPROVEN)
        weights, value, gap, status = (each[::steps] for each in (weights, value, gap, status))
        origin = job.exact_engine, str(job.device)
        part = Solution(weights, value, gap, status, 0 * status, None, *origin, used_seeds=False)
        yield everyone[index][::steps] // steps, part


def first_batch(problems: Problems) -> Batch:
    _, batch, kinked = next(uncut_batches(as_steps(problems), 1, False, False, problems.steps))
    assert kinked is not None
    return tied(batch, kinked, problems.steps)


def _solved(
    batch: Batch, kinked: Kinked, objective: Objective, steps: int, job: Job
) -> tuple[Tensor, ...]:
    """Weights [M x H, 1, N], and each plan's value, gap and status [M x H, 1]."""
    fitness = objective.fitness(tied(batch, kinked, steps))
    # Each step's score has a unit of its own, and their sum needs one for all.
    share = fitness.unit.abs() / over_steps(fitness.unit.abs(), steps, largest=True)
    reduction = fitness.reduction()
    found = routes.solve(reduction.program.scaled(share), compiled=job.compiled)
    found = as_weights(fitness, reduction, found)

    weights = found.point[:, None]
    ordinary = objective.fitness(in_turn(batch, kinked, found.point.nan_to_num(), steps))
    score, verdict = verify(ordinary, weights, optimised=True)
    status = verdict.where(found.status[:, None] == Status.OK, found.status[:, None])
    status = over_steps(status, steps, largest=True)
    is_ok = status == Status.OK
    mean_score = over_steps(score * share[:, None], steps)
    gap = proven_gap(ordinary, mean_score, found.bound, None)
    value = steps * over_steps(ordinary.value(score), steps)
    weights = batch.asset_weights(weights.where(is_ok[..., None], 0))
    return weights, value.where(is_ok, nan), gap.where(is_ok, nan), status
