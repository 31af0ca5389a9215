"""Exponentially weighted means and covariances."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.checks import number, store
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.estimation.base import MeanModel, Risk, RiskModel, Window
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.runs import Runs, Spread
from torchswarm.estimation.stacks import Stack, fetched, stacks
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import UNSHARED_TERMS as RUN
from torchswarm.runtime.products import matmul

_SHORTEST = 2  # rows in the half-life of a covariance


@dataclass(frozen=True)
class EWMA:
    """Exponential weights on the window's rows, for a `mean`, a `covariance` or `probabilities`.

    The weights sum to 1 over the window. The covariance is taken about the plain mean.

    Args:
        halflife: the months after which a row's weight has halved.

    Raises:
        InputError: if it is not a positive number.

    Example:
        >>> ts.Strategy(mean=ts.EWMA(12), covariance=ts.EWMA(halflife=3))
        Strategy(mean=EWMA(halflife=12.0), covariance=EWMA(halflife=3.0))
    """

    halflife: float = 12.0

    def __post_init__(self) -> None:
        store(self, halflife=number(parameter("halflife") + " (in months)", self.halflife, 0.01))


@dataclass(frozen=True)
class ExponentialMean(MeanModel):
    settings: EWMA

    needs_order = True
    takes_probabilities = False
    is_complete = True

    def fit(self, window: Window) -> Tensor:
        series = window.returns.T
        if not isinstance(runs := window.runs, Runs):
            return (series * exponential_weights(self.settings, window)).sum(1)
        decay = _Decay.of(self.settings, window, runs)

        def add(earlier: Tensor, later: Tensor) -> Tensor:
            return earlier * decay.over_a_run + later

        inside = runs.total(self, lambda rows: (series[:, rows] * decay.in_a_run).sum(1), add)
        edges = (runs.edges(series) * decay.at_edges).sum(1)
        return (inside * decay.since_runs + edges) / decay.total

    def fit_all(self, panel: Panel) -> np.ndarray:
        if panel.device == CPU:
            return super().fit_all(panel)
        values = np.full(panel.mask.shape, np.nan)
        means = (
            (each, [_stacked_weights(self.settings, each)[:, None] @ each.returns])
            for each in stacks(panel)
        )
        for numbers, columns, (mean,) in fetched(means):
            values[np.array(numbers)[:, None], columns.numpy()] = mean[:, 0].numpy()
        return values


@dataclass(frozen=True)
class ExponentialRisk(RiskModel):
    settings: EWMA

    needs_order = True
    takes_probabilities = False

    def _check_halflife(self, window: Window) -> None:
        if (rows := _halflife_in_rows(self.settings, window)) < _SHORTEST:
            raise InputError(
                keyword("halflife", self.settings.halflife) + f" months is {rows:g} rows at "
                f"{window.periods_per_year:g} periods a year, too few for a covariance; raise it, "
                "or check " + parameter("periods_per_year")
            )

    def for_stacks(self) -> Callable[[Stack], Risk]:
        def fit(stack: Stack) -> Risk:
            self._check_halflife(stack.windows[0])
            return Risk(stack.products(_stacked_weights(self.settings, stack)), 0 * stack.length)

        return fit

    def fit(self, window: Window) -> Risk:
        self._check_halflife(window)
        if not isinstance(window.runs, Runs):
            scaled = window.centred.T * exponential_weights(self.settings, window).sqrt()
            cov = matmul(scaled, scaled.T)
        else:
            cov = self._carried(window, window.runs)
        return Risk((cov + cov.T) / 2, cov.new_zeros(()))

    def _carried(self, window: Window, runs: Runs) -> Tensor:
        series = window.returns.T
        decay = _Decay.of(self.settings, window, runs)
        inside = runs.total(
            self,
            lambda rows: Spread.of(series[:, rows], decay.in_a_run),
            lambda earlier, later: earlier.joined(later, decay.over_a_run),
        )
        # About the plain mean, the runs add their own scatter and that of one row at their mean.
        rows = torch.cat([runs.edges(series), inside.mean[:, None]], 1)
        weights = pad(decay.at_edges, (0, 1), value=inside.weight * decay.since_runs)
        scaled = rows.sub_(window.mean[:, None]).mul_(weights.sqrt())
        return matmul(scaled, scaled.T).add_(inside.scatter * decay.since_runs).div_(decay.total)


class _Decay(NamedTuple):
    """The weights of a long window. The last row has 1, and so has the last row of a run in it."""

    in_a_run: Tensor
    at_edges: Tensor
    over_a_run: float
    since_runs: float
    total: float

    @classmethod
    def of(cls, settings: EWMA, window: Window, runs: Runs) -> Self:
        halflife = _halflife_in_rows(settings, window)
        rows = len(window.returns)
        tail = rows - runs.stop
        ages = np.r_[RUN - 1 : -1 : -1, rows - 1 : rows - 1 - runs.start : -1, tail - 1 : -1 : -1]
        weights = window.returns.new_tensor(0.5 ** (ages / halflife))
        rate = math.log(0.5) / halflife
        total = math.expm1(rate * rows) / math.expm1(rate)  # a geometric series
        fades = 0.5 ** (RUN / halflife), 0.5 ** (tail / halflife)
        return cls(weights[:RUN], weights[RUN:], *fades, total)


def _halflife_in_rows(settings: EWMA, window: Window) -> float:
    return settings.halflife * window.periods_per_year / 12


def exponential_weights(settings: EWMA, window: Window) -> Tensor:
    age = torch.arange(len(window.returns) - 1, -1, -1, device=CPU).to(window.returns)
    weights = 0.5 ** (age / _halflife_in_rows(settings, window))
    return weights / weights.sum()


def _stacked_weights(settings: EWMA, stack: Stack) -> Tensor:
    """[B, T]"""
    age = stack.length[:, None] - stack.frequencies.cumsum(1)
    weights = stack.frequencies * 0.5 ** (age / _halflife_in_rows(settings, stack.windows[0]))
    return weights / weights.sum(1, keepdim=True)
