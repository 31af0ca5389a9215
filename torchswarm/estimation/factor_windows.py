"""Moments of many windows under a factor model, which are kept in that form."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.checks.covariances import UNEXPLAINED, is_singular
from torchswarm.estimation.base import Window
from torchswarm.estimation.factors import FactorModel, FactorRisk
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.stacks import fetched, stacks
from torchswarm.estimation.windows import check_estimates
from torchswarm.runtime import threads
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import matmul


@dataclass(frozen=True)
class FactorMoments:
    """As `Moments`. The f factors are uncorrelated, and have a variance of 1."""

    mean: Tensor  # [W, K]
    loadings: Tensor  # [W, f, K]
    specific: Tensor  # [W, K]
    mask: Tensor  # [W, K]


def factor_moments_of(panel: Panel, model: FactorModel) -> FactorMoments:
    """As `moments_of`."""
    shape, zeros = (len(panel.mask), panel.width), panel.returns.new_zeros
    mean, specific, mask = zeros(shape), zeros(shape), zeros(shape, dtype=torch.bool)
    loadings = zeros(shape[0], model.count(panel.mask.shape[1]), shape[1])
    singular = zeros(shape[0], dtype=torch.bool)
    risky = panel.risky()
    with threads.sized_for(panel.width * min(panel.width, len(panel.returns))):
        for at, columns, own_mean, risk in _fits(panel, model):
            mean[at, columns], mask[at, columns] = own_mean, True
            if risky is not None:
                has_risk = torch.from_numpy(risky[at])[columns]
                columns, risk = columns[has_risk], FactorRisk(*(x[..., has_risk] for x in risk))
            loadings[at, : len(risk.loadings), columns], specific[at, columns] = risk
            singular[at] = is_rank_deficient(risk)
    variances = loadings.square().sum(1) + specific
    check_estimates(panel, model, mean.sum(1) + variances.sum(1), singular)
    return FactorMoments(mean, loadings, specific, mask)


def is_rank_deficient(risk: FactorRisk) -> bool:
    """A riskless portfolio can hold only assets that have no specific risk."""
    loadings, specific = risk
    explained = loadings[:, specific <= UNEXPLAINED * loadings.square().sum(0)]
    factors, assets = explained.shape
    return assets > factors or bool(assets and is_singular(explained.T @ explained))


def _fits(panel: Panel, model: FactorModel) -> Iterator[tuple[int, Tensor, Tensor, FactorRisk]]:
    """Each window's number, columns, mean and risk. Clusters are fitted where they are found."""
    if panel.device == CPU or panel.members is not None:
        for at, window in panel:
            if (risk := _of_columns(model, window)) is not None:
                yield at, window.columns, window.mean, risk
        return
    found = ((each, [each.mean, *model.fit_stack(each)]) for each in stacks(panel, model.can_fit))
    for numbers, columns, (means, *risks) in fetched(found):
        yield from zip(numbers, columns, means, map(FactorRisk, *risks), strict=True)


def _of_columns(model: FactorModel, window: Window) -> FactorRisk | None:
    """Clusters share no assets, so their specific returns are uncorrelated too."""
    if window.pooled is None:
        return model.fit_factors(window)
    assets, shares = window.pooled
    if (risk := model.fit_factors(assets)) is None:
        return None
    return FactorRisk(matmul(risk.loadings, shares.T), (shares.square() * risk.specific).sum(1))
