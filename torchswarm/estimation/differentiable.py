"""The moments of returns as functions that autograd can follow, by the estimators' own formulas."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.errors import InputError, keyword
from torchswarm.estimation.base import Context, RiskModel, Window
from torchswarm.estimation.exponential import ExponentialRisk
from torchswarm.estimation.risk import Shrinkage, as_risk_model


class _PlainWindow(Window):
    """It shares no running sums, which are kept in place."""

    @cached_property
    def cov(self) -> Tensor:
        return self.centred.T @ self.centred / (len(self.returns) - 1)


def differentiable_model(covariance: Any) -> RiskModel:
    model = as_risk_model(covariance)
    if not isinstance(model, Shrinkage | ExponentialRisk):
        raise InputError(
            keyword("covariance", covariance) + " passes no gradient to the returns; use a named "
            "estimator such as 'single-index' or EWMA(), or work it out in PyTorch and pass cov"
        )
    return model


def mean_of(returns: Tensor, mask: Tensor) -> Tensor:
    """[M, N], of NaN-padded `returns` [M, T, N], with 0 outside `mask` [M, N]."""
    present = ~returns.isnan() & mask[:, None]
    return returns.where(present, 0).sum(1) / present.sum(1).clamp(min=1)


def covariance_of(returns: Tensor, mask: Tensor, model: RiskModel, context: Context) -> Tensor:
    """[M, N, N], likewise."""
    assets = mask.shape[1]
    columns = torch.arange(assets, device=mask.device)

    def fit(rows: Tensor, own: Tensor) -> Tensor:
        risk = model.fit(_PlainWindow(rows.T, context, 0, slice(len(rows)), own))
        assert risk is not None
        return risk.cov

    def padded(table: Tensor, usable: Tensor) -> Tensor:
        if not usable.any():
            return table.new_zeros(assets, assets)
        rows = table[:, usable]
        cov = pad(fit(rows[~rows[:, 0].isnan()], columns[usable]), (1, 0, 1, 0))
        places = usable.cumsum(0) * usable  # 0 picks the padding
        return cov[places][:, places]

    if isinstance(model, Shrinkage) and mask.all() and not returns.isnan().any():
        return torch.vmap(fit, in_dims=(0, None))(returns, columns)
    return torch.stack(list(map(padded, returns, mask)))
