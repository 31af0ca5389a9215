"""From a user's choice of covariance to a risk model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.checks.covariances import is_singular, negative_eigenvalue
from torchswarm.errors import InputError, keyword, python_only, warn
from torchswarm.estimation.base import Risk, RiskModel, Window
from torchswarm.estimation.exponential import EWMA, ExponentialRisk
from torchswarm.estimation.factors import Factors
from torchswarm.estimation.given_risk import GivenCovariance, RiskFunction
from torchswarm.estimation.shrinkage import Sample, james_stein, ledoit_wolf, sample, single_index
from torchswarm.estimation.stacks import Stack
from torchswarm.runtime.estimators import refuse_class, seeded_clone

# The paper calls a window short if it has under this many rows, or this many more than columns.
_SHORT_ROWS = 20
_SHORT_EXCESS = 10


@dataclass(frozen=True)
class Shrinkage(RiskModel):
    """One of the formulas in `shrinkage.py`, which fit a group of windows as well as one."""

    formula: Callable[[Sample], tuple[Tensor, Tensor]]

    def fit(self, window: Sample) -> Risk:
        return Risk(*self.formula(window))

    def for_stacks(self) -> Callable[[Stack], Risk]:
        return self.fit


@dataclass(frozen=True)
class SampleIfShort(RiskModel):
    """The paper's rule: a short window takes the sample covariance, here unless it is singular."""

    model: RiskModel

    def fit(self, window: Window) -> Risk | None:
        usual = self.model.fit(window)
        return usual if usual is None or _is_long(window) else _sample_if_short(window, usual)

    def for_stacks(self) -> Callable[[Stack], Risk] | None:
        fit = self.model.for_stacks()
        return None if fit is None else lambda stack: _sample_if_short(stack, fit(stack))


def _is_long(window: Window | Stack) -> Tensor:
    return window.length >= max(window.columns.shape[-1] + _SHORT_EXCESS, _SHORT_ROWS)


def _sample_if_short(window: Window | Stack, usual: Risk) -> Risk:
    cov, zero = sample(window)
    stands = _is_long(window) | is_singular(cov)
    return Risk(usual.cov.where(stands[..., None, None], cov), usual.shrinkage.where(stands, zero))


@dataclass(frozen=True)
class ScikitLearn(RiskModel):
    """A clone of `template` is fitted to each window, on the CPU."""

    template: Any

    takes_probabilities = False

    def fit(self, window: Window) -> Risk | None:
        centred = window.centred
        rows, columns = centred.shape
        if columns == 1:  # nothing to shrink, and several estimators refuse one column
            return Risk(*sample(window))
        model = seeded_clone(self.template)
        try:
            model.fit(centred.cpu().numpy())
        except TypeError as error:  # scikit-learn's invalid parameters are TypeErrors too
            raise InputError(self._subject + f" can't be fitted: {error}") from error
        except (ArithmeticError, ValueError) as error:
            warn(
                self._subject + f" failed on a window of {rows} rows and {columns} columns, which "
                f"is left without estimates ({error}); 'single-index' fits any window"
            )
            return None
        intensity = centred.new_tensor(getattr(model, "shrinkage_", torch.nan))
        return Risk(self._checked_covariance(model, columns).to(centred), intensity)

    @property
    def _subject(self) -> str:
        return keyword("covariance", self.template)

    def _checked_covariance(self, model: Any, columns: int) -> Tensor:
        cov = np.asarray(getattr(model, "covariance_", ()), dtype=np.float64)
        if cov.shape != (columns, columns) or not np.isfinite(cov).all():
            fault = f" set no finite {columns} x {columns} covariance_; "
            raise InputError(self._subject + fault + _CHOICES)
        symmetric = torch.from_numpy((cov + cov.T) / 2)
        if least := negative_eigenvalue(symmetric):
            raise InputError(
                self._subject + f" gave an indefinite matrix (eigenvalue {least:.3g}), so some "
                "portfolio would have a negative variance; " + _CHOICES
            )
        return symmetric


_NAMED = {
    "single-index": Shrinkage(single_index),
    "james-stein": Shrinkage(james_stein),
    "sample": Shrinkage(sample),
    "ledoit-wolf": Shrinkage(ledoit_wolf),
}
_CHOICES = f"use {', '.join(map(repr, _NAMED))}" + python_only(
    ", EWMA(), Factors(), a labelled annual matrix, a function of the window, or an estimator "
    "such as sklearn.covariance.OAS()"
)


def as_risk_choice(choice: Any) -> Any:
    """`choice` as a strategy keeps it: a matrix is checked and copied, and the rest is checked."""
    model = as_risk_model(choice)
    return model if isinstance(choice, pd.DataFrame | Mapping | Factors) else choice


def risk_model_of(choice: Any, *, as_printed: bool) -> RiskModel:
    return SampleIfShort(as_risk_model(choice)) if as_printed else as_risk_model(choice)


def as_risk_model(choice: Any) -> RiskModel:
    refuse_class("covariance", choice)
    if isinstance(choice, Factors):
        return choice.by_asset()
    if isinstance(choice, RiskModel):
        return choice
    if isinstance(choice, str) and choice in _NAMED:
        return _NAMED[choice]
    if isinstance(choice, EWMA):
        return ExponentialRisk(choice)
    if isinstance(choice, pd.DataFrame | Mapping):
        return GivenCovariance.of(choice)
    if hasattr(choice, "fit") and hasattr(choice, "get_params"):
        return ScikitLearn(choice)
    if callable(choice):
        return RiskFunction(choice)
    shown = choice if np.isscalar(choice) else f"<{type(choice).__name__}>"
    raise InputError(keyword("covariance", shown) + " is not a covariance estimator; " + _CHOICES)
