"""What a sweep was asked to do, shared by its plan, its store and its result."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.backtest import Costs, Holdout, PurgedCV, Schedule, WalkForward, Windows
from torchswarm.results.case import Case, MarketData

# The axes of a grid that set the schedule and the costs, and not the strategy.
# Those in basis points have their fields of `Costs`, and the others are fields of `Impact`.
COSTS = {"cost_bps": "trading", "borrow_bps": "borrowing", "fee_bps": "fee"}
IMPACT_AXES = ("amount", "coefficient")
COST_AXES = (*COSTS, *IMPACT_AXES)
BACKTEST_AXES = (*(x.name for kind in (WalkForward, Holdout) for x in fields(kind)), *COST_AXES)


@dataclass(frozen=True, eq=False)
class Setting:
    """One strategy on one schedule at one cost.

    Attributes:
        strategy: its description, or None if the choices do not go together.
        point: its value on each axis of a grid.
        impossible: why it can't run, by the position of the market.
    """

    name: Hashable
    strategy: dict[str, Any] | None
    schedule: Schedule
    costs: Costs
    point: dict[str, Any] = field(default_factory=dict)
    impossible: dict[int, str] = field(default_factory=dict)


def value_text(value: Any) -> str:
    """Equal numbers read alike, whatever their type, and so do 0.3 and 3 x 0.1."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def point_name(point: dict[str, Any]) -> str:
    """Such as "max_weight=0.1, offset=3"."""
    return ", ".join(f"{axis}={value_text(value)}" for axis, value in point.items())


@dataclass(frozen=True, eq=False)
class Study:
    """`schedule` and `costs` are as given, before any axis of a grid changes them.

    Attributes:
        read_markets: puts off reading a stored run's data.
        windows: for each market, those of every schedule that fits it.
    """

    markets: Sequence[Hashable]
    read_markets: Callable[[], list[MarketData]]
    windows: Sequence[dict[Schedule, Windows]]
    settings: Sequence[Setting]
    axes: tuple[str, ...]
    seeds: np.ndarray
    schedule: Schedule
    costs: Costs
    fallback: str

    @property
    def has_paths(self) -> bool:
        return isinstance(self.schedule, PurgedCV)

    @property
    def paths(self) -> int:
        """The backtests that each setting and seed has on a market."""
        return next(iter(self.windows[0].values())).paths if self.has_paths else 1

    @cached_property
    def cases(self) -> list[Case]:
        """Each market with the windows of all its schedules."""
        data = self.read_markets()
        benchmarked = any(market.benchmarks.shape[1] for market in data)
        return [
            Case(name, market, Windows.union(list(windows.values())), benchmarked)
            for name, market, windows in zip(self.markets, data, self.windows, strict=True)
        ]

    @cached_property
    def scored_from(self) -> list[int]:
        """For each market, the first row on which every schedule earns."""
        return [max(int(each.edges[0]) for each in own.values()) for own in self.windows]

    def case(self, market: int, schedule: Schedule) -> Case:
        """A market under one schedule, scored on the dates that all have in common."""
        if (market, schedule) not in self._cases:
            windows = self.windows[market][schedule]
            if windows.band != (band := getattr(schedule, "band", 0.0)):  # which is stored apart
                windows = replace(windows, band=band)
            if windows.edges[0] < self.scored_from[market]:
                windows = replace(windows, scored_from=self.scored_from[market])
            self._cases[market, schedule] = self.cases[market].on(windows)
        return self._cases[market, schedule]

    @cached_property
    def points(self) -> pd.DataFrame:
        """Settings x axes. A column that mixes kinds of value, or has None, keeps each as it is."""
        columns = {}
        for axis in self.axes:
            values = [setting.point[axis] for setting in self.settings]
            kinds = set(map(type, values))
            alike = kinds <= {int, float} or kinds in ({str}, {bool})
            columns[axis] = pd.Series(values, dtype=None if alike else object)
        return pd.DataFrame(columns, pd.RangeIndex(len(self.settings)))

    @cached_property
    def _cases(self) -> dict[tuple[int, Schedule], Case]:
        return {}
