"""Weights that are already known, and need only the verifier's value, status and gap."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.program import Optimum
from torchswarm.solvers.base import Job, Proposal, Solver


@dataclass(frozen=True)
class AsGiven(Solver):
    """Proposes each problem's first guess as it stands. `is_optimum` asks how near to one it is."""

    is_optimum: bool = True

    @property
    def optimises(self) -> bool:
        return self.is_optimum

    @property
    def takes_fallback(self) -> bool:
        return False

    def propose(self, fitness: Fitness, relaxation: Optimum, seeds: Tensor, job: Job) -> Proposal:
        return Proposal(fitness.batch.guesses[:, :1], job.exact_engine)
