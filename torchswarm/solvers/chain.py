"""Dates that follow one another, each starting from what the last one left.

All that does not depend on the holdings is built once for many dates. A date then only lays its
turnover and costs over that, and is solved. Proofs and the verifier see all the dates together
afterwards. The arithmetic is that of `solve_problems`, so the results agree to the last bit.
"""

from bisect import bisect_left
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchswarm.problem.batched import Index, positions_of
from torchswarm.problem.cardinality import any_discrete
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.program import Optimum
from torchswarm.problem.reductions.turnover import Kinked
from torchswarm.problem.regroup import uncut_batches
from torchswarm.problem.status import Status, all_ok, has_weights
from torchswarm.runtime.devices import CPU
from torchswarm.solvers import routes
from torchswarm.solvers.assembly import put
from torchswarm.solvers.base import Job, Solver
from torchswarm.solvers.breach import out_of_breach
from torchswarm.solvers.convex.certificate import Descent
from torchswarm.solvers.driver import Driver, batch_rules, check_solvable, solve_problems
from torchswarm.solvers.placement import placed
from torchswarm.solvers.relaxation import as_weights, at_full_size, held, relax
from torchswarm.solvers.solution import Solution


class Refuted(Exception):
    """The verifier refused weights that later dates have started from."""


@dataclass
class _Link:
    """One batch: the `positions` of its problems, and what is found for them so far."""

    positions: list[int]
    fitness: Fitness
    kinked: Kinked
    job: Job
    route: routes.Route | None = None
    descents: list[Descent] = field(default_factory=list)
    optima: list[Optimum] = field(default_factory=list)

    def from_holdings(self, index: Index, holdings: Tensor) -> Fitness:
        fitness = self.fitness.take(index)
        return fitness.on(self.kinked.take(index).applied(fitness.batch, holdings))

    def solve(self, fitness: Fitness) -> tuple[Tensor, Tensor]:
        """The weights [m, 1, n] and the statuses [m] of the next problems."""
        if self.route is None:  # every date has the first one's
            self.route = routes.first_route(fitness.program(), compiled=self.job.compiled)
        if (descend := self.route.descend) is None:
            self.optima.append(found := relax(fitness, self.job))
            return found.point[:, None], found.status
        # The proof would take longer than this solve, and costs little for all dates at once.
        reduction = fitness.reduction()
        self.descents.append(stop := descend(reduction.program, held(fitness.batch)))
        return fitness.at_full_size(reduction.weights(stop.point[:, None])), stop.status

    def proven(self, fitness: Fitness) -> Optimum:
        """Of all the problems."""
        if self.optima:
            return Optimum.join(self.optima)
        reduction = fitness.reduction()
        stop = Descent(*map(torch.cat, zip(*self.descents, strict=True)))
        found = routes.tightened(reduction.program, stop.proven(reduction.program))
        return at_full_size(fitness, as_weights(fitness, reduction, found))


def can_chain(
    problems: Problems, at_once: int, objective: Objective, solver: Solver, job: Job
) -> bool:
    """Whether the convex optimum is the answer, and so many `at_once` are solved on the CPU."""
    ends_at_optimum = solver.ends_at_optimum and not solver.expects_seeds(problems, objective, job)
    depends_on_holdings = problems.depends_on_holdings and not problems.is_plan
    is_on_cpu = placed(job, problems.take(slice(at_once)), 1, objective, solver).device == CPU
    is_convex = objective.is_exact(with_l2=problems.l2 is not None)
    is_convex = is_convex and not any_discrete(problems)
    return is_convex and ends_at_optimum and depends_on_holdings and is_on_cpu


class Chain:
    """The `problems` are in the order of their turns, and have one of the `seeds` [M, 1] each."""

    def __init__(
        self, problems: Problems, seeds: Tensor, objective: Objective, solver: Solver, job: Job
    ) -> None:
        self._holdings = problems.mean.new_zeros(len(problems), problems.count_columns())
        self.problems = replace(problems, holdings=self._holdings)
        check_solvable(self.problems, objective, solver, job)
        self._seeds, self._objective = seeds, objective
        self._decided = 0
        self._is_settled = torch.zeros(len(problems), dtype=torch.bool, device=CPU)
        self._driver = Driver(solver, replace(job, device=CPU))
        self._solution = self._driver.blank(len(problems), 1, problems.count_columns())
        self._links = []
        everyone = torch.arange(len(problems), device=CPU)
        rules = batch_rules(self.problems, objective, solver, self._driver.job)
        for index, batch, kinked in uncut_batches(self.problems, *rules):
            assert kinked is not None
            own = everyone[index].tolist(), objective.fitness(batch), kinked, self._driver.job
            self._links.append(_Link(*own))

    def decide(self, holdings: Tensor) -> tuple[Tensor, Tensor]:
        """Weights [m, 1, N] and statuses [m, 1] of the next m problems, from their `holdings`."""
        first, self._decided = self._decided, self._decided + holdings.shape[0]
        turn = slice(first, self._decided)
        self._holdings[turn, : holdings.shape[1]] = holdings
        for link in self._links:
            own = slice(*(bisect_left(link.positions, end) for end in (turn.start, turn.stop)))
            if not (positions := link.positions[own]):
                continue
            rows = turn if len(positions) == holdings.shape[0] else positions
            fitness = link.from_holdings(own, self._holdings[rows])
            weights, status = link.solve(fitness)
            self._solution.weights[rows] = fitness.batch.asset_weights(weights)
            self._solution.status[rows, 0] = status
        if not all_ok(status := self._solution.status[turn]):
            self._decide_in_full(first + (status[:, 0] != Status.OK).nonzero()[:, 0])
        return self._solution.weights[turn], status

    def _decide_in_full(self, index: Tensor) -> None:
        """Fallbacks and breaches take further solves."""
        self._is_settled[index] = True
        task = self.problems.take(index), self._seeds[index], self._objective
        how = self._driver.solver, self._driver.job
        self._solution = put(
            self._solution, index, out_of_breach(*task, *how, solve_problems(*task, *how))
        )

    def verified(self) -> Solution:
        """The solution of all the problems, once each has had its turn.

        Raises:
            Refuted: if proving and verifying a date changes the weights that `decide` gave for it.
        """
        for link in self._links:
            index = torch.tensor(link.positions, device=CPU)
            if not (is_open := ~self._is_settled[index]).any():
                continue
            fitness = link.from_holdings(slice(None), self._holdings[index])
            own = positions_of(is_open)
            found, fitness, index = link.proven(fitness).take(own), fitness.take(own), index[own]
            part = self._driver.settle(fitness, found, self._seeds[index])
            part = replace(part, weights=fitness.batch.asset_weights(part.weights))
            if not (
                has_weights(part.status).all() and part.weights.equal(self._solution.weights[index])
            ):
                raise Refuted
            self._solution = put(self._solution, index, part)
        return self._solution
