"""A factor model in terms of its own factors, by which returns and risk are explained."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset
from torchswarm.estimation.base import Window, deviations
from torchswarm.estimation.factors import Factors, returns_on_rows
from torchswarm.estimation.loadings import on_the_same


class NamedFactors(NamedTuple):
    """What one decision knew, over all N assets. Those that it did not model have zeros.

    Attributes:
        loadings: [f, N].
        cov: [f, f], annual.
        specific: [N], annual variances.
        is_modelled: [N].
        given: [T, f], the factors' returns on all the market's rows, if the user gave them.
    """

    names: list[Hashable]
    loadings: np.ndarray
    cov: np.ndarray
    specific: np.ndarray
    is_modelled: np.ndarray
    given: np.ndarray | None

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """[f + 1]: each factor's covariance with weights [N], and then the specific variance."""
        exposures = self.loadings @ weights
        return np.append(exposures * (self.cov @ exposures), self.specific @ weights**2)

    def returns(self, of_assets: np.ndarray, rows: slice) -> np.ndarray:
        """[L, f] on some `rows`, unless given by regressing those of the market's returns."""
        if self.given is not None:
            return np.nan_to_num(self.given[rows])
        returns = of_assets[rows]
        present = ~np.isnan(returns) & self.is_modelled
        found = np.zeros((len(returns), len(self.names)))
        patterns, which = np.unique(present, axis=0, return_inverse=True)
        for at, assets in enumerate(patterns):
            alike = which.ravel() == at
            sample = (torch.from_numpy(x[:, assets]) for x in (returns[alike], self.loadings))
            found[alike] = on_the_same(*sample)[0].numpy()
        return found


def named_factors(model: Factors, window: Window) -> NamedFactors | None:
    """None if the window can't be fitted. Principal components have an annual variance of 1."""
    context, periods, given = window.context, window.periods_per_year, None
    if model.loadings is not None:
        names, (loadings, cov, specific) = model.loadings.names, model._parts(window)
    elif (risk := model.fit_factors(window)) is None:
        return None
    elif isinstance(model.factors, ByAsset):
        names, specific = model.factors.labels, risk.specific
        given = context.once(model, lambda: returns_on_rows(model.factors.given, context))
        loadings, cov = _betas(window, window.returns.new_tensor(model._factor_returns(window)))
    else:
        names = [f"component {at + 1}" for at in range(model.count(len(context.assets)))]
        loadings, specific = _largest_first(risk.loadings, len(names)) * periods**0.5, risk.specific
        cov = torch.eye(len(names), dtype=loadings.dtype, device=loadings.device) / periods
    columns = window.columns.numpy()
    is_modelled = np.isin(np.arange(len(context.assets)), columns)
    if context.riskless is not None:
        is_modelled &= ~context.riskless[window.number]

    def by_asset(values: Tensor) -> np.ndarray:
        every = np.zeros((*values.shape[:-1], len(context.assets)))
        every[..., columns] = values.numpy()
        return every * is_modelled

    annual = cov.numpy() * periods, by_asset(specific) * periods
    return NamedFactors(list(names), by_asset(loadings), *annual, is_modelled, given)


def _betas(window: Window, factors: Tensor) -> tuple[Tensor, Tensor]:
    """[f, k] on the `factors` [T, f], and their covariance, over the rows that they have."""
    rows = ~factors.isnan().any(1)
    often = None if window.frequencies is None else window.frequencies[rows]
    factors, returns = (deviations(each[rows], often) for each in (factors, window.returns))
    return torch.linalg.pinv(factors) @ returns, factors.T @ factors


def _largest_first(loadings: Tensor, count: int) -> Tensor:
    """A component's sign is arbitrary, so it is the one under which most assets gain with it."""
    ordered = loadings[loadings.square().sum(1).argsort(descending=True)]
    ordered = ordered.where(ordered.sum(1, keepdim=True) >= 0, -ordered)
    return torch.nn.functional.pad(ordered, (0, 0, 0, count - len(ordered)))
