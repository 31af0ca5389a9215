"""The covariance as an operator. Solvers ask it for products, and only kernels for its entries."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchswarm.problem.batched import Batched
from torchswarm.runtime.products import evenly_padded, matvec


@dataclass(frozen=True)
class Covariance(Batched):
    """M positive semi-definite matrices of order n."""

    _matrices: Tensor

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> Self:
        return cls(diagonal.diag_embed())

    def dense(self) -> Tensor:
        """[M, n, n], which must not be changed."""
        return self._matrices

    def diagonal(self) -> Tensor:
        """The variances [M, n]."""
        return self._matrices.diagonal(0, 1, 2)

    def times(self, weights: Tensor) -> Tensor:
        """The products with weights [M, n] or [M, S, n], which round alike in any batch."""
        return matvec(self._matrices, weights)

    def __matmul__(self, weights: Tensor) -> Tensor:
        """The quick products with weights [M, n, X]."""
        return self._matrices @ weights

    def scaled(self, factor: Tensor, plus_diagonal: Tensor | None = None) -> Self:
        """Times `factor` [M], and then with `plus_diagonal` [M, n] added."""
        matrices = self._matrices * factor[:, None, None]
        if plus_diagonal is not None:
            matrices.diagonal(0, 1, 2).add_(plus_diagonal)
        return type(self)(matrices)

    def bordered(self, column: Tensor, corner: Tensor) -> Self:
        """With a last coordinate, of covariances `column` [M, n] and variance `corner` [M]."""
        last_row = torch.cat([column, corner[:, None]], 1)[:, None]
        return type(self)(
            torch.cat([torch.cat([self._matrices, column[..., None]], 2), last_row], 1)
        )

    def root(self) -> Tensor:
        """F [M, X, n] whose F'F is the covariance, so that a volatility is the length of F w."""
        order = self._matrices.shape[1]
        matrices = evenly_padded(self._matrices)
        is_riskless = matrices.diagonal(0, 1, 2) == 0
        factor, failed = torch.linalg.cholesky_ex(matrices + is_riskless.diag_embed())
        root = factor.mT * ~is_riskless[:, None]
        if len(singular := failed.nonzero()[:, 0]):
            variances, axes = torch.linalg.eigh(matrices[singular])
            root[singular] = (axes * variances.relu().sqrt()[:, None]).mT
        return root[..., :order].contiguous()
