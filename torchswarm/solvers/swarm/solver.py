"""The swarm as a solver. It runs only where it can change the answer."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchswarm.problem.batched import positions_of
from torchswarm.problem.cardinality import has_holding_limits
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.status import Status
from torchswarm.problem.verify import meets_limits
from torchswarm.solvers.base import Job, Proposal, Relaxation, Solver, seeds_of
from torchswarm.solvers.exact.scenarios.methods import exact_engine
from torchswarm.solvers.exact.solver import is_convex
from torchswarm.solvers.swarm import engines, finish
from torchswarm.solvers.swarm.settings import SwarmSettings
from torchswarm.solvers.swarm.space import search_space


@dataclass(frozen=True, kw_only=True, repr=False)
class Swarm(SwarmSettings, Solver):
    """A particle swarm, with a finish.

    Where the exact solver proves the optimum, `polish` would replace the swarm's result by it. No
    swarm runs there, unless an `engine` is named or a trace is asked for.

    Args:
        particles: how many search together.
        iterations: the most steps. Each scores every particle once.
        stretching: a `Stretching`, the name of its form, or None.
        patience: a swarm stops after this many steps without a gain. None runs every step.
        tolerance: the least relative gain that counts.
        polish: finish exactly where the problem is convex, and by local search elsewhere.
        inertia: its first and last value.
        bounce: a particle that hits a bound turns back at half speed, instead of pressing on.
        personal_bests: each particle is also drawn to the best point that it has seen.
        safeguards: one particle starts at equal weights, and Sharpe gives way to minimum variance
            when no portfolio beats the risk-free rate.

    Raises:
        InputError: if a setting is malformed or out of range.

    Example:
        >>> ts.Swarm(particles=128, polish=False)
        Swarm(particles=128, polish=False)
    """

    @classmethod
    def paper(cls, *, dbscan: bool = False, particles: int = 64, iterations: int = 200) -> Self:
        """The swarm of the paper's appendix. Its stretching moves no particle, so none is run.

        Args:
            dbscan: take the inertia of the paper's DBSCAN routine, which ends at 0.1.
            particles: how many; the paper gives no count.
            iterations: how many steps; it gives none either.

        Returns:
            A swarm without any of the default's repairs.
        """
        return cls(
            particles=particles,
            iterations=iterations,
            stretching=None,
            patience=None,
            polish=False,
            inertia=(0.9, 0.1 if dbscan else 0.4),
            bounce=False,
            personal_bests=False,
            safeguards=False,
        )

    @property
    def takes_fallback(self) -> bool:
        return self.safeguards

    @property
    def trace_length(self) -> int:
        return self.iterations

    def expects_seeds(self, problems: Problems, objective: Objective, job: Job) -> bool:
        exact = is_convex(problems, objective) and not has_holding_limits(problems).any()
        return _insists(job) or not (exact and self.polish)

    def propose(
        self, fitness: Fitness, relaxation: Relaxation, seeds: Tensor, job: Job
    ) -> Proposal:
        optimum = relaxation.weights[:, None]
        proven = torch.zeros_like(relaxation.status, dtype=torch.bool)
        if self.polish and fitness.is_exact:
            proven = (relaxation.status == Status.OK) & meets_limits(fitness.batch, optimum)[:, 0]
        if proven.all() and not _insists(job):
            return Proposal(optimum, exact_engine(fitness.objective, job))

        searched = positions_of(~proven | _insists(job))
        seeds = seeds_of(seeds, searched)
        space = search_space(fitness.take(searched), equal_start=self.safeguards)
        engine = engines.pick_engine(job.engine, space, self, job.device)
        result = engines.run(engine, space, self, seeds, job.device, job.trace)
        best = result.weights.to(optimum.device).double()
        steps = result.steps.to(optimum.device)
        finished = finish.polished if self.polish else finish.repaired

        if not proven.any():
            weights = finished(space, best, seeds, job)
        else:
            weights = optimum.expand(-1, seeds.shape[1], -1).clone()
            if not proven.all():
                left = positions_of(~proven[searched])
                weights[~proven] = finished(
                    space.take(left), best[left], seeds_of(seeds, left), job
                )
            steps = steps.new_zeros(weights.shape[:2])
            steps[searched] = result.steps.to(steps.device)
        weights = fitness.at_full_size(weights)
        return Proposal(weights, engine, used_seeds=True, steps=steps, history=result.history)


def _insists(job: Job) -> bool:
    """Whether the caller wants to see swarms run, whatever they can add."""
    return job.trace or job.engine != "auto"
