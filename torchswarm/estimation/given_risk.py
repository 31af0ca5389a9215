"""Covariances that a user supplies: labelled matrices, or a function of the window."""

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
    """An annual matrix, or one for each date. Its `variances` are checked as values by asset."""

    variances: ByAsset
    sha256: str

    @classmethod
    def of(cls, given: Any, quantity: Quantity = _VARIANCES) -> "GivenCovariance":
        """From a table, a mapping of dates to tables, or a table with (date, label) rows."""
        by_date = _by_date(given, quantity.subject)
        matrices = []
        digests = []
        for date, table in by_date.items():
            subject = quantity.subject + (f", on {date}," if date is not None else "")
            labels = list(table.columns)
            matrix = checked_matrix(_in_order(table, labels, subject), subject)
            matrices.append(({label: at for at, label in enumerate(labels)}, matrix))
            order = np.argsort(list(map(repr, labels)))
            content = (matrix.numpy()[np.ix_(order, order)] + 0.0).astype("<f8").tobytes()
            digests.append(hashlib.sha256(content).hexdigest())
        diagonals = [pd.Series(each.diagonal().numpy(), list(own)) for own, each in matrices]
        if None in by_date:
            model = cls(quantity.read(diagonals[0]), digests[0])
        else:
            dates = pd.Index(list(by_date))
            # Reading sorts the dates, and the matrices must follow.
            order = quantity.read(pd.DataFrame(np.arange(len(dates)), dates)).given[0].astype(int)
            matrices = [matrices[at] for at in order]
            digest = hashlib.sha256("".join(digests[at] for at in order).encode()).hexdigest()
            model = cls(quantity.read(pd.DataFrame(diagonals, dates)), digest)
        vars(model)["_matrices"] = matrices  # no field, as the digest stands for them
        return model

    @property
    def needs_dates(self) -> bool:  # type: ignore[override]
        return self.variances.is_dated

    def fit_assets(self, window: Window) -> Tensor:
        return _per_period(self.among(window.labels, window), window)

    def among(self, labels: Sequence[Hashable], window: Window | None = None) -> Tensor:
        """The annual matrix of those `labels`. If it is dated, the last that `window` knows."""
        subject, latest = self.variances.quantity.subject, 0
        if self.needs_dates and window is not None:
            rows, positions = window.context.decisions
            subject += f", on {sources.decided(window)},"
            if (latest := self.variances.latest(rows)[positions[window.number]]) < 0:
                raise InputError(subject + " has no matrix yet; give one dated then or earlier")
        place, matrix = vars(self)["_matrices"][latest]
        if lacking := [label for label in labels if label not in place]:
            kind = "asset" if self.variances.quantity.of_assets else "factor"
            raise InputError(subject + f" lacks {some(map(repr, lacking))}; give every {kind}")
        index = torch.tensor([place[label] for label in labels], device=CPU)
        return matrix[index][:, index]

    def __repr__(self) -> str:
        return f"Covariance({len(self.variances.labels):,} assets, {self.sha256[:6]})"


def _by_date(given: Any, subject: str) -> dict[Any, pd.DataFrame]:
    """A table that has no dates comes under None."""
    if isinstance(given, pd.DataFrame):
        if given.index.nlevels != 2 or given.columns.nlevels == 2:
            return {None: given}
        given = {date: rows.droplevel(0) for date, rows in given.groupby(level=0)}
    if not all(isinstance(each, pd.DataFrame) for each in given.values()):
        raise InputError(subject + " as a mapping must have a labelled table for each date")
    # As in pandas' rolling covariances, what is not known yet is blank throughout.
    tables = {
        date: each.dropna(how="all").dropna(how="all", axis=1) for date, each in given.items()
    }
    if not (tables := {date: each for date, each in tables.items() if not each.empty}):
        raise InputError(subject + " holds no numbers; give a matrix for some date")
    return tables


@dataclass(frozen=True)
class RiskFunction(AssetRiskModel):
    """A user's function from the window's DataFrame to an annual covariance."""

    function: Callable[[pd.DataFrame], Any]

    def fit_assets(self, window: Window) -> Tensor:
        result = sources.called(self.function, window, "covariance")
        subject = _COVARIANCE + f", on {sources.decided(window)},"
        matrix = checked_matrix(_in_order(result, window.labels, subject), subject)
        return _per_period(matrix, window)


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


def checked_matrix(values: np.ndarray, subject: str) -> Tensor:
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
    warn_of_scale(cov.diagonal(), window)
    return cov


def warn_of_scale(variances: Tensor, window: Window) -> None:
    """If the given `variances` per period are far from those of the first window."""
    window.context.once("scale", lambda: _compare_scales(variances, window))


def _compare_scales(variances: Tensor, window: Window) -> None:
    periods = window.periods_per_year
    ratio = float((variances.cpu() / window.returns.var(0)).nanmedian())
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
