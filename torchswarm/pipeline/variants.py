"""Strategies that differ only in numbers, as one batch of problems on shared estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchswarm.backtest.costs import BASIS_POINTS, Costs
from torchswarm.backtest.impact import impact_rates
from torchswarm.by_asset import ByAsset, Decisions
from torchswarm.pipeline.decide import costs_in_objective, remembers_holdings
from torchswarm.pipeline.prepare import Prepared, limits_of, reads_scenarios, with_scenarios
from torchswarm.pipeline.resampling import resampled
from torchswarm.pipeline.training import Training
from torchswarm.problem.batched import Batched
from torchswarm.problem.constraints import bind
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.limits.fields import allows_shorts
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.terms.uncertainty import Box, Ellipsoid, radius_of
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Asking
from torchswarm.strategy import Strategy


class Variant(NamedTuple):
    """A strategy, and what it pays to trade and to borrow."""

    strategy: Strategy
    costs: Costs


@dataclass(frozen=True)
class _Numbers(Batched):
    """The fields of `Problems` in which variants differ."""

    limits: tuple[Limit, ...] | None
    cost: Tensor | None
    borrowing: Tensor | None
    fee: Tensor | None
    impact: Tensor | None
    l2: Tensor | None
    target_volatility: Tensor | None
    numbers: Tensor | None
    box: Box | None
    radius: Tensor | None


@dataclass(frozen=True, eq=False)
class Variants:
    """V variants on U of the `prepared` windows. Each problem is a variant and a window."""

    prepared: Prepared
    windows: np.ndarray  # [U], ascending
    numbers: _Numbers  # [V x U]
    takes_holdings: bool

    @classmethod
    def of(cls, prepared: Prepared, variants: Sequence[Variant], windows: np.ndarray) -> Self:
        case = prepared.case
        clusters = prepared.problems.clusters
        rows, positions = case.decisions
        universe = Universe(list(case.assets), Decisions(rows, positions[windows]), clusters)
        each = [
            _numbers(variant, bind(limits_of(variant.strategy), universe), universe, case).replaced(
                radius=_radius(variant.strategy, prepared.training, windows)
            )
            for variant in variants
        ]
        numbers = _Numbers.join(each)
        return cls(prepared, windows, numbers, remembers_holdings(*variants[0]))

    @classmethod
    def of_one(cls, prepared: Prepared, costs: Costs) -> Self:
        """The prepared strategy itself, whose limits are bound already."""
        case = prepared.case
        variant = Variant(prepared.strategy, costs)
        universe = Universe(list(case.assets), case.decisions)
        numbers = _numbers(variant, prepared.problems.limits, universe, case)
        windows = np.arange(len(case.windows))
        numbers = numbers.replaced(radius=_radius(prepared.strategy, prepared.training, windows))
        return cls(prepared, windows, numbers, remembers_holdings(*variant))

    def problems(self, variants: np.ndarray, windows: np.ndarray) -> Problems:
        """A problem for each pair of `variants` [M] and `windows` [M], which all seeds share."""
        prepared = self.prepared
        estimates = replace(prepared.problems, limits=None)
        if (windows[1:] == windows[:-1]).any():
            estimates = estimates.shareable()
        rows = windows
        if reads_scenarios(prepared.strategy):
            distinct, rows = np.unique(windows, return_inverse=True)
            estimates = estimates.take(torch.tensor(distinct, device=CPU))
            estimates = with_scenarios(
                estimates, prepared.training, prepared.strategy, distinct.tolist()
            )
        return self._with_numbers(estimates.take(torch.tensor(rows, device=CPU)), variants, windows)

    def problems_by_seed(
        self, variants: np.ndarray, windows: np.ndarray, seeds: np.ndarray, holdings: Tensor
    ) -> Problems:
        """A problem for each such pair and each of `seeds` [S], given `holdings` [M x S, N]."""
        pairs = variants.repeat(len(seeds)), windows.repeat(len(seeds))
        if self.prepared.strategy.resample:
            distinct, rows = np.unique(windows, return_inverse=True)
            draws = Problems.join([resampled(self.prepared, at, seeds) for at in distinct.tolist()])
            by_seed = rows[:, None] * len(seeds) + np.arange(len(seeds))
            problems = self._with_numbers(
                draws.take(torch.tensor(by_seed.ravel(), device=CPU)), *pairs
            )
        else:
            problems = self.problems(*pairs)
        if self._asking is not None:
            asked = map(self._asking.inputs, pairs[1].tolist(), holdings.numpy())
            problems = replace(problems, inputs=problems.mean.new_tensor(np.array(list(asked))))
        return replace(problems, holdings=holdings) if self.takes_holdings else problems

    def conclude(self) -> None:
        """Once all its problems have been stated."""
        if self._asking is not None:
            self._asking.conclude()

    @cached_property
    def _asking(self) -> Asking | None:
        strategy = self.prepared.strategy
        if not strategy.solver.needs_holdings:
            return None
        return strategy.solver.asking(self.prepared.training.panel(strategy))

    def _with_numbers(
        self, problems: Problems, variants: np.ndarray, windows: np.ndarray
    ) -> Problems:
        rows = variants * len(self.windows) + self.windows.searchsorted(windows)
        return replace(problems, **vars(self.numbers.take(torch.tensor(rows, device=CPU))))


def _numbers(
    variant: Variant, limits: tuple[Limit, ...] | None, universe: Universe, case: Case
) -> _Numbers:
    strategy = variant.strategy
    costs = costs_in_objective(*variant)

    def a_year(bps: float | ByAsset) -> Tensor | None:
        """A trade's cost is spread over the horizon."""
        if not (bps and strategy.cost_horizon):
            return None
        return universe.known(bps) / BASIS_POINTS * 12 / strategy.cost_horizon

    impact = None
    if costs.impact and strategy.cost_horizon:
        rates = impact_rates(costs.impact, case.assets, universe.decisions, case.observed)
        impact = torch.tensor(rates * 12 / strategy.cost_horizon, device=CPU)
    numbers = as_objective(strategy.objective).numbers
    target = strategy.target_volatility
    box = None
    if isinstance(strategy.uncertainty, ByAsset):
        box = Box(universe.known(strategy.uncertainty), allows_shorts(limits_of(strategy)))
    return _Numbers(
        limits=limits,
        cost=a_year(costs.trading),
        fee=a_year(costs.fee),
        impact=impact,
        borrowing=universe.known(costs.borrowing) / BASIS_POINTS if costs.borrowing else None,
        l2=universe.for_each_problem(strategy.l2) if strategy.l2 else None,
        target_volatility=universe.for_each_problem(target) if target else None,
        numbers=universe.for_each_problem(numbers) if numbers else None,
        box=box,
        radius=None,
    )


def _radius(strategy: Strategy, training: Training, windows: np.ndarray) -> Tensor | None:
    """Of any ellipsoid, in each of the `windows`."""
    if not isinstance(strategy.uncertainty, Ellipsoid):
        return None
    years = training.rows_that_count(strategy)[windows] / training.history.periods_per_year
    radius = radius_of(strategy.uncertainty, training.eligible[windows].sum(1), years)
    return torch.tensor(radius, device=CPU)
