"""A user's own clusters: from a scikit-learn clusterer, or fixed labels such as sectors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from torchswarm.by_asset import ByAsset, Quantity
from torchswarm.clustering.distances import between_standardised
from torchswarm.clustering.labels import NOISE, renumber
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, keyword, parameter, warn
from torchswarm.runtime.estimators import seeded_clone
from torchswarm.text import some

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
    """Each asset's cluster number, by date if it changes, and the `names` that were numbered."""

    numbers: ByAsset
    names: tuple[str, ...] = field(default=(), metadata={"unrecorded": "up to version 0.2.0"})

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
        ordered = []
        if len(numbers) < len(names):
            are_numbers = all(isinstance(name, Real) for name in names)
            ordered = sorted(names, key=float if are_numbers else str)
            numbers = {name: float(at) for at, name in enumerate(ordered)}
        numbered = table.astype(object).map(lambda name: numbers.get(name, np.nan))
        return cls(_NUMBERS.read(numbered.astype(float)), tuple(map(_as_text, ordered)))

    def by_number(self, caps: Mapping[Any, float]) -> dict[Any, float]:
        """`caps` with each cluster's number in place of its name."""
        numbers = {name: at for at, name in enumerate(self.names)}
        if not numbers:
            return dict(caps)
        subject = parameter("max_cluster_weight")
        if all(key in range(len(numbers)) for key in caps):
            if either := [key for key in caps if numbers.get(str(key), key) != key]:
                warn(
                    subject + f" takes {some(either)} for the numbers of clusters, counted from 0, "
                    "though some have such labels; write a label as text to mean that"
                )
            return dict(caps)
        if unknown := [key for key in caps if str(key) not in numbers]:
            if not any(isinstance(key, str) or str(key) in numbers for key in caps):
                return dict(caps)  # numbers past the last, which the limit itself warns of
            raise InputError(
                subject + f" names {some(map(repr, unknown))}, which no asset is labelled; "
                f"use {some(map(repr, self.names), 12)}"
            )
        return {numbers[str(key)]: cap for key, cap in caps.items()}

    def __repr__(self) -> str:
        return repr(self.numbers)


def _as_text(name: Any) -> str:
    """A column with blanks holds the code 45 as 45.0."""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)
