"""The seam for objectives. Each becomes a score, of which more is better."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Batched
from torchswarm.problem.program import Program
from torchswarm.problem.reads import Reads
from torchswarm.problem.reductions.ratio import largest_allowed
from torchswarm.problem.reductions.search_box import Reduction, reduced

_SAME_RATIO = 1e-11  # as a share; more than scaling rounds away
_TINY_BOOK = 1e-3
_HALVINGS = 16


class Objective(ABC):
    """What is optimised. Derive from `QuadraticObjective`, `RiskObjective` or `ScenarioObjective`.

    Attributes:
        maximises: whether a larger value is better.
        reads: what its value depends on. By default, all that it can see.
        needs_returns: whether it reads the window's returns, and not only their moments.
        needs_order: whether it reads those as a sequence, so that they can have no probabilities.
        rewards_mean: whether it gains by the expected return, and so heeds its uncertainty.
        needs_benchmark: whether it reads the market's first benchmark.
        needs_holdings: whether it reads what is held.
        takes_padding: whether it allows for periods of padding, so that windows of different
            lengths can share a batch.
        needs_volatilities: whether it reads each asset's own volatility, within clusters too.
        is_convex: whether the exact solvers take it.
        is_convex_with_l2: whether they still do under that penalty.
        is_ratio: whether it divides a gain by a risk.
        is_homogeneous: whether it ranks two portfolios alike when both are scaled by one factor.
        break_even: for a ratio, its value when nothing is gained.
        gaining: for a ratio, what it takes to gain, as a message says it.
        takes_costs: whether it has a return from which trading costs can be taken.
        has_many_peaks: whether a local search needs many starts to get past local optima.
        is_users: whether it runs a user's code, which may read tensors on the host or count its
            calls, and which expects the assets of its own market alone.
    """

    maximises = True
    reads = Reads.MEAN | Reads.COV | Reads.RETURNS | Reads.COSTS | Reads.CLOCK | Reads.HOLDINGS
    needs_returns = False
    needs_order = False
    rewards_mean = False
    needs_benchmark = False
    needs_holdings = False
    takes_padding = False
    needs_volatilities = False
    is_convex = False
    is_convex_with_l2 = True
    is_ratio = False
    is_homogeneous = False
    break_even = 0.0
    gaining = "mean return beats the risk-free rate"
    takes_costs = True
    has_many_peaks = False
    is_users = False

    def is_exact(self, *, with_l2: bool) -> bool:
        """Whether the exact solvers take it. They then do so under any limits."""
        return self.is_convex and (self.is_convex_with_l2 or not with_l2)

    @property
    def takes_forecasts(self) -> bool:
        """Whether it has scenarios, and so a mean of its own that a forecast would replace."""
        return self.needs_returns and Reads.MEAN in self.reads and not self.is_users

    @property
    def fallback(self) -> "Objective | None":
        """For a ratio, what to solve instead when no portfolio gains."""
        return None

    @property
    def frontier_risk(self) -> "Objective | None":
        """What a frontier minimises in its place, if it has one."""
        return None

    @property
    def risk_name(self) -> str:
        """For such a risk, what a picture calls it."""
        return type(self).__name__.lower()

    @property
    def numbers(self) -> tuple[float, ...]:
        """Those of its settings that may differ among the problems of a batch."""
        return ()

    @property
    def without_numbers(self) -> Hashable:
        """Equal for objectives that differ only in their `numbers`."""
        return type(self)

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
    def is_exact(self) -> bool:
        return self.objective.is_exact(with_l2=self.batch.l2 is not None)

    @property
    def runs_users_code(self) -> bool:
        return self.objective.is_users or bool(self.batch.own_limits)

    def without_own_limits(self) -> Self:
        if not self.batch.own_limits:
            return self
        return self.replaced(batch=self.batch.replaced(own_limits=()))

    def for_each(self, count: int) -> Self:
        """With each problem `count` times in a row, so that each of its portfolios has its own."""
        problems = torch.arange(len(self.unit) * count, device=self.unit.device)
        return self if count == 1 else self.take(problems // count)

    @abstractmethod
    def program(self) -> Program:
        """Over the convex limits. If it `is_exact`, its score is this one less break-even."""

    def on(self, batch: Batch) -> Self:
        """On the same problems, once `Kinked` has given them their turnover and costs."""
        return self.replaced(batch=batch)

    def reduction(self) -> Reduction:
        """The `program`, in the search box if there is one."""
        return reduced(self.program(), self.batch, is_homogeneous=self.objective.is_homogeneous)

    @property
    def typical_score(self) -> Tensor:
        """[M]: about the size of a single asset's. A score far below it is as good as zero."""
        return torch.ones_like(self.unit)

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
        if not self.objective.is_ratio or self.batch.region.fully_invested:
            return weights
        here = self.to(weights.device)
        largest = largest_allowed(here.batch, weights)
        score = here.final_score(weights)
        is_worse = here.final_score(largest) < score * (1 - _SAME_RATIO * score.sign())
        if (never_loses := is_worse & (score == torch.inf)).any():
            # Interest covers the losses of any book that is small enough, so take a large such one.
            is_tiny = never_loses & (weights.abs().sum(2) < _TINY_BOOK)
            for halvings in range(_HALVINGS, 0, -1):
                smaller = largest / 2**halvings
                fits = (here.final_score(smaller) == torch.inf) & (
                    here.batch.violation(smaller.mT) < 1e-12
                )
                weights = smaller.where((is_tiny & fits)[..., None], weights)
        return weights.where(is_worse[..., None], largest)

    def smoothed(self, weights: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """`score`, and a function [M, X] whose gradient to follow for a step of that length."""
        score = self.score(weights)
        return score, score
