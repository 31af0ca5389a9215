"""What the figures of one market of a sweep need, read from memory or from a stored run."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchswarm import clustering
from torchswarm.pipeline.prepare import asset_covariance, fitted_returns
from torchswarm.report.curves import Curve, growth, line_style
from torchswarm.report.text import tags
from torchswarm.results.comparison.compare import Comparison
from torchswarm.results.comparison.seeds import Entry, blocks
from torchswarm.results.sweep import SweepResult
from torchswarm.strategy import Strategy

MOST_STRATEGIES, MOST_SEEDS = 10, 200


@dataclass(frozen=True, eq=False)
class View:
    comparison: Comparison
    market: Hashable

    @property
    def result(self) -> SweepResult:
        return self.comparison._result

    @property
    def entries(self) -> list[Entry]:
        return self.comparison._entries[self.market]

    @cached_property
    def drawn(self) -> list[Entry]:
        """The strategies that get a line and a colour, in the order given."""
        return [entry for entry in self.entries if not entry.is_baseline][:MOST_STRATEGIES]

    def notes(self, *, in_sample: bool = False) -> list[str]:
        synthetic = self.result.markets[self.market].synthetic
        return tags(in_sample=in_sample or self.result.in_sample, synthetic=synthetic)

    @cached_property
    def curves(self) -> list[Curve]:
        result, market, curves = self.result, self.market, []
        for at, entry in enumerate(self.drawn):
            before = band = None
            if not result.in_sample:
                before = result.returns(market, entry.strategy, entry.seed, in_sample=True).values
            if len(entry.scores) > 1:
                paths = growth(self.sample(entry.strategy, "net_return"))
                if np.ptp(paths, axis=0).max() > 1e-4:  # or it would be too thin to see
                    band = np.quantile(paths, [0.05, 0.95], axis=0)
            curves.append(Curve(entry.name, entry.returns.to_numpy(), line_style(at), before, band))
        earlier = result.baseline_returns(market, in_sample=True).to_numpy().T
        for at, entry in enumerate(entry for entry in self.entries if entry.is_baseline):
            style, before = line_style(at, baseline=True), None if result.in_sample else earlier[at]
            curves.append(Curve(entry.name, entry.returns.to_numpy(), style, before))
        return curves

    def sample(self, strategy: Hashable, column: str) -> np.ndarray:
        """A column of results for the first `MOST_SEEDS` seeds. Later parts stay unread."""
        found: list[np.ndarray] = []
        for block in blocks(self.result, self.market, strategy, column):
            found += list(block[: MOST_SEEDS - len(found)])
            if len(found) == MOST_SEEDS:
                break
        return np.array(found)

    def linkage(self, strategy: Hashable, kept: np.ndarray) -> np.ndarray:
        """The tree of the assets `kept` [N] on the last window, from the stored settings."""
        settings, case = self.result.strategies[strategy], self.result._case(self.market)
        method, named = dict(settings["clustering"]), isinstance(settings["covariance"], str)
        rebuilt = Strategy(
            clustering=getattr(clustering, method.pop("type"))(**method),
            covariance=settings["covariance"] if named else "sample",  # an object is not stored
            log_returns=settings["log_returns"],
            sample_if_short=settings["sample_if_short"],
        )
        starts, stops = case.windows.starts[-1:], case.windows.stops[-1:]
        cov = asset_covariance(case.history, rebuilt, starts, stops, kept[None])
        returns = fitted_returns(case.history, rebuilt)[starts[0] : stops[0], kept]
        own_cov = None if cov is None else cov[0][np.ix_(kept, kept)]
        return clustering.linkage(rebuilt.clustering, returns, own_cov)
