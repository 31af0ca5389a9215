"""Equal weights under each setting's schedule and costs, and the sweep's fallback."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from torch import Tensor

from torchswarm import measures
from torchswarm.backtest import Account, Costs, Legs, Rates, Track, metric_table
from torchswarm.results.case import EQUAL_WEIGHT, Case
from torchswarm.results.scoring import scored_track
from torchswarm.results.study import BACKTEST_AXES, Setting, Study, point_name
from torchswarm.runtime.devices import CPU


@dataclass(frozen=True, eq=False)
class Baseline:
    """Equal weights on `case` at `costs`, which the `point` on a grid's axes sets.

    A decision without an eligible asset takes the sweep's `fallback`, as a strategy's does.
    """

    case: Case
    costs: Costs
    point: dict[str, Any]
    fallback: str

    @property
    def name(self) -> str:
        return ", ".join(filter(None, [EQUAL_WEIGHT, point_name(self.point)]))

    @cached_property
    def returns(self) -> pd.DataFrame:
        """Dates x equal weights and the benchmarks."""
        return self.case.baseline_returns(self._track(self.case).returns)

    @property
    def training_returns(self) -> pd.DataFrame:
        """The same through the first window."""
        training = self.case.training()
        return training.baseline_returns(self._track(training).returns)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A row for equal weights, and one for each benchmark."""
        return self.case.baselines(metric_table(self._track(self.case), self.case.scored))

    @cached_property
    def _held(self) -> Tensor:
        """[1, W, N] after each trade, as a sweep records them for a strategy."""
        windows = self.case.windows
        targets = self.case.equal_weights()
        if windows.has_paths:  # on which nothing is ever held on to
            return targets
        legs = Legs.of(self.case.history, windows.edges, CPU, windows.lag)
        account = Account(legs, 1, self.case.rates([self.costs]).untradable, windows.band)
        account.trade(targets, hold=~targets.any(-1).numpy() & (self.fallback == "hold"))
        return account.track(Rates.flat(0)).weights

    def _track(self, phase: Case) -> Track:
        """Of several paths, which differ only in their assets, the median by Sharpe ratio."""
        track = scored_track(self._held, phase, [self.costs])
        if len(track.returns) == 1:
            return track
        excess = track.returns - track.returns.new_tensor(phase.scored.rate)
        typical = measures.sharpe(excess, 1).argsort(stable=True)[(len(excess) - 1) // 2, None]
        return Track(track.returns[typical], track.weights[typical], track.turnover[typical])


class Baselines:
    """Those of one market, in the order in which the settings first need them."""

    def __init__(self, study: Study, market: int) -> None:
        self._distinct: dict[tuple[Any, Costs], Baseline] = {}
        for setting in study.settings:
            key = setting.schedule, setting.costs
            if key not in self._distinct and setting.schedule in study.windows[market]:
                point = {
                    axis: value for axis, value in setting.point.items() if axis in BACKTEST_AXES
                }
                case = study.case(market, setting.schedule)
                self._distinct[key] = Baseline(case, setting.costs, point, study.fallback)
        self.all = list(self._distinct.values())

    def of(self, setting: Setting) -> Baseline:
        return self._distinct[setting.schedule, setting.costs]

    def table(self) -> pd.DataFrame:
        """The metrics of each, and then of the benchmarks, which no schedule or cost changes."""
        rows = [each.metrics.iloc[:1] for each in self.all]
        table = pd.concat([*rows, self.all[0].metrics.iloc[1:]]).reset_index()
        points = pd.DataFrame([each.point for each in self.all]).reindex(table.index)
        return pd.concat([table.iloc[:, :1], points, table.iloc[:, 1:]], axis=1)
