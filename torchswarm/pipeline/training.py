"""What each decision learns from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchswarm.backtest import History
from torchswarm.data.eligibility import is_constant
from torchswarm.estimation import Moments, estimate
from torchswarm.results.case import Case
from torchswarm.runtime.threads import run_split
from torchswarm.strategy import Strategy


class Backfill(NamedTuple):
    """The `returns` that stand in for the first rows of some `assets` in one window."""

    assets: np.ndarray
    returns: np.ndarray


@dataclass(frozen=True, eq=False)
class Training:
    """Decision w learns from `history[starts[w]:stops[w]]`, of the assets `eligible[w]`.

    `riskless` [W, N] marks cash. `backfills` complete the windows whose histories are unequal.
    """

    history: History
    dates: Any
    assets: Any
    starts: np.ndarray
    stops: np.ndarray
    eligible: np.ndarray
    riskless: np.ndarray | None = None
    backfills: Mapping[int, Backfill] = field(default_factory=dict)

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
        riskless = (
            eligible & is_constant(history.returns, firsts, stops) if case.market.keep else None
        )
        dates = case.market.returns.index
        return cls(history, dates, case.assets, starts, stops, eligible, riskless, backfills)

    def rows(self, window: int) -> slice:
        return slice(int(self.starts[window]), int(self.stops[window]))

    def simple_returns(self, window: int) -> np.ndarray:
        """[rows, N], complete for the eligible assets."""
        returns = self.history.returns[self.rows(window)]
        if window in self.backfills:
            assets, filled = self.backfills[window]
            returns = returns.copy(order="F")
            returns[: len(filled), assets] = filled
        return returns

    def own_rows(self, strategy: Strategy, window: int) -> np.ndarray | None:
        """What the strategy fits to a window, if that is not simply a stretch of the history."""
        return (
            as_fitted(self.simple_returns(window), strategy) if window in self.backfills else None
        )

    def moments(
        self, strategy: Strategy, device: torch.device, members: np.ndarray | None = None
    ) -> Moments:
        heads = np.zeros(len(self.stops), int)
        for window, backfill in self.backfills.items():
            heads[window] = len(backfill.returns)
        return estimate(
            torch.tensor(as_fitted(self.history.returns, strategy), device=device),
            self.starts,
            self.stops,
            self.eligible,
            strategy.covariance,
            mean=strategy.mean,
            members=members,
            as_printed=strategy.sample_if_short,
            dates=self.dates,
            assets=self.assets,
            own_rows=partial(self.own_rows, strategy),
            backfilled=heads,
            riskless=self.riskless,
        )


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


def as_fitted(simple: np.ndarray, strategy: Strategy) -> np.ndarray:
    """Returns of the kind that the strategy estimates and clusters on."""
    return np.log1p(np.where(simple > -1, simple, np.nan)) if strategy.log_returns else simple
