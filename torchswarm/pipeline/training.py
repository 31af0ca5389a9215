"""What each decision learns from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchswarm.backtest import History
from torchswarm.by_asset import Decisions
from torchswarm.data.eligibility import is_constant, is_constant_on
from torchswarm.data.stretches import Stretches
from torchswarm.estimation import Moments, as_mean_model
from torchswarm.estimation.base import Context
from torchswarm.estimation.means import SampleMean
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.probabilities import frequencies_of
from torchswarm.estimation.risk import risk_model_of
from torchswarm.estimation.runs import LONG
from torchswarm.estimation.windows import moments_of
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.threads import run_split
from torchswarm.strategy import Strategy

_UNWEIGHTED = Strategy()


class Backfill(NamedTuple):
    """The `returns` that stand in for the first rows of some `assets` in one window."""

    assets: np.ndarray
    returns: np.ndarray


@dataclass(frozen=True, eq=False)
class Training:
    """Decision w learns from `history[starts[w]:stops[w]]`, of the assets `eligible[w]`.

    `riskless` [W, N] marks cash. `backfills` complete the windows whose histories are unequal.
    `unforecast` [W, N] marks the assets that are not eligible only for want of a forecast.
    `market` has the returns on all the rows of `decisions`, if `history` is a resample of some.
    `weighed` keeps each window's frequencies, by the choice of probabilities that gave them.
    `device` is where estimates are made, if they have a form for it.
    `stretches` are the rows of windows that have gaps.
    """

    history: History
    dates: Any
    assets: Any
    decisions: Decisions
    starts: np.ndarray
    stops: np.ndarray
    eligible: np.ndarray
    riskless: np.ndarray | None = None
    backfills: Mapping[int, Backfill] = field(default_factory=dict)
    unforecast: np.ndarray | None = None
    market: np.ndarray | None = None
    weighed: dict[Any, dict[int, np.ndarray]] = field(default_factory=dict)
    device: torch.device = CPU
    stretches: Stretches | None = None

    @classmethod
    def of(cls, case: Case) -> Self:
        eligible = case.exclusions() == 0
        firsts = case.history_starts()
        stops = case.windows.stops
        # A window starts with the longest history among the assets that it can hold.
        longest = np.where(eligible, firsts, stops[:, None]).min(1)
        starts = np.where(eligible.any(1), longest, case.windows.starts)
        missing = np.where(eligible, firsts - starts[:, None], 0)
        backfills = _backfills(case, eligible, missing)
        history = case.observed
        stretches = case.windows.stretches
        riskless = None
        if case.market.keep and stretches is not None:
            riskless = eligible & is_constant_on(stretches, history.returns)
        elif case.market.keep:
            riskless = eligible & is_constant(history.returns, firsts, stops)
        dates = case.market.returns.index
        labels = dates, case.assets, case.decisions
        return cls(
            history, *labels, starts, stops, eligible, riskless, backfills, stretches=stretches
        )

    def on(self, device: torch.device) -> Self:
        return self if device == self.device else replace(self, device=device)

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts if self.stretches is None else self.stretches.lengths

    def rows(self, window: int) -> slice | np.ndarray:
        if self.stretches is not None:
            return self.stretches.rows(window)
        return slice(int(self.starts[window]), int(self.stops[window]))

    def simple_returns(self, window: int) -> np.ndarray:
        """[rows, N], complete for the eligible assets."""
        returns = self.history.returns[self.rows(window)]
        if window in self.backfills:
            assets, filled = self.backfills[window]
            returns = returns.copy(order="F")
            returns[: len(filled), assets] = filled
        return returns

    @cached_property
    def rates(self) -> np.ndarray:
        """[W]: each window's average risk-free rate per period."""
        rate, lengths = self.history.rate, self.lengths
        is_carried = (lengths >= LONG) & (lengths == self.stops - self.starts)
        rates = np.empty(len(lengths))
        for window in np.flatnonzero(~is_carried).tolist():
            rates[window] = rate[self.rows(window)].sum() / lengths[window]
        for start in np.unique(self.starts[is_carried]):
            alike = (self.starts == start) & is_carried
            # About the first row, so that no rounding builds up in a constant rate.
            totals = (rate[start : self.stops[alike].max()] - rate[start]).cumsum()
            rates[alike] = rate[start] + totals[lengths[alike] - 1] / lengths[alike]
        return rates

    def rates_under(self, strategy: Strategy) -> np.ndarray:
        """The same under its probabilities."""
        rates = self.rates
        if (frequencies := self.frequencies(strategy)) is not None:
            rates = rates.copy()
            for window, often in frequencies.items():
                rates[window] = np.average(self.history.rate[self.rows(window)], weights=often)
        return rates

    def frequencies(self, strategy: Strategy) -> dict[int, np.ndarray] | None:
        """By window, how often each row counts. A missing forecast sets no view aside."""
        if (choice := strategy.probabilities) is None:
            return None
        if choice not in self.weighed:
            eligible = self.eligible if self.unforecast is None else self.eligible | self.unforecast
            panel = replace(self, eligible=eligible).panel(_UNWEIGHTED)
            self.weighed[choice] = frequencies_of(choice, panel)
        return self.weighed[choice]

    def rows_that_count(self, strategy: Strategy) -> np.ndarray:
        """[W]"""
        rows = self.lengths
        for window, often in (self.frequencies(strategy) or {}).items():
            rows[window] = np.count_nonzero(often)
        return rows

    def own_rows(self, window: int, *, logs: bool) -> np.ndarray | None:
        """What is fitted to a window, if that is not simply a stretch of the history."""
        is_own = window in self.backfills or self.stretches is not None
        return as_fitted(self.simple_returns(window), logs) if is_own else None

    def panel(
        self,
        strategy: Strategy,
        members: np.ndarray | None = None,
        *,
        simple: bool = False,
    ) -> Panel:
        """The windows as the strategy's models see them, or always in `simple` returns."""
        logs = strategy.log_returns and not simple
        heads = np.zeros(len(self.stops), int)
        for window, backfill in self.backfills.items():
            heads[window] = len(backfill.returns)
        context = Context(
            dates=self.dates,
            assets=self.assets,
            decisions=self.decisions,
            periods_per_year=self.history.periods_per_year,
            risk_free=self.rates_under(strategy),
            riskless=self.riskless,
            risk_model=risk_model_of(strategy.covariance, as_printed=strategy.sample_if_short),
            market=self.history.returns if self.market is None else self.market,
        )
        returns = torch.tensor(as_fitted(self.history.returns, logs), device=CPU)
        windows = self.starts, self.stops, self.eligible, members
        own_rows = partial(self.own_rows, logs=logs)
        often = self.frequencies(strategy)
        return Panel(
            returns, *windows, context, own_rows, heads, often, self.device, self.stretches
        )

    def moments(self, strategy: Strategy, members: np.ndarray | None = None) -> Moments:
        panel = self.panel(strategy, members)
        return moments_of(panel, strategy.covariance, as_printed=strategy.sample_if_short)

    def forecasts(self, strategy: Strategy) -> np.ndarray | None:
        """Expected returns per period: [W, N], a plan's [W, H, N], or None for the sample mean."""
        model = as_mean_model(strategy.mean)
        if isinstance(model, SampleMean):
            return None
        return model.fit_all(self.panel(strategy))

    def covered_by(self, forecasts: np.ndarray | None) -> Self:
        """Without the assets that have no forecast, so that they sway no estimate or cluster."""
        if forecasts is None:
            return self
        by_step = forecasts.reshape(len(forecasts), -1, forecasts.shape[-1])
        if not (lacking := self.eligible & np.isnan(by_step).any(1)).any():
            return self
        return replace(self, eligible=self.eligible & ~lacking, unforecast=lacking)

    def solver_inputs(self, strategy: Strategy) -> np.ndarray | None:
        solver = strategy.solver
        return solver.inputs(self.panel(strategy)) if solver.has_inputs else None


def _backfills(case: Case, eligible: np.ndarray, missing: np.ndarray) -> dict[int, Backfill]:
    """For each window in which some `eligible` assets have rows `missing` [W, N]."""
    windows = np.flatnonzero(missing.any(1)).tolist()
    found = {}

    def fill(start: int, stop: int) -> None:
        for window in windows[start:stop]:
            is_short = missing[window, eligible[window]] > 0
            filled = case.completed(window)[: missing[window].max(), is_short]
            found[window] = Backfill(np.flatnonzero(missing[window]), filled)

    fill(0, 1)  # the kernel is loaded before any thread asks for it
    run_split(lambda start, stop: fill(start + 1, stop + 1), max(len(windows) - 1, 0))
    return found


def as_fitted(simple: np.ndarray, logs: bool) -> np.ndarray:
    """Returns of the kind that a strategy estimates and clusters on."""
    return np.log1p(np.where(simple > -1, simple, np.nan)) if logs else simple
