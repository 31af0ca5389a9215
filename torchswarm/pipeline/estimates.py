"""A finished decision's risk model, estimated again from the same rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchswarm.backtest import FREE
from torchswarm.errors import InputError, Message, held_back, keyword
from torchswarm.estimation import Factors
from torchswarm.estimation.named_factors import NamedFactors, named_factors
from torchswarm.measures import NO_TRADE
from torchswarm.pipeline.inputs import check_labels_and_units
from torchswarm.pipeline.prepare import estimated_problems
from torchswarm.pipeline.sizes import covariance_numbers
from torchswarm.pipeline.training import Training
from torchswarm.problem.problems import Problems
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU
from torchswarm.strategy import Strategy

_AT_ONCE = 2**23  # numbers in the covariances of some windows


@dataclass(eq=False)
class RiskEstimates:
    """Of the assets that were `eligible` [W, N], in any equal `clusters` [W, N].

    The `strategy` may instead be the reason that it is not known.
    """

    strategy: Strategy | Message
    case: Case
    eligible: np.ndarray
    clusters: np.ndarray | None = None
    _kept: Problems | None = None

    @property
    def lack(self) -> Message | None:
        return self.strategy if isinstance(self.strategy, Message) else None

    def volatility(self, weights: np.ndarray) -> np.ndarray:
        found = np.empty(weights.shape[:2])
        for rows, problems in self._estimated():
            by_asset = torch.tensor(weights[:, rows], device=CPU).permute(1, 2, 0)
            coordinates = problems.coordinates()[..., None].expand_as(by_asset)
            totals = by_asset.new_zeros(*problems.mean.shape, len(weights))
            totals.scatter_add_(1, coordinates.clamp(min=0), by_asset * (coordinates >= 0))
            volatility = ((problems.cov @ totals) * totals).sum(1).relu().sqrt()
            is_unknown = ((coordinates < 0) & (by_asset.abs() > NO_TRADE)).any(1)
            found[:, rows] = volatility.masked_fill(is_unknown, torch.nan).T.numpy()
        return found

    def factors(self, model: Factors | None = None) -> list[NamedFactors | None]:
        strategy = self._known() if model is None else Strategy(covariance=model)
        if not isinstance(strategy.covariance, Factors):
            remedy = "give the strategy Factors(...), or in a sweep's result pass them as by="
            raise InputError(
                keyword("covariance", strategy.covariance) + " has no factors; " + remedy
            )
        if model is not None:
            check_labels_and_units([strategy], [FREE], [self.case.assets])
        found: list[NamedFactors | None] = [None] * len(self.eligible)
        with held_back(model is None):  # the call that first made them has warned
            for at, window in self._training(slice(None)).panel(strategy):
                found[at] = named_factors(strategy.covariance.by_asset(), window)
        return found

    def _known(self) -> Strategy:
        if isinstance(self.strategy, Message):
            raise InputError(self.strategy)
        return self.strategy

    def _estimated(self) -> Iterator[tuple[slice, Problems]]:
        """Some windows at a time. If that is all of them, they are kept for the next call."""
        strategy, (count, assets) = self._known(), self.eligible.shape
        step = max(1, _AT_ONCE // covariance_numbers(strategy, assets))
        for rows in (slice(first, first + step) for first in range(0, count, step)):
            labels = None if self.clusters is None else self.clusters[rows]
            with held_back(True):
                problems = self._kept or estimated_problems(self._training(rows), strategy, labels)
            self._kept = problems if step >= count else None
            yield rows, problems

    def _training(self, rows: slice) -> Training:
        training = Training.of(self.case.on(self.case.windows.take(rows)))
        unforecast = training.eligible & ~self.eligible[rows]
        return replace(training, eligible=training.eligible & ~unforecast, unforecast=unforecast)
