"""The seam for solvers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError, keyword, parameter
from torchswarm.estimation.panel import Panel
from torchswarm.problem.batched import Index
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.program import Optimum
from torchswarm.problem.reads import Reads
from torchswarm.problem.terms.measure import Measure
from torchswarm.runtime.devices import CPU

SWARM = keyword("solver", "swarm", written="Swarm()")
EXACT = keyword("solver", "exact", written="Exact()")


@dataclass(frozen=True)
class Job:
    """Where and how to solve. `placement.py` settles the devices once the problems are known.

    Attributes:
        device: where swarms run, and where the weights are left.
        engine: may be "auto".
        trace: asks for each step's best.
        is_named: whether the caller chose the device. If not, a GPU is only on offer, and the CPU
            means that none has been looked for yet.
        exact_device: where the work in double precision is done.
    """

    device: torch.device
    engine: str = "auto"
    trace: bool = False
    is_named: bool = True
    exact_device: torch.device = CPU

    @property
    def compiled(self) -> bool:
        """Whether that work takes the CPU's compiled methods, and not tensor operations."""
        return self.exact_device == CPU and self.engine in ("auto", "numba")

    @property
    def exact_engine(self) -> str:
        return "numba" if self.compiled else "torch"


@dataclass(frozen=True)
class Form:
    """What is known of some problems from their settings alone.

    Attributes:
        is_convex: whether the exact solver takes them, but for any discrete rules.
        has_other_rules: whether they have discrete rules or fees besides holding limits.
    """

    objective: Objective
    is_convex: bool
    has_holding_limits: bool
    job: Job
    has_other_rules: bool = False
    has_own_limits: bool = False


@dataclass(frozen=True)
class Proposal:
    """A solver's answer, before the verifier has seen it. S is 1 unless it `used_seeds`.

    Attributes:
        weights: [M, S, n], by coordinate.
        engine: what ran.
        used_seeds: whether another seed could give other weights.
        status: [M, S]. One that claims an optimum stands only if the verifier accepts the weights.
        bound: [M], a score that no portfolio beats, if it knows more than the relaxation.
        steps: [M, S], of an iterative search.
        history: [M, S, trace_length], its best score so far.
    """

    weights: Tensor
    engine: str
    used_seeds: bool = False
    status: Tensor | None = None
    steps: Tensor | None = None
    history: Tensor | None = None
    bound: Tensor | None = None


class Asking(Protocol):
    """A solver's inputs, one decision at a time."""

    def inputs(self, window: int, holdings: np.ndarray) -> np.ndarray:
        """[N], from the `holdings` [N]."""

    def conclude(self) -> None:
        """Report on all the decisions."""


class Solver(ABC):
    """A way to find weights. The driver batches, relaxes and verifies around it.

    These members serve the driver, and are no part of the public API.
    """

    @abstractmethod
    def propose(self, fitness: Fitness, relaxation: Optimum, seeds: Tensor, job: Job) -> Proposal:
        """Weights for problems that are not known to be infeasible, for seeds [M or 1, S].

        The `relaxation` is the optimum under the convex limits alone, as `relax` gives it.
        """

    @property
    def risk_measure(self) -> Measure | None:
        """One on scenarios that it follows, whatever the objective."""
        return None

    def check_choices(self, objective: Objective, constraints: Constraints | None) -> None:  # noqa: B027
        """Refuse what this solver can't do, as far as that shows without data."""

    def check_problems(self, problems: Problems, objective: Objective, job: Job) -> None:  # noqa: B027
        """Refuse the rest of what it can't do."""

    def reads(self, form: Form) -> Reads:
        """The inputs that can sway its weights, the objective's included. By default, all."""
        return ~Reads.NOTHING

    def why_unused(self, form: Form) -> dict[str, str]:
        """For each field that the user set, why it can't sway the weights, or "" if it can."""
        return {}

    def expects_seeds(self, problems: Problems, objective: Objective, job: Job) -> bool:
        """Whether seeds are likely to matter. If not, a sweep tries one on behalf of all."""
        return False

    def always_traces(self, problems: Problems, objective: Objective, job: Job) -> bool:
        """Whether the search that a trace records runs in any case, so that it costs nothing."""
        return False

    def evaluations(self, problems: Problems, objective: Objective, job: Job) -> int:
        """The most portfolios that each seed's search scores, or 0 if none is sure to run."""
        return 0

    def limits_for(self, constraints: Constraints | None) -> Constraints | None:
        """The limits that apply when these are given. None is the paper's search box."""
        return constraints

    def inputs(self, panel: Panel) -> np.ndarray | None:
        """Its own values [W, N] for each window, if it `has_inputs`. They reach `Batch.inputs`."""
        return None

    def asking(self, panel: Panel) -> "Asking":
        """In place of `inputs`, if those need the holdings."""
        raise NotImplementedError

    @property
    def needs_holdings(self) -> bool:
        return False

    @property
    def has_inputs(self) -> bool:
        return False

    @property
    def reads_windows(self) -> bool:
        """Whether its `inputs` come from the windows' returns."""
        return False

    @property
    def needs_whole_covariance(self) -> bool:
        """Whether it reads the matrix's entries, even under a factor model."""
        return False

    @property
    def optimises(self) -> bool:
        """False for a rule. Nothing is then relaxed or proven, and the objective only scores."""
        return True

    @property
    def ends_at_optimum(self) -> bool:
        """Whether it solves convex problems exactly, so that its weights have a gradient."""
        return False

    @property
    def insists_on_proof(self) -> bool:
        """Whether only a proven optimum may have the status OK."""
        return False

    @property
    def takes_fallback(self) -> bool:
        """Whether a ratio that no portfolio makes positive gives way to its fallback."""
        return self.optimises

    @property
    def searches_a_seed(self) -> int:
        """How many sets of weights it holds at once for each seed."""
        return 1

    @property
    def trace_length(self) -> int:
        """The steps in a trace, or 0 if it keeps none."""
        return 0


def check_solver(solver: object) -> Solver:
    if not isinstance(solver, Solver):
        raise InputError(
            parameter("solver")
            + f" is {solver!r}; give Swarm(...), Exact(), or a rule such as HRP()"
        )
    return solver


def seeds_of(seeds: Tensor, index: Index) -> Tensor:
    """The rows of seeds [M or 1, S] that belong to the problems at `index`."""
    if len(seeds) == 1:
        return seeds
    return seeds[index if isinstance(index, slice) else index.cpu()]
