"""The swarm as a solver. It runs only where it can change the answer."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchswarm.errors import keyword, parameter
from torchswarm.problem.batched import index_for, positions_of
from torchswarm.problem.cardinality import any_discrete
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.program import Optimum
from torchswarm.problem.reads import Reads
from torchswarm.problem.status import Status
from torchswarm.problem.verify import meets_limits
from torchswarm.runtime.transfers import all_sent, sent
from torchswarm.solvers.base import Form, Job, Proposal, Solver, seeds_of
from torchswarm.solvers.exact import exact_reads, is_convex
from torchswarm.solvers.integer.incumbent import Incumbent
from torchswarm.solvers.search import engines, finish
from torchswarm.solvers.search.engines.shared import SwarmResult, is_fused
from torchswarm.solvers.search.randomness import restart_seeds
from torchswarm.solvers.search.refining import best_of
from torchswarm.solvers.search.settings import SwarmSettings
from torchswarm.solvers.search.space import SearchSpace, search_space
from torchswarm.text import changed_fields

_USUAL = SwarmSettings()


@dataclass(frozen=True, kw_only=True, repr=False)
class Swarm(SwarmSettings, Solver):
    """A particle swarm, with a finish.

    Where the exact solver proves the optimum, `polish` would replace the swarm's result by it. No
    swarm runs there, unless an `engine` is named or a trace is asked for. Under discrete rules a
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
            when no portfolio beats the risk-free rate. No result is worse than feasible holdings.
        restarts: each seed gives the best of so many swarms, each with its own finish.
        compile: run your own objective and limits through `torch.compile` in the swarm's steps.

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

    @property
    def searches_a_seed(self) -> int:
        return self.restarts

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
        if self.compile and not (form.objective.is_users or form.has_own_limits):
            reasons["compile"] = "there is no function of your own to compile; drop it"
        return reasons

    def _may_run(self, form: Form) -> bool:
        """Without safeguards, a swarm seeks the best of the ratios that gain nothing."""
        is_settled = self.polish and (self.safeguards or form.objective.fallback is None)
        needs_swarms = form.has_own_limits or (form.has_holding_limits and not form.has_other_rules)
        return _insists(form.job) or needs_swarms or not (form.is_convex and is_settled)

    def expects_seeds(self, problems: Problems, objective: Objective, job: Job) -> bool:
        only_holding_limits = any_discrete(problems) and not problems.has_discrete_rules
        may_search = only_holding_limits or bool(problems.own_limits)
        return self.always_traces(problems, objective, job) or may_search

    def always_traces(self, problems: Problems, objective: Objective, job: Job) -> bool:
        return _insists(job) or not (is_convex(problems, objective) and self.polish)

    def evaluations(self, problems: Problems, objective: Objective, job: Job) -> int:
        steps = self.iterations * self.restarts
        return self.particles * steps * self.always_traces(problems, objective, job)

    def propose(self, fitness: Fitness, relaxation: Optimum, seeds: Tensor, job: Job) -> Proposal:
        if fitness.batch.cardinality is not None or fitness.batch.pieces is not None:
            return self._under_discrete_rules(fitness, relaxation, seeds, job)
        optimum = relaxation.point[:, None]
        proven = torch.zeros_like(relaxation.status, dtype=torch.bool)
        if self.polish and fitness.is_exact:
            proven = (relaxation.status == Status.OK) & meets_limits(fitness.batch, optimum)[:, 0]
        known = Proposal(optimum, job.exact_engine)
        return self._searched(fitness, relaxation, known, proven, seeds, job)

    def _under_discrete_rules(
        self, fitness: Fitness, relaxation: Optimum, seeds: Tensor, job: Job
    ) -> Proposal:
        """A branch and bound comes first. It serves all seeds, and often settles them."""
        from torchswarm.solvers.integer.search import good_holdings  # Numba imports slowly

        best = good_holdings(fitness.without_own_limits(), relaxation, persists=self.polish)
        gains_nothing = best.gains_nothing(fitness.objective)
        # Without the fallback, the best of the ratios that gain nothing is still to be found.
        has_searched = fitness.is_exact and fitness.batch.pieces is not None
        is_final = (~best.is_open | has_searched) & ~gains_nothing & self.polish
        falls_back = gains_nothing & self.takes_fallback
        status = best.status.masked_fill(best.is_found, Status.OK)
        status = status.masked_fill(falls_back, Status.NO_EXCESS_RETURN)[:, None]
        known = Proposal(best.weights[:, None], "numba")
        settled = falls_back | ~best.is_found
        if fitness.batch.own_limits:
            best = Incumbent.none(fitness, best.bound).offered(fitness, known.weights)
        settled |= is_final & best.is_found
        found = self._searched(fitness, relaxation, known, settled, seeds, job)
        weights = found.weights
        if self.polish and found.used_seeds:
            weights = best.to(weights.device).unless_beaten(fitness.to(weights.device), weights)
        return replace(found, weights=weights, status=status, bound=best.bound)

    def _searched(
        self, fitness: Fitness, relaxation: Optimum, known: Proposal, settled: Tensor,
        seeds: Tensor, job: Job,
    ) -> Proposal:  # fmt: skip
        """The `known` answer for the problems that are `settled` [M], and swarms' for the rest."""
        if settled.all() and not _insists(job):
            return known
        searched = positions_of(~settled | _insists(job))
        device = job.exact_device
        weights = sent(known.weights, device).expand(-1, seeds.shape[1], -1).clone()
        steps = torch.zeros_like(weights[..., 0], dtype=torch.int64)
        rows = index_for(weights, searched)
        own = fitness.take(searched)
        space = search_space(own, equal_start=self.safeguards, compiled=job.compiled)
        seeds = restart_seeds(seeds_of(seeds, searched), self.restarts)
        engine, result = self._flown(space, seeds, job)
        best, history = weights[rows].repeat_interleave(self.restarts, 1), None
        if result is not None:
            best, taken = all_sent((result.weights, result.steps), device)
            best = best.double()
            steps[rows] = self._by_seed(taken).amax(2).long()
            history = None if result.history is None else self._by_seed(result.history).amax(2)

        if not settled.all():
            left = positions_of(~settled[searched])
            space = space.take(left).to(device)
            own = space.fitness if own.batch.pieces is None else own.take(left).to(device)
            given = best[index_for(best, left)], relaxation.point[~settled], seeds_of(seeds, left)
            found = finish.finished(own, space, *given, job, polish=self.polish)
            weights[index_for(weights, positions_of(~settled))] = self._best_by_seed(own, found)
        weights = fitness.at_full_size(weights)
        return Proposal(weights, engine or known.engine, True, steps=steps, history=history)

    def _flown(self, space: SearchSpace, seeds: Tensor, job: Job) -> tuple[str, SwarmResult | None]:
        """The engine that ran the swarms, and what they found. None runs if it could add little."""
        engine = engines.pick_engine(job.engine, space, self, job.device)
        # A swarm would only give the search over holdings another start, which is not worth a
        # swarm that no fused kernel runs from end to end.
        fitness = space.fitness
        has_own_start = self.polish and fitness.is_exact and space.batch.cardinality is not None
        is_slow = engine == "torch" or not is_fused(space)
        if is_slow and has_own_start and not (_insists(job) or space.batch.own_limits):
            return "", None
        return engine, engines.run(engine, space, self, seeds, job.device, job.trace)

    def _by_seed(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.restarts))

    def _best_by_seed(self, fitness: Fitness, weights: Tensor) -> Tensor:
        """Of each seed's restarts, and of not trading at all."""
        candidates, batch = self._by_seed(weights), fitness.batch
        if self.safeguards and batch.holdings is not None:
            held = batch.by_coordinate(batch.holdings)[:, None, None]
            candidates = torch.cat([candidates, held.expand_as(candidates[:, :, :1])], 2)
        return weights if candidates.shape[2] == 1 else best_of(fitness, candidates)


def _insists(job: Job) -> bool:
    """Whether the caller wants to see swarms run, whatever they can add."""
    return job.trace or job.engine != "auto"
