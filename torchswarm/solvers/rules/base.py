"""What rules share: they weigh the assets by a formula, and are then brought within the limits."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchswarm.errors import InputError, keyword, parameter
from torchswarm.problem.batch import Batch
from torchswarm.problem.cardinality import largest_weights
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives import NAMED
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.program import Optimum
from torchswarm.problem.reads import Reads
from torchswarm.problem.status import Status
from torchswarm.problem.verify import meets_limits
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import SWARM, Form, Job, Proposal, Solver
from torchswarm.solvers.integer.incumbent import RESTARTS
from torchswarm.solvers.nearest import nearest
from torchswarm.solvers.rules.scaling import scaled_to_caps, scaled_to_target

_LONG_ONLY = Constraints()


class Rule(Solver):
    """Weights that miss a limit are replaced by the nearest that meet them all.

    Before that they are scaled to any target for volatility, and down to any cap on risk or gross
    exposure, as far as the net exposure may move, since that keeps the rule's proportions.

    Attributes:
        weighs_by: the inputs of its formula.
    """

    weighs_by = Reads.COV
    without_weights = Status.FAILED

    @abstractmethod
    def weights(self, batch: Batch) -> Tensor:
        """[M, n], or NaN for a problem that the rule can't weigh."""

    def _statuses_without_weights(self, batch: Batch) -> Tensor | Status:
        return self.without_weights

    @property
    def optimises(self) -> bool:
        return False

    def reads(self, form: Form) -> Reads:
        return self.weighs_by

    def limits_for(self, constraints: Constraints | None) -> Constraints:
        return constraints or _LONG_ONLY

    def check_choices(self, objective: Objective, constraints: Constraints | None) -> None:
        if objective not in (NAMED["sharpe"], NAMED["variance"]):
            raise InputError(
                keyword("solver", self)
                + " follows a rule, and would ignore "
                + keyword("objective", objective)
                + "; drop it, or use "
                + SWARM
            )
        if constraints is not None and constraints.custom:
            cause = " follows a rule, which can't search for weights within " + parameter("custom")
            raise InputError(keyword("solver", self) + cause + "; drop it, or use " + SWARM)

    def check_problems(self, problems: Problems, objective: Objective, job: Job) -> None:
        if problems.l2 is not None:
            cause = " follows a rule, and would ignore " + parameter("l2")
            raise InputError(keyword("solver", self) + cause + "; drop it")

    def propose(self, fitness: Fitness, relaxation: Optimum, seeds: Tensor, job: Job) -> Proposal:
        batch = fitness.batch
        weights = self.weights(batch)
        is_weighed = weights.isfinite().all(1)
        status = torch.where(is_weighed, Status.OK, self._statuses_without_weights(batch))
        weights = scaled_to_caps(
            batch, scaled_to_target(batch, weights.where(is_weighed[:, None], 0))
        )
        outside = (is_weighed & ~meets_limits(batch, weights[:, None])[:, 0]).nonzero()[:, 0]
        if len(outside):
            weights[outside], status[outside] = _within_limits(
                batch.take(outside), weights[outside], job
            )
        return Proposal(weights[:, None], "rule", status=status[:, None])

    def invested(self, shares: Tensor, batch: Batch) -> Tensor:
        """Positive `shares` [M, n] scaled to the allowed net exposure that is nearest to 1."""
        weights = shares / shares.sum(1, keepdim=True)
        net = batch.region.budget_near(weights)
        return weights * net if isinstance(net, float) else weights * net.where(net > 0, 1)


def _within_limits(batch: Batch, weights: Tensor, job: Job) -> tuple[Tensor, Tensor]:
    start = weights
    if batch.cardinality is not None:  # the search starts from the largest weights
        start = largest_weights(batch.cardinality, weights[:, None])[:, 0]
    seed = torch.zeros(1, 1, dtype=torch.int64, device=CPU)  # a rule has none, so all share one
    return nearest(batch, weights, start, seed, job, restarts=RESTARTS)


def variances(batch: Batch) -> Tensor:
    """[M, n], with infinity for padding, and NaN for a riskless coordinate."""
    diagonal = batch.cov.diagonal()
    return diagonal.where(diagonal > 0, torch.nan).where(batch.sizes > 0, torch.inf)
