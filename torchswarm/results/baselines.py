"""Equal weights on the terms of each setting: its schedule and its costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from torchswarm.backtest import Costs, Track, metric_table
from torchswarm.results.case import EQUAL_WEIGHT, Case
from torchswarm.results.scoring import scored_track
from torchswarm.results.study import TERMS, Setting, Study, point_name


@dataclass(frozen=True, eq=False)
class Baseline:
    """Equal weights on `case` at `costs`, which the `point` on a grid's axes sets."""

    case: Case
    costs: Costs
    point: dict[str, Any]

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

    def _track(self, phase: Case) -> Track:
        return scored_track(self.case.equal_weights(), phase, [self.costs])


class Baselines:
    """Those of one market, in the order in which the settings first need them."""

    def __init__(self, study: Study, market: int) -> None:
        self._by_terms: dict[tuple[Any, Costs], Baseline] = {}
        for setting in study.settings:
            terms = setting.schedule, setting.costs
            if terms not in self._by_terms and setting.schedule in study.windows[market]:
                point = {axis: value for axis, value in setting.point.items() if axis in TERMS}
                case = study.case(market, setting.schedule)
                self._by_terms[terms] = Baseline(case, setting.costs, point)
        self.all = list(self._by_terms.values())

    def of(self, setting: Setting) -> Baseline:
        return self._by_terms[setting.schedule, setting.costs]

    def table(self) -> pd.DataFrame:
        """The metrics of each, and then of the benchmarks, which no terms change."""
        rows = [each.metrics.iloc[:1] for each in self.all]
        table = pd.concat([*rows, self.all[0].metrics.iloc[1:]]).reset_index()
        points = pd.DataFrame([each.point for each in self.all]).reindex(table.index)
        return pd.concat([table.iloc[:, :1], points, table.iloc[:, 1:]], axis=1)
