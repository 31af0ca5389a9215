"""The swarm as a solver. It runs only where it can change the answer."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchswarm.errors import keyword, parameter
from torchswarm.problem.batched import index_for, positions_of
from torchswarm.problem.cardinality import any_holding_limits
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.program import Optimum
from torchswarm.problem.reads import Reads
from torchswarm.problem.status import Status
from torchswarm.problem.verify import meets_limits
from torchswarm.runtime.transfers import all_sent, sent
from torchswarm.solvers.base import Form, Job, Proposal, Solver, seeds_of
from torchswarm.solvers.exact import exact_reads, is_convex
from torchswarm.solvers.integer.incumbent import BRIEF
from torchswarm.solvers.search import engines, finish
from torchswarm.solvers.search.settings import SwarmSettings
from torchswarm.solvers.search.space import search_space
from torchswarm.text import changed_fields

_USUAL = SwarmSettings()


@dataclass(frozen=True, kw_only=True, repr=False)
class Swarm(SwarmSettings, Solver):
    """A particle swarm, with a finish.

    Where the exact solver proves the optimum, `polish` would replace the swarm's result by it. No
    swarm runs there, unless an `engine` is named or a trace is asked for. Under holding limits a
    brief branch and bound tries for that proof, and no seed's result is worse than what it finds.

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
    def ends_at_optimum(self) -> bool:
        return self.polish and self.safeguards  # without them a ratio may be left negative

    @property
    def takes_fallback(self) -> bool:
        return self.safeguards

    @property
    def trace_length(self) -> int:
        return self.iterations

    def reads(self, form: Form) -> Reads:
        if not self._may_run(form):
            return exact_reads(form)
        by_cluster = self.stretching is not None and self.stretching.form.startswith("cluster")
        clusters = Reads.CLUSTERS if by_cluster else Reads.NOTHING
        return exact_reads(form) | Reads.GUESSES | clusters

    def why_unused(self, form: Form) -> dict[str, str]:
        given = changed_fields(_USUAL, self)
        if given and not self._may_run(form):
            reason = "the problem is solved exactly, so no swarm runs; keep the default, or set "
            return dict.fromkeys(given, reason + keyword("polish", False))
        reasons = dict.fromkeys(given, "")
        if "tolerance" in given and self.patience is None and self.stretching is None:
            counters = parameter("patience") + " nor " + parameter("stretching")
            reasons["tolerance"] = "neither " + counters + " is on; set one, or drop it"
        return reasons

    def _may_run(self, form: Form) -> bool:
        """Without safeguards, a swarm seeks the best of the ratios that gain nothing."""
        is_settled = self.polish and (self.safeguards or form.objective.fallback is None)
        return _insists(form.job) or form.has_holding_limits or not (form.is_convex and is_settled)

    def expects_seeds(self, problems: Problems, objective: Objective, job: Job) -> bool:
        return self.always_traces(problems, objective, job) or any_holding_limits(problems)

    def always_traces(self, problems: Problems, objective: Objective, job: Job) -> bool:
        return _insists(job) or not (is_convex(problems, objective) and self.polish)

    def evaluations(self, problems: Problems, objective: Objective, job: Job) -> int:
        return self.particles * self.iterations * self.always_traces(problems, objective, job)

    def propose(self, fitness: Fitness, relaxation: Optimum, seeds: Tensor, job: Job) -> Proposal:
        if fitness.batch.cardinality is not None:
            return self._under_holding_limits(fitness, relaxation, seeds, job)
        optimum = relaxation.point[:, None]
        proven = torch.zeros_like(relaxation.status, dtype=torch.bool)
        if self.polish and fitness.is_exact:
            proven = (relaxation.status == Status.OK) & meets_limits(fitness.batch, optimum)[:, 0]
        known = Proposal(optimum, job.exact_engine)
        return self._searched(fitness, relaxation, known, proven, seeds, job)

    def _under_holding_limits(
        self, fitness: Fitness, relaxation: Optimum, seeds: Tensor, job: Job
    ) -> Proposal:
        """A brief branch and bound comes first. It serves all seeds, and often settles them."""
        from torchswarm.solvers.integer.search import best_holdings  # Numba imports slowly

        best = best_holdings(fitness, relaxation, BRIEF)
        gains_nothing = best.gains_nothing(fitness.objective)
        # Without the fallback, the best of the ratios that gain nothing is still to be found.
        proven = (~best.is_open & ~gains_nothing) & self.polish
        falls_back = gains_nothing & self.takes_fallback
        known = Proposal(best.weights[:, None], "numba")
        settled = proven | falls_back | ~best.is_found
        found = self._searched(fitness, relaxation, known, settled, seeds, job)
        weights = found.weights
        if self.polish and found.used_seeds:
            weights = best.unless_beaten(fitness, weights)
        status = best.status.masked_fill(best.is_found, Status.OK)
        status = status.masked_fill(falls_back, Status.NO_EXCESS_RETURN)[:, None]
        return replace(found, weights=weights, status=status, bound=best.bound)

    def _searched(
        self, fitness: Fitness, relaxation: Optimum, known: Proposal, settled: Tensor,
        seeds: Tensor, job: Job,
    ) -> Proposal:  # fmt: skip
        """The `known` answer for the problems that are `settled` [M], and swarms' for the rest."""
        if settled.all() and not _insists(job):
            return known
        searched = positions_of(~settled | _insists(job))
        seeds = seeds_of(seeds, searched)
        space = search_space(fitness.take(searched), equal_start=self.safeguards)
        engine = engines.pick_engine(job.engine, space, self, job.device)
        device = finish.device_for(fitness, job, polish=self.polish)
        weights = sent(known.weights, device).expand(-1, seeds.shape[1], -1).clone()
        steps = torch.zeros_like(weights[..., 0], dtype=torch.int64)
        rows = index_for(weights, searched)
        best = weights[rows]
        history = None
        # A swarm would only give the search over holdings another start, which is not worth a
        # swarm that no fused engine runs.
        has_own_start = self.polish and fitness.is_exact and fitness.batch.cardinality is not None
        if engine == "torch" and has_own_start and not _insists(job):
            engine = known.engine
        else:
            result = engines.run(engine, space, self, seeds, job.device, job.trace)
            best, taken = all_sent((result.weights, result.steps), device)
            best = best.double()
            steps[rows] = taken.long()
            history = result.history

        if not settled.all():
            left = positions_of(~settled[searched])
            own = space.take(left).to(device), best[index_for(best, left)]
            rows = index_for(weights, positions_of(~settled))
            if self.polish:
                relaxed = relaxation.point[~settled]
                weights[rows] = finish.polished(*own, relaxed, seeds_of(seeds, left), job)
            else:
                weights[rows] = finish.repaired(*own, seeds_of(seeds, left), job)
        weights = fitness.at_full_size(weights)
        return Proposal(weights, engine, used_seeds=True, steps=steps, history=history)


def _insists(job: Job) -> bool:
    """Whether the caller wants to see swarms run, whatever they can add."""
    return job.trace or job.engine != "auto"
