"""A covariance in factor form, whose products take n x k operations and not n x n."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.problem.covariance.base import Covariance
from torchswarm.problem.sizes import MAX_ASSETS, SMALL_BOOK
from torchswarm.runtime.products import evenly_padded, matvec, vecmat


@dataclass(frozen=True)
class FactorCovariance(Covariance):
    """loadings' loadings + diag(specific), on k factors that are uncorrelated and of variance 1."""

    loadings: Tensor  # [M, k, n]
    specific: Tensor  # [M, n]

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> Self:
        return cls(diagonal[:, None][:, :0], diagonal)

    @property
    def is_large(self) -> bool:
        return self.specific.shape[1] > SMALL_BOOK

    def dense(self) -> Tensor:
        order = self.specific.shape[1]
        if order > MAX_ASSETS:
            raise InputError(
                f"a full covariance matrix has at most {MAX_ASSETS:,} assets, and this one would "
                "have more; screen them first"
            )
        loadings = evenly_padded(self.loadings)
        products = (loadings.mT @ loadings)[:, :order, :order]
        matrices = (products + products.mT) / 2
        matrices.diagonal(0, 1, 2).add_(self.specific)
        return matrices

    def diagonal(self) -> Tensor:
        return self.loadings.square().sum(1) + self.specific

    def times(self, weights: Tensor) -> Tensor:
        exposures = matvec(self.loadings, weights)
        if weights.ndim == 2:
            return vecmat(exposures, self.loadings) + self.specific * weights
        return matvec(self.loadings.mT, exposures) + self.specific[:, None] * weights

    def __matmul__(self, weights: Tensor) -> Tensor:
        return self.loadings.mT @ (self.loadings @ weights) + self.specific[..., None] * weights

    def variance(self, weights: Tensor) -> Tensor:
        own = (self.specific[:, None] @ weights.square())[:, 0]
        return (self.loadings @ weights).square().sum(1) + own

    def scaled(self, factor: Tensor, plus_diagonal: Tensor | None = None) -> Self:
        specific = self.specific * factor[:, None]
        specific = specific if plus_diagonal is None else specific + plus_diagonal
        return type(self)(self.loadings * factor.sqrt()[:, None, None], specific)

    def least_variance(self, usable: Tensor) -> Tensor:
        return self.specific.where(usable | (self.diagonal() > 0), torch.inf).amin(1)
