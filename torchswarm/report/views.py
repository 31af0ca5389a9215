"""What the figures of one market of a sweep need, read from memory or from a stored run."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.report.curves import Curve, growth, line_style
from torchswarm.report.grid_tables import is_grid
from torchswarm.report.tables import by_market, seeds_differ
from torchswarm.report.text import tags
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.comparison.rows import Entry
from torchswarm.results.sweep import SweepResult

MOST_STRATEGIES = 10
MOST_SEEDS = 200
_THINNEST_BAND = 1e-4  # of growth; a thinner one could not be seen


@dataclass(frozen=True, eq=False)
class View:
    comparison: Comparison
    market: Hashable

    @property
    def result(self) -> SweepResult:
        return self.comparison.result

    @property
    def entries(self) -> list[Entry]:
        return self.comparison.entries[self.market]

    @cached_property
    def drawn(self) -> list[Entry]:
        """The strategies that get a line and a colour, in the order given."""
        return [entry for entry in self.entries if not entry.is_baseline][:MOST_STRATEGIES]

    @cached_property
    def baselines(self) -> list[Entry]:
        """Equal weights on the terms of the first strategy, and the benchmarks."""
        equal = next(entry for entry in self.entries if entry.kind == "equal weight")
        return [equal, *(entry for entry in self.entries if entry.kind == "benchmark")]

    @property
    def index(self) -> pd.Index:
        """The dates that `curves` cover."""
        whole = self.result.markets[self.market].returns.index
        return whole if self._has_one_past else self.entries[0].returns.index

    @property
    def _has_one_past(self) -> bool:
        """Whether a first training window, the same for all, leads up to the scored dates."""
        return not (self.result.in_sample or self.result.paths or is_grid(self.result))

    def notes(self, *, in_sample: bool = False) -> list[str]:
        return tags(self.result, self.result.markets[self.market], in_sample=in_sample)

    @cached_property
    def curves(self) -> list[Curve]:
        result = self.result
        market = self.market
        curves = []
        for at, entry in enumerate(self.drawn):
            before = band = None
            if self._has_one_past:
                before = result.returns(market, entry.strategy, entry.seed, in_sample=True).values
            if len(entry.scores) > 1:
                paths = growth(result.returns(market, entry.strategy, _sample(entry)).to_numpy().T)
                if np.ptp(paths, axis=0).max() > _THINNEST_BAND:
                    band = np.quantile(paths, [0.05, 0.95], axis=0)
            curves.append(
                Curve(entry.label, entry.returns.to_numpy(), line_style(at), before, band)
            )
        earlier = result.baseline_returns(market, in_sample=self._has_one_past).to_numpy().T
        for at, entry in enumerate(self.baselines):
            style = line_style(at, baseline=True)
            before = earlier[at] if self._has_one_past else None
            curves.append(Curve(entry.label, entry.returns.to_numpy(), style, before))
        return curves

    @cached_property
    def decision_dates(self) -> pd.Index:
        """Those of the first strategy."""
        return self.result.excluded(self.market, self.entries[0].strategy).index

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The comparison's row for each of `entries`."""
        return dict(by_market(self.comparison))[self.market]

    def seeds_differ(self) -> bool:
        return any(map(seeds_differ, self.rows[: len(self.drawn)]))

    def by_decision(self, entry: Entry, column: str) -> pd.DataFrame:
        """Seeds x decisions of a column of `SweepResult.decisions`."""
        seeds = _sample(entry)
        values = self.result.decisions(self.market, entry.strategy, seeds, forecasts=False)[column]
        return pd.DataFrame(values.to_numpy().reshape(len(seeds), -1))


def _sample(entry: Entry) -> list[int]:
    """The first `MOST_SEEDS` seeds. The stored parts of later ones stay unread."""
    return entry.scores.index[:MOST_SEEDS].unique().tolist()
