"""Covariances that a user supplies: one labelled matrix, or a function of the window."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity
from torchswarm.checks.covariances import is_asymmetric, is_singular, negative_eigenvalue
from torchswarm.errors import InputError, parameter, warn
from torchswarm.estimation import sources
from torchswarm.estimation.base import AssetRiskModel, Window
from torchswarm.runtime.devices import CPU
from torchswarm.text import some

_COVARIANCE = parameter("covariance")
_VARIANCES = Quantity("covariance")
_LIKE_PERCENT = 1000  # times the variance of the window


@dataclass(frozen=True, repr=False)
class GivenCovariance(AssetRiskModel):
    """An annual matrix. Its labelled `variances` are checked as any value by asset is."""

    variances: ByAsset
    sha256: str

    @classmethod
    def of(cls, given: pd.DataFrame) -> "GivenCovariance":
        labels = list(given.columns)
        matrix = _checked(_in_order(given, labels, _COVARIANCE), _COVARIANCE)
        variances = _VARIANCES.read(pd.Series(matrix.diagonal().numpy(), given.columns))
        order = np.argsort(list(map(repr, labels)))
        content = (matrix.numpy()[np.ix_(order, order)] + 0.0).astype("<f8").tobytes()
        model = cls(variances, hashlib.sha256(content).hexdigest())
        vars(model)["_matrix"] = matrix  # no field, as the digest stands for it
        return model

    def fit_assets(self, window: Window) -> Tensor:
        place = {label: at for at, label in enumerate(self.variances.labels)}
        if lacking := [label for label in window.labels if label not in place]:
            raise InputError(_COVARIANCE + f" lacks {some(map(repr, lacking))}; give every asset")
        index = torch.tensor([place[label] for label in window.labels], device=CPU)
        return _per_period(vars(self)["_matrix"][index][:, index], window)

    def __repr__(self) -> str:
        return f"Covariance({len(self.variances.labels):,} assets, {self.sha256[:6]})"


@dataclass(frozen=True)
class RiskFunction(AssetRiskModel):
    """A user's function from the window's DataFrame to an annual covariance."""

    function: Callable[[pd.DataFrame], Any]

    def fit_assets(self, window: Window) -> Tensor:
        result = sources.called(self.function, window, "covariance")
        subject = _COVARIANCE + f", on {sources.decided(window)},"
        return _per_period(_checked(_in_order(result, window.labels, subject), subject), window)


def _in_order(given: Any, labels: Sequence[Hashable], subject: str) -> np.ndarray:
    if isinstance(given, pd.DataFrame):
        for side in given.axes:
            if side.has_duplicates or not set(labels) <= set(side):
                raise InputError(
                    subject + " must name each asset once in its rows and once in its columns; "
                    f"label both with {some(map(repr, labels))}"
                )
        given = given.loc[list(labels), list(labels)]
    values = sources.as_floats(given, subject)
    if values.shape != (len(labels), len(labels)):
        raise InputError(
            subject + f" has shape {values.shape} for {len(labels)} assets; give a square matrix"
        )
    return values


def _checked(values: np.ndarray, subject: str) -> Tensor:
    matrix = torch.tensor(values, device=CPU)
    if not matrix.isfinite().all():
        raise InputError(subject + " holds NaN or infinity; give finite numbers")
    if is_asymmetric(matrix[None]):
        raise InputError(subject + " is not symmetric; give (cov + cov.T) / 2")
    if is_singular(matrix) and (least := negative_eigenvalue(matrix)):
        raise InputError(
            subject + f" is not positive semi-definite (an eigenvalue is {least:.3g}); estimate it "
            "from complete rows, or shrink it"
        )
    return matrix


def _per_period(annual: Tensor, window: Window) -> Tensor:
    cov = annual.to(window.returns) / window.periods_per_year
    window.context.once("scale", lambda: _warn_of_scale(cov, window))
    return cov


def _warn_of_scale(cov: Tensor, window: Window) -> None:
    periods = window.periods_per_year
    ratio = float((cov.diagonal() / window.cov.diagonal()).nanmedian())
    if periods >= 12 and ratio < 2 / periods:
        warn(
            _COVARIANCE + f" is read as annual, but its variances are {1 / max(ratio, 1e-9):.3g} "
            f"times smaller than the window's; if it is per period, multiply it by {periods:g}"
        )
    elif _LIKE_PERCENT < ratio < np.inf:
        warn(
            _COVARIANCE + f" is read as one of fractions, but its variances are {ratio:,.0f} times "
            "the window's; if it is of percentages, divide it by 10,000"
        )
