"""The seam for objectives. Each becomes a score, of which more is better."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Batched
from torchswarm.problem.reads import Reads

if TYPE_CHECKING:
    from torchswarm.problem.objectives.quadratic import QuadraticFitness


class Objective(ABC):
    """What is optimised. Derive from `QuadraticObjective` or `ScenarioObjective`.

    Attributes:
        maximises: whether a larger value is better.
        reads: what its value depends on. By default, all that it can see.
        needs_returns: whether it reads the window's returns, and not only their moments.
        needs_benchmark: whether it reads the market's first benchmark.
        needs_holdings: whether it reads what is held.
        takes_padding: whether it allows for periods of padding, so that windows of different
            lengths can share a batch.
        is_convex: whether the exact solver takes it.
        is_homogeneous: whether it ranks two portfolios alike when both are scaled by one factor.
        break_even: for a ratio, its value when nothing is gained.
        takes_costs: whether it has a return from which trading costs can be taken.
        has_many_peaks: whether a local search needs many starts to get past local optima.
        is_users: whether it runs a user's code, which may read tensors on the host or count its
            calls, and which expects the assets of its own market alone.
    """

    maximises = True
    reads = Reads.MEAN | Reads.COV | Reads.RETURNS | Reads.COSTS | Reads.CLOCK | Reads.HOLDINGS
    needs_returns = False
    needs_benchmark = False
    needs_holdings = False
    takes_padding = False
    is_convex = False
    is_homogeneous = False
    break_even = 0.0
    takes_costs = True
    has_many_peaks = False
    is_users = False

    def is_exact(self, *, with_quadratics: bool) -> bool:
        """Whether the exact solver takes it, with or without a quadratic limit or penalty."""
        return self.is_convex and not (self.needs_returns and with_quadratics)

    @property
    def fallback(self) -> "Objective | None":
        """For a ratio, what to solve instead when no portfolio gains."""
        return None

    @property
    def risk(self) -> "Objective | None":
        """What a frontier minimises in its place, if it has one."""
        return None

    @property
    def risk_name(self) -> str:
        """For such a risk, what a picture calls it."""
        return type(self).__name__.lower()

    @property
    def numbers(self) -> tuple[float, ...]:
        """All its settings, if they are numbers that may differ among the problems of a batch."""
        return ()

    def numbers_in(self, batch: Batch) -> tuple[Tensor | float, ...]:
        """Each of `numbers`: by problem [M] if the batch has its own."""
        return self.numbers if batch.numbers is None else batch.numbers.unbind(1)

    def reported(self, value: Tensor) -> Tensor:
        """The value as users know it, where a rising function of that was optimised."""
        return value

    @abstractmethod
    def fitness(self, batch: Batch) -> "Fitness":
        """The objective on the problems of `batch`."""


@dataclass(frozen=True)
class Fitness(Batched, ABC):
    """An objective on a batch, as a score to maximise."""

    batch: Batch
    objective: Objective
    unit: Tensor  # [M], turns a score into the objective's value

    @property
    def convex_form(self) -> "QuadraticFitness | None":
        return None

    @property
    def is_exact(self) -> bool:
        """Whether the exact solver takes it under these convex limits."""
        return self.objective.is_convex

    def gains_nothing(self, weights: Tensor, score: Tensor) -> Tensor:
        """For a ratio, which [M, S] of weights [M, S, n] with that `score` do not break even."""
        return score <= self.objective.break_even

    @property
    @abstractmethod
    def numbers_per_portfolio(self) -> int:
        """About how many numbers it takes to give one portfolio its final score."""

    @abstractmethod
    def score(self, weights: Tensor) -> Tensor:
        """Quick scores [M, X] of weights [M, n, X], in their own dtype. None is NaN or +inf."""

    @abstractmethod
    def final_score(self, weights: Tensor) -> Tensor:
        """The reported scores [M, S] of float64 weights [M, S, n]. -inf or NaN is a failure."""

    def value(self, score: Tensor) -> Tensor:
        """The objective's values [M, ...] at these scores."""
        unit = self.unit.to(score.device).view(-1, *[1] * (score.ndim - 1))
        return self.objective.reported(score * unit + 0.0)  # and never -0.0

    def at_full_size(self, weights: Tensor) -> Tensor:
        """Of the multiples of weights [M, S, n] that score the same, the largest allowed."""
        return weights

    def smoothed(self, weights: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """`score`, and a function [M, X] whose gradient to follow for a step of that length."""
        score = self.score(weights)
        return score, score
