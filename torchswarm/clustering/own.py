"""A user's own clusters: from a scikit-learn clusterer, or fixed labels such as sectors."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from torchswarm.by_asset import ByAsset, Quantity
from torchswarm.clustering.distances import between_standardised
from torchswarm.clustering.labels import NOISE, renumber
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.runtime.estimators import seeded_clone

_NUMBERS = Quantity("clustering")


@dataclass(frozen=True, repr=False)
class Clusterer:
    """A clone of `template` is fitted to each window, with an asset's returns as one sample."""

    template: Any

    needs_covariance: ClassVar[bool] = False

    def labels(self, returns: np.ndarray) -> np.ndarray:
        """[n], from `returns` [T, n]. A negative label is noise."""
        rows, assets = returns.shape
        if assets == 1:
            return np.zeros(1, int)
        model = seeded_clone(self.template)
        settings = model.get_params() if hasattr(model, "get_params") else {}
        samples = np.array(returns.T, order="C")
        if "precomputed" in (settings.get("metric"), settings.get("affinity")):
            samples = between_standardised(returns) / np.sqrt(4 * (rows - 1))  # sqrt((1 - rho) / 2)
        if settings.get("affinity") == "precomputed":
            samples = 1 - samples**2  # a similarity: (1 + rho) / 2
        subject = keyword("clustering", self.template)
        try:
            labels = np.asarray(model.fit_predict(samples))
        except (TypeError, ValueError) as error:
            raise InputError(
                subject + f" can't be fitted to {assets} assets ({error}); change its settings"
            ) from error
        if labels.shape != (assets,) or labels.dtype.kind not in "iu":
            raise InputError(subject + " gave no whole number for each asset; use a clusterer")
        return renumber(np.where(labels < 0, NOISE, labels))

    def __repr__(self) -> str:
        return repr(self.template)


@dataclass(frozen=True, repr=False)
class FixedLabels:
    """Each asset's cluster number, by date if it changes."""

    numbers: ByAsset

    needs_covariance: ClassVar[bool] = False

    @classmethod
    def of(cls, given: Any) -> Self:
        """Numbers from -1 to below the count of assets stay. Other labels are numbered in order."""
        given = as_pandas(given)
        table = given if isinstance(given, pd.DataFrame | pd.Series) else pd.Series(dict(given))
        try:
            names = {name for name in np.ravel(table.to_numpy(object)) if not pd.isna(name)}
        except (TypeError, ValueError):
            raise InputError(
                parameter("clustering") + " holds lists; give each asset one label, as in "
                "{'BNP': 'banks', 'TTE': 'oil'}"
            ) from None
        numbers = {name: float(name) for name in names if name in range(NOISE, table.shape[-1])}
        if len(numbers) < len(names):
            are_numbers = all(isinstance(name, Real) for name in names)
            ordered = sorted(names, key=float if are_numbers else str)
            numbers = {name: float(at) for at, name in enumerate(ordered)}
        numbered = table.astype(object).map(lambda name: numbers.get(name, np.nan))
        return cls(_NUMBERS.read(numbered.astype(float)))

    def __repr__(self) -> str:
        return repr(self.numbers)
