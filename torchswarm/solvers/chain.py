"""Dates that follow one another, each starting from what the last one left.

All that does not depend on the holdings is built once for many dates. A date then only lays its
turnover and costs over that, and is solved. The verifier sees all the dates together afterwards.
The arithmetic is that of `solve_problems`, so the results are the same to the last bit.
"""

from bisect import bisect_left
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchswarm.problem.batched import Index, positions_of
from torchswarm.problem.cardinality import any_holding_limits
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.program import Optimum
from torchswarm.problem.reductions.turnover import Kinked
from torchswarm.problem.regroup import uncut_batches
from torchswarm.problem.status import Status, all_ok, has_weights
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Job, Solver
from torchswarm.solvers.breach import out_of_breach
from torchswarm.solvers.driver import Driver, batch_rules, put, solve_problems
from torchswarm.solvers.placement import placed
from torchswarm.solvers.relaxation import relax
from torchswarm.solvers.solution import Solution


class Refuted(Exception):
    """The verifier refused weights that later dates have started from."""


@dataclass
class _Link:
    """One batch: the `positions` of its problems, and the optima of those that have had their turn."""

    positions: list[int]
    fitness: Fitness
    kinked: Kinked
    optima: list[Optimum] = field(default_factory=list)

    def from_holdings(self, index: Index, holdings: Tensor) -> Fitness:
        fitness = self.fitness.take(index)
        return fitness.on(self.kinked.take(index).applied(fitness.batch, holdings))


def can_chain(problems: Problems, objective: Objective, solver: Solver, job: Job) -> bool:
    """Whether the convex optimum is the answer, and is found on the CPU."""
    is_exact = solver.ends_at_optimum and not solver.expects_seeds(problems, objective, job)
    has_kinks = problems.cost is not None or any(
        each.needs_holdings for each in problems.limits or ()
    )
    is_here = placed(job, problems, 1, objective, solver).device == CPU
    return is_exact and has_kinks and is_here and not any_holding_limits(problems)


class Chain:
    """The `problems` are in the order of their turns, and have one of the `seeds` [M, 1] each."""

    def __init__(
        self, problems: Problems, seeds: Tensor, objective: Objective, solver: Solver, job: Job
    ) -> None:
        self._holdings = problems.mean.new_zeros(len(problems), problems.count_columns())
        self.problems = replace(problems, holdings=self._holdings)
        self._seeds, self._objective = seeds, objective
        self._driver = Driver(solver, replace(job, device=CPU))
        self._solution = self._driver.blank(len(problems), 1, problems.count_columns())
        self._links = []
        everyone = torch.arange(len(problems), device=CPU)
        rules = batch_rules(objective, self._driver.job)
        for index, batch, kinked in uncut_batches(self.problems, *rules):
            assert kinked is not None
            self._links.append(_Link(everyone[index].tolist(), objective.fitness(batch), kinked))

    def decide(self, first: int, holdings: Tensor) -> tuple[Tensor, Tensor]:
        """The weights [m, 1, N] and statuses [m, 1] of the next m problems, from their `holdings`."""
        turn = slice(first, first + holdings.shape[0])
        self._holdings[turn, : holdings.shape[1]] = holdings
        for link in self._links:
            own = slice(*(bisect_left(link.positions, end) for end in (turn.start, turn.stop)))
            if not (positions := link.positions[own]):
                continue
            rows = turn if len(positions) == holdings.shape[0] else positions
            fitness = link.from_holdings(own, self._holdings[rows])
            link.optima.append(found := relax(fitness, self._driver.job))
            self._solution.weights[rows] = fitness.batch.asset_weights(found.point[:, None])
            self._solution.status[rows, 0] = found.status
        if not all_ok(status := self._solution.status[turn]):
            self._decide_in_full(first + (status[:, 0] != Status.OK).nonzero()[:, 0])
        return self._solution.weights[turn], status

    def _decide_in_full(self, index: Tensor) -> None:
        """Fallbacks and breaches take further solves."""
        task = self.problems.take(index), self._seeds[index], self._objective
        how = self._driver.solver, self._driver.job
        self._solution = put(
            self._solution, index, out_of_breach(*task, *how, solve_problems(*task, *how))
        )

    def verified(self) -> Solution:
        """Of all the problems, once each has had its turn."""
        for link in self._links:
            found = Optimum.join(link.optima)
            if not (is_optimum := found.status == Status.OK).any():
                continue
            own = positions_of(is_optimum)
            index = torch.tensor(link.positions, device=CPU)[own]
            fitness = link.from_holdings(own, self._holdings[index])
            part = self._driver.settle(fitness, found.take(own), self._seeds[index])
            part = replace(part, weights=fitness.batch.asset_weights(part.weights))
            if not (
                has_weights(part.status).all() and part.weights.equal(self._solution.weights[index])
            ):
                raise Refuted
            self._solution = put(self._solution, index, part)
        return self._solution
