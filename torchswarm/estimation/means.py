"""From a user's choice of expected returns to a mean model."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Decisions, Quantity, is_by_asset
from torchswarm.checks import refusal
from torchswarm.data.messages import when
from torchswarm.errors import InputError, keyword, python_only, warn
from torchswarm.estimation import sources
from torchswarm.estimation.base import MeanModel, Window
from torchswarm.estimation.bayes_stein import BayesStein
from torchswarm.estimation.exponential import EWMA, ExponentialMean
from torchswarm.estimation.panel import Panel
from torchswarm.runtime.estimators import is_estimator, refuse_class

FORECAST = Quantity("mean", may_lack=True)
# Annual returns are typically below the first, and some are above the second.
_LIKE_PERCENT = 2.0
_LIKE_DAILY = 0.005
_GRACE = pd.Timedelta(days=35)


class SampleMean(MeanModel):
    is_complete = True

    def fit(self, window: Window) -> Tensor:
        return window.mean


@dataclass(frozen=True)
class Forecasts(MeanModel):
    """Annual returns by asset and date."""

    annual: ByAsset

    def fit(self, window: Window) -> Tensor:
        return window.known(self.annual) / window.periods_per_year

    def fit_all(self, panel: Panel) -> np.ndarray:
        context = panel.context
        assert context is not None
        annual = self.annual.at(context.assets, context.decisions)
        warn_of_units(annual)
        self._warn_of_age(context.decisions)
        return annual / context.periods_per_year

    def coverage(self) -> Hashable:
        """Each asset's first date with a forecast, after which it always has one."""
        return self.annual.beginnings

    def covers(self, assets: Sequence[Hashable], decisions: Decisions) -> np.ndarray:
        return ~np.isnan(self.annual.at(assets, decisions))

    def _warn_of_age(self, decisions: Decisions) -> None:
        """Regular forecasts that stop are more likely cut short than meant to stand for ever."""
        dates = getattr(self.annual.given, "index", None)
        last = decisions.dates.max()
        if not (isinstance(dates, pd.DatetimeIndex) and isinstance(last, pd.Timestamp)):
            return
        dates = dates.tz_localize(None)
        gap = (dates[1:] - dates[:-1]).max()
        if len(dates) > 2 and last.tz_localize(None) > dates[-1] + 2 * gap + _GRACE:
            warn(
                FORECAST.subject
                + f" ends on {when(dates[-1])}, and its last values are used up to "
                f"{when(last)}; add later forecasts, or cut the returns there"
            )


@dataclass(frozen=True)
class MeanFunction(MeanModel):
    """A user's function from the window's DataFrame to annual returns."""

    function: Callable[[pd.DataFrame], Any]

    def fit(self, window: Window) -> Tensor:
        annual = sources.by_column(sources.called(self.function, window, "mean"), window, FORECAST)
        window.context.once("units", lambda: warn_of_units(annual.numpy()))
        return annual / window.periods_per_year


@dataclass(frozen=True)
class MeanEstimator(MeanModel):
    """One of skfolio's estimators of expected returns, or of a prior. Theirs are per period."""

    template: Any

    def fit(self, window: Window) -> Tensor:
        model = sources.fitted(self.template, window, "mean")
        mean = getattr(getattr(model, "return_distribution_", None), "mu", None)
        if (mean := getattr(model, "mu_", mean)) is None:
            raise InputError(
                keyword("mean", self.template) + " set no mu_; use an estimator of expected "
                "returns, such as skfolio.moments.ShrunkMu(), or a function of the window"
            )
        return sources.by_column(mean, window, FORECAST)


_NAMED = {"sample": SampleMean(), "bayes-stein": BayesStein()}


def as_mean_choice(choice: Any) -> Any:
    """`choice` as a strategy keeps it: a table is checked and copied, and the rest is checked."""
    if is_by_asset(choice) or (isinstance(choice, Real) and not isinstance(choice, bool)):
        return FORECAST.read(choice)
    as_mean_model(choice)
    return choice


def as_mean_model(choice: Any) -> MeanModel:
    refuse_class("mean", choice)
    if isinstance(choice, MeanModel):
        return choice
    if isinstance(choice, str) and choice in _NAMED:
        return _NAMED[choice]
    if isinstance(choice, EWMA):
        return ExponentialMean(choice)
    if isinstance(choice, ByAsset):
        return Forecasts(choice)
    if is_estimator(choice) and hasattr(choice, "get_params"):
        return MeanEstimator(choice)
    if callable(choice):
        return MeanFunction(choice)
    shown = (
        f"<{type(choice).__name__}>" if isinstance(choice, np.ndarray | torch.Tensor) else choice
    )
    others = ", or give EWMA(), BlackLitterman(...), annual returns by label, or a function"
    raise refusal("mean", shown, f"choose one of {tuple(_NAMED)}" + python_only(others))


def warn_of_units(annual: np.ndarray) -> None:
    sizes = np.abs(annual[np.isfinite(annual) & (annual != 0)])
    if not len(sizes):
        return
    subject = FORECAST.subject + f" is typically {np.median(sizes):.3g} in size, like "
    if np.median(sizes) > _LIKE_PERCENT:
        warn(subject + "a percentage, but it is read as a fraction a year; divide it by 100")
    elif np.quantile(sizes, 0.9) < _LIKE_DAILY:
        warn(
            subject + "a return per period, but it is read as annual; if it is per period, "
            "multiply it by the periods in a year"
        )
