"""Expected returns for several coming decisions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.by_asset import Decisions
from torchswarm.checks import refusal, store
from torchswarm.errors import InputError, parameter
from torchswarm.estimation.base import MeanModel, Window
from torchswarm.estimation.means import as_mean_choice, as_mean_model
from torchswarm.estimation.panel import Panel

MAX_STEPS = 60


@dataclass(frozen=True)
class Plan(MeanModel):
    """A `mean` for multi-period optimisation (Boyd and others, 2017).

    The sum of the steps' objectives is maximised, under every limit at every step and with no
    drift between them. Only the first step is traded, and the next decision plans afresh.

    Args:
        forecasts: for this decision and for each of the coming ones, anything that `mean` takes.
            Each is what is known now: a table's row for a date holds the forecast made then. For
            `solve`, each is what its `mean` takes.

    Raises:
        InputError: if there is no forecast, or there are over 60.

    Example:
        >>> plan = ts.Plan([{"A": 0.08, "B": 0.03}, {"A": 0.04, "B": 0.05}])
        >>> ts.Strategy(mean=plan, objective=ts.Utility(5), cost_horizon=1).cost_horizon
        1.0
    """

    forecasts: Sequence[Any]

    def __post_init__(self) -> None:
        given = self.forecasts
        if not isinstance(given, list | tuple) or any(isinstance(each, Plan) for each in given):
            raise refusal("forecasts", f"<{type(given).__name__}>", "list one for each step")
        if not 1 <= len(given) <= MAX_STEPS:
            fault = f" has {len(given):,} steps; give from 1 to {MAX_STEPS}"
            raise InputError(parameter("forecasts") + fault)
        store(self, forecasts=tuple(x if _is_array(x) else as_mean_choice(x) for x in given))

    @property
    def _models(self) -> list[MeanModel]:
        return [as_mean_model(each) for each in self.forecasts]

    @property
    def needs_covariance(self) -> bool:  # type: ignore[override]
        return any(each.needs_covariance for each in self._models)

    @property
    def takes_probabilities(self) -> bool:  # type: ignore[override]
        return all(each.takes_probabilities for each in self._models)

    def fit(self, window: Window) -> Tensor:
        """[H, k]"""
        return torch.stack([each.fit(window) for each in self._models])

    def fit_all(self, panel: Panel) -> np.ndarray:
        """[W, H, N]"""
        return np.stack([each.fit_all(panel) for each in self._models], 1)

    def covers(self, assets: Sequence[Hashable], decisions: Decisions) -> np.ndarray | bool:
        return reduce(and_, (each.covers(assets, decisions) for each in self._models))


def _is_array(forecast: Any) -> bool:
    return isinstance(forecast, np.ndarray | Tensor | list)


def steps_of(mean: Any) -> int:
    return len(mean.forecasts) if isinstance(mean, Plan) else 1
