"""The steps around every solver: regroup, relax, propose, verify, fall back."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nan

from torchswarm.errors import InputError, keyword, parameter
from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import positions_of
from torchswarm.problem.cardinality import any_discrete
from torchswarm.problem.objectives import UTILITY
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.objectives.least_cost import LeastCost
from torchswarm.problem.objectives.value_at_risk import VaR
from torchswarm.problem.problems import Problems
from torchswarm.problem.program import Optimum
from torchswarm.problem.reductions.ratio import may_shrink, shrinking_hedges
from torchswarm.problem.regroup import batches
from torchswarm.problem.status import Status, all_ok, has_weights, is_optimised
from torchswarm.problem.verify import PROVEN, final_scores, proven_gap, verify
from torchswarm.runtime import helpers, threads
from torchswarm.runtime.devices import CPU, float64_device
from torchswarm.runtime.halving import Tile, in_tiles_that_fit
from torchswarm.runtime.transfers import all_sent, largest, sent
from torchswarm.solvers import plans
from torchswarm.solvers.assembly import put, released, widened
from torchswarm.solvers.base import Job, Solver, seeds_of
from torchswarm.solvers.placement import placed
from torchswarm.solvers.relaxation import relax, unrelaxed
from torchswarm.solvers.solution import Solution

BATCH_NUMBERS = {"cpu": 2**23, "cuda": 2**25}  # in a batch's largest float64 arrays
WEIGHTS_AT_ONCE = 2**25  # problems x seeds x assets, of which a batch holds several copies
_FEW_WEIGHTS = 2**18  # so few that a copy of them costs nothing

if hasattr(os, "register_at_fork"):
    # OpenMP's threads do not survive a fork, and a child that waits for them hangs.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def solve_problems(
    problems: Problems, seeds: Tensor, objective: Objective, solver: Solver, job: Job
) -> Solution:
    """Solve for seeds [S] or [M, S]. A problem that has no answer gets a status, not an error.

    The problems and the seeds are on the CPU. The solution's tensors stay where they were made.
    """
    check_solvable(problems, objective, solver, job)
    seeds = torch.atleast_2d(seeds)
    job = placed(job, problems, seeds.shape[1], objective, solver)
    with solving(problems, seeds.shape[1], objective, solver):
        solution = Driver(solver, job).solve_what_fits(problems, seeds, objective)
    return released(solution)


@contextmanager
def solving(problems: Problems, seeds: int, objective: Objective, solver: Solver) -> Iterator[None]:
    """Small operations are quicker in inference mode, but a finish may need gradients."""
    assets = problems.count_columns()
    is_small = len(problems) * seeds * assets < _FEW_WEIGHTS
    with (
        torch.inference_mode(is_small and not (objective.needs_returns or problems.own_limits)),
        torch.no_grad(),
        threads.sized_for(len(problems) * assets * max(assets, seeds)),
        helpers.expecting(_later_kernels(problems, objective, solver)),
    ):
        yield


def _later_kernels(problems: Problems, objective: Objective, solver: Solver) -> list[str]:
    """The groups of kernels that are slow to compile, and that a solve reaches last."""
    if isinstance(objective, VaR):
        return ["scenarios"]
    branches = solver.optimises and objective.is_convex and any_discrete(problems)
    return ["branch and bound"] if branches else []


def batch_rules(
    problems: Problems, objective: Objective, solver: Solver, job: Job
) -> tuple[int, bool, bool]:
    """The arguments of `batches`. On a GPU, padding every window costs less than taking turns."""
    kind = float64_device(job.device).type
    takes_padding = objective.takes_padding or not objective.needs_returns
    return (
        BATCH_NUMBERS[kind] // solver.searches_a_seed,
        takes_padding and not problems.own_limits,
        kind == "cuda",
    )


@dataclass(frozen=True)
class Driver:
    """A batch's solutions are by coordinate, and have one column unless they used seeds."""

    solver: Solver
    job: Job

    @property
    def trace_length(self) -> int:
        return self.solver.trace_length if self.job.trace else 0

    def solve_what_fits(self, problems: Problems, seeds: Tensor, objective: Objective) -> Solution:
        """All at once, or if memory runs out, half as many problems at a time, and then seeds."""
        solve = self.solve_plans if problems.is_plan else self.solve_all
        whole = Tile(slice(0, len(problems)), slice(0, seeds.shape[1]))

        def solve_tile(tile: Tile) -> Solution:
            some = problems if tile == whole else problems.take(tile.problems)
            own_seeds = seeds_of(seeds, tile.problems)[:, tile.seeds]
            return solve(some.to(self.job.exact_device, torch.float64), own_seeds, objective)

        solution = None
        parts = in_tiles_that_fit(solve_tile, whole, whole.size, self._too_large, seeds_first=False)
        for tile, part in parts:
            if tile == whole:
                return part
            solution = solution or self.blank(len(problems), seeds.shape[1], part.weights.shape[2])
            solution = put(solution, tile.problems, part, tile.seeds)
        assert solution is not None
        return solution

    def _too_large(self) -> InputError:
        device = self.job.exact_device
        other = ", or " + keyword("device", "cpu") if device != CPU else ""
        cause = f"one problem needs more memory than is free on {device}; "
        return InputError(cause + "use fewer assets or rows" + other)

    def solve_all(self, problems: Problems, seeds: Tensor, objective: Objective) -> Solution:
        """By asset, with a column for each seed."""
        shape = len(problems), seeds.shape[1], problems.count_columns()
        solution = None
        rules = batch_rules(problems, objective, self.solver, self.job)
        for index, batch in batches(problems, *rules):
            a_seed = len(batch) * self.solver.searches_a_seed * max(shape[2], self.trace_length)
            block = max(1, WEIGHTS_AT_ONCE // a_seed)
            for first in range(0, seeds.shape[1], block):
                columns = slice(first, first + block)
                part = self.solve_batch(batch, seeds_of(seeds, index)[:, columns], objective)
                part = replace(part, weights=batch.asset_weights(part.weights))
                if self.is_whole(part, *shape[:2]):
                    return part
                solution = solution or self.blank(*shape)
                if not part.used_seeds:  # this one answer stands for every seed
                    solution = put(solution, index, part)
                    break
                solution = put(solution, index, part, columns)
        return solution or self.blank(*shape)

    def solve_plans(self, problems: Problems, seeds: Tensor, objective: Objective) -> Solution:
        """The same for plans."""
        solution = self.blank(len(problems), seeds.shape[1], problems.count_columns())
        rules = batch_rules(problems, objective, self.solver, self.job)
        for index, part in plans.solve(problems, objective, self.solver, self.job, rules):
            solution = put(solution, index, part)
        return solution

    def solve_batch(self, batch: Batch, seeds: Tensor, objective: Objective) -> Solution:
        fitness = objective.fitness(batch)
        relaxation = relax(fitness, self.job) if self.solver.optimises else unrelaxed(batch)
        return self.settle(fitness, relaxation, seeds)

    def settle(self, fitness: Fitness, relaxation: Optimum, seeds: Tensor) -> Solution:
        """Propose, verify and fall back."""
        fallback = fitness.objective.fallback if self.solver.takes_fallback else None
        if all_ok(relaxation.status):
            solution = self._verified(fitness, relaxation, seeds)
        else:
            solution = self.blank(len(fitness.batch), 1, fitness.batch.width)
            solution.status[:] = relaxation.status[:, None]
            is_open = relaxation.status != Status.INFEASIBLE
            if fallback is not None:
                is_open &= relaxation.status != Status.NO_EXCESS_RETURN
            if is_open.any():
                index = positions_of(is_open)
                own = fitness.take(index), relaxation.take(index), seeds_of(seeds, index)
                part = self._verified(*own)
                solution = put(widened(solution, part), index, part)
        if fallback is None or all_ok(solution.status):
            return solution
        solution = put(self.blank(*solution.weights.shape), slice(None), solution)  # to write into
        hopeless = solution.status == Status.NO_EXCESS_RETURN
        too_costly = hopeless & self._pays_before_costs(fitness, hopeless.any(1))[:, None]
        solution = self._fall_back(fitness, solution, seeds, fallback, hopeless & ~too_costly)
        return self._fall_back(fitness, solution, seeds, LeastCost(), too_costly)

    def _pays_before_costs(self, fitness: Fitness, asked: Tensor) -> Tensor:
        """Which [M] of the problems `asked` about would have an excess return if trading were free.

        Their least variance would take more trading than the best ratio did at a lower cost.
        """
        pays = torch.zeros_like(asked)
        if fitness.batch.costs is not None and asked.any():
            batch = fitness.batch.take(positions_of(asked))
            free = replace(batch, costs=None)
            pays[asked] = relax(fitness.objective.fitness(free), self.job).status == Status.OK
        return pays

    def _verified(self, fitness: Fitness, relaxation: Optimum, seeds: Tensor) -> Solution:
        proposal = self.solver.propose(fitness, relaxation, seeds, self.job)
        weights = proposal.weights
        there = fitness if weights.device == relaxation.point.device else fitness.to(weights.device)
        score, status = verify(there, weights, optimised=self.solver.optimises)
        steps = torch.zeros_like(status) if proposal.steps is None else proposal.steps
        score, status, steps = all_sent((score, status, steps), self.job.exact_device)
        if proposal.status is not None and not all_ok(proposal.status):
            stands = ~is_optimised(proposal.status) | (status == Status.OK)
            status = proposal.status.where(stands, status)
        bound = relaxation.bound if proposal.bound is None else proposal.bound
        gap = proven_gap(fitness, score, bound, relaxation.point)
        if self.solver.insists_on_proof and not largest(gap) < PROVEN:
            status = status.masked_fill((status == Status.OK) & ~(gap < PROVEN), Status.UNPROVEN)
        value = fitness.value(score)
        if not all_ok(status):
            answered = has_weights(status)
            weights = weights.where(sent(answered, weights.device)[..., None], 0)
            value, gap = value.where(answered, nan), gap.where(is_optimised(status), nan)
        shrunk_by = {}
        if fitness.objective.is_ratio and self.solver.optimises and may_shrink(fitness.batch):
            optimal = weights.to(status.device).where(is_optimised(status)[..., None], nan)
            shrunk_by = shrinking_hedges(fitness.batch, optimal.mT)
        history = proposal.history
        if history is not None:
            history = fitness.value(history.cpu().double())
        return Solution(
            weights=weights,
            value=value,
            gap=gap,
            status=status,
            steps=steps,
            history=history,
            engine=proposal.engine,
            device=str(self.job.device),
            used_seeds=proposal.used_seeds,
            _shrunk_by=shrunk_by,
        )

    def _fall_back(
        self,
        fitness: Fitness,
        solution: Solution,
        seeds: Tensor,
        fallback: Objective,
        hopeless: Tensor,
    ) -> Solution:
        """Replace the answers that are `hopeless` [M, S or 1] by the `fallback` objective's."""
        if not hopeless.any():
            return solution
        index = positions_of(hopeless.any(1))
        fitness = fitness.take(index)
        safest = self.solve_batch(fitness.batch, seeds_of(seeds, index), fallback)
        found = is_optimised(safest.status)
        value = fitness.value(final_scores(fitness, safest.weights.to(self.job.exact_device)))
        safest = replace(
            safest,
            value=value.where(found & value.isfinite(), nan),
            gap=torch.full_like(value, nan),
            status=torch.where(found, Status.NO_EXCESS_RETURN, safest.status),
            history=None,
        )
        return put(widened(solution, safest), index, safest, only=hopeless[index])

    def is_whole(self, part: Solution, problems: int, seeds: int) -> bool:
        """Whether `part` can stand as the solution of them all, with no copy into a blank."""
        lacks_history = self.trace_length and part.history is None
        is_here = part.weights.device == float64_device(self.job.device)
        return part.status.shape == (problems, seeds) and is_here and not lacks_history

    def blank(self, problems: int, seeds: int, width: int) -> Solution:
        device = self.job.exact_device
        value = torch.full((problems, seeds), nan, dtype=torch.float64, device=device)
        history = None
        if self.trace_length:
            history = value.new_full((problems, seeds, self.trace_length), nan, device="cpu")
        return Solution(
            weights=value.new_zeros(problems, seeds, width, device=float64_device(self.job.device)),
            value=value,
            gap=value.clone(),
            status=torch.full_like(value, Status.NO_DATA, dtype=torch.int64),
            steps=torch.zeros_like(value, dtype=torch.int64),
            history=history,
            engine="",
            device=str(self.job.device),
            used_seeds=False,
        )


def check_solvable(problems: Problems, objective: Objective, solver: Solver, job: Job) -> None:
    """Refuse problems that the solver can't take, and costs that the objective would ignore."""
    solver.check_problems(problems, objective, job)
    costs = (problems.cost, problems.borrowing, problems.fee, problems.impact)
    if not any(each is not None and each.any() for each in costs):
        return
    if not solver.optimises:
        raise InputError(
            keyword("solver", solver)
            + " follows a rule, which costs can't steer; drop "
            + parameter("cost_horizon")
            + " in a sweep, whose backtest still pays them, or the "
            "costs themselves for one portfolio"
        )
    if not objective.takes_costs:
        raise InputError(
            "costs come off the expected return, which "
            + keyword("objective", objective)
            + " ignores; use "
            + UTILITY
            + ", or limit trading with "
            + parameter("max_turnover")
        )
