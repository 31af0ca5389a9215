"""Shadow prices: how the value changes for each unit that a limit's binding end is raised.

Each binding limit is moved a little, and the problem is solved again. That takes no code for any
route or objective, and gives the slope on the side that was asked for even where the multipliers
are not unique, as when ten assets sit on a cap of 10%.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchswarm.problem.limits.gauges import Gauge
from torchswarm.problem.mandate import Mandate
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.envelopes import relaxed
from torchswarm.problem.regroup import batches
from torchswarm.problem.status import Status, is_optimised
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Job, Solver
from torchswarm.solvers.driver import solve_problems, solving
from torchswarm.solvers.relaxation import relax

STEP = 2e-5  # of a limit's scale. A longer one meets more kinks, and a shorter one more rounding
BINDING = 1e-5  # of that scale: the most slack of a limit that may have a price
_ROUNDING = 2e-12  # of the value


@dataclass(frozen=True, eq=False)
class Pricing:
    """For the `weights` [N] that the `solver` found under a `mandate`, with that `seed`."""

    mandate: Mandate
    objective: Objective
    solver: Solver
    seed: int
    weights: Tensor

    @property
    def is_possible(self) -> bool:
        """Whether solving again is exact. A search's own noise would drown any small change."""
        problem = self.mandate.problem
        is_exact = self.objective.is_exact(with_l2=problem.l2 is not None)
        is_exact = is_exact and self.solver.ends_at_optimum and not problem.own_limits
        return problem.limits is not None and (is_exact or not self.solver.optimises)

    def price(self, gauge: Gauge) -> float:
        """NaN if the limit can move neither way."""
        if not self._may_bind(gauge):
            return 0.0
        # A floor may already be as high as any portfolio can reach.
        for direction in (1, -1) if gauge.can_move else ():
            if math.isfinite(slope := self._slope(gauge, direction)):
                return slope + 0.0
        return math.nan

    def _may_bind(self, gauge: Gauge) -> bool:
        """In a plan it may bind at a later step."""
        slack = gauge.tightest()[3]
        return slack <= BINDING * gauge.scale or (self.mandate.problem.is_plan and slack < math.inf)

    def _slope(self, gauge: Gauge, direction: int) -> float:
        """Both ends move, since one that is slack changes nothing."""
        if gauge.is_count:
            moved = self.mandate.moved(gauge, direction, direction)
            return direction * (self._solved(moved) - self._solved(self.mandate.problem))
        step = direction * STEP * gauge.scale
        near, far = (
            self._value(self.mandate.moved(gauge, change, change)) - self._unmoved
            for change in (step, 2 * step)
        )
        if abs(far) <= _ROUNDING * abs(self._unmoved):
            return 0.0
        return (4 * near - far) / (2 * step)  # Richardson's extrapolation to a step of 0

    @cached_property
    def _unmoved(self) -> float:
        return self._value(self.mandate.problem)

    def _value(self, problem: Problems) -> float:
        """Under discrete rules, the same assets are held, traded and large."""
        if problem.is_plan or not self.solver.optimises:
            return self._solved(problem)
        with solving(problem, 1, self.objective, self.solver):
            batch = next(batches(problem, 1))[1]
            if not batch.is_convex:
                own = batch.by_coordinate(self.weights[None])
                batch = relaxed(batch, batch.all_pieces().holding(own))
            fitness = self.objective.fitness(batch)
            found = relax(fitness, Job(CPU))
            return float(fitness.value(found.score)) if found.status == Status.OK else math.nan

    def _solved(self, problem: Problems) -> float:
        seed = torch.tensor([self.seed], device=CPU)
        found = solve_problems(problem, seed, self.objective, self.solver, Job(CPU))
        return float(found.value) if is_optimised(found.status) else math.nan
