"""A covariance as whole matrices, which the settings of a grid share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.batched import concatenate_padded
from torchswarm.problem.covariance.base import Covariance
from torchswarm.runtime.products import evenly_padded, indexed_matvec, matvec

_RIDGE = 1e-11  # more than a Cholesky factor rounds away


@dataclass(frozen=True)
class DenseCovariance(Covariance):
    """Each problem has `_matrices[_which] x _factor + _ridge`.

    The settings of a grid share their windows, and a copy of the matrix for each would take longer
    than its solve. So problems may point to one matrix, and scaling it is put off.
    """

    _matrices: Tensor  # [U, n, n]
    _which: Tensor | None = None  # [M]; None if each problem has its own
    _factor: Tensor | None = None  # [M]
    _ridge: Tensor | None = None  # [M, n], on the diagonal

    @classmethod
    def identity(cls, like: Tensor) -> Self:
        """For weights `like` [M, n]."""
        eye = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
        return cls(eye[None], torch.zeros_like(like[:, 0], dtype=torch.int64))

    def shareable(self) -> Self:
        if self._which is not None:
            return self
        matrices = self.dense()
        return type(self)(matrices, torch.arange(len(matrices), device=matrices.device))

    def dense(self) -> Tensor:
        return self._matrices if self._which is None and self._factor is None else self._laid_out

    def parts(self) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        return self._matrices, self._which, self._factor, self._ridge

    def diagonal(self) -> Tensor:
        variances = self._matrices.diagonal(0, 1, 2)
        if self._which is not None:
            variances = variances.index_select(0, self._which)
        if self._factor is not None:
            variances = variances * self._factor[:, None]
        return variances if self._ridge is None else variances + self._ridge

    def times(self, weights: Tensor) -> Tensor:
        if self._which is None:
            products = matvec(self._matrices, weights)
        else:
            products = indexed_matvec(self._matrices, self._which, weights)
        shape = (weights.shape[0], *[1] * (weights.ndim - 2), -1)
        if self._factor is not None:
            products = products * self._factor.view(shape)
        return products if self._ridge is None else products + self._ridge.view(shape) * weights

    def __matmul__(self, weights: Tensor) -> Tensor:
        return self.dense() @ weights

    def scaled(self, factor: Tensor, plus_diagonal: Tensor | None = None) -> Self:
        if self._factor is not None:
            return type(self)(self.dense(), None, factor, plus_diagonal)
        return type(self)(self._matrices, self._which, factor, plus_diagonal)

    def least_variance(self, usable: Tensor) -> Tensor:
        """One over the trace of the inverse."""
        is_padding = ~usable & (self.diagonal() == 0)
        factor, failed = torch.linalg.cholesky_ex(self.dense() + is_padding.diag_embed())
        identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        return (1 / inverse.square().sum(2).sum(1) - _RIDGE).relu().where(failed == 0, 0)

    def padded(self, order: int) -> Self:
        """With rows and columns of zeros up to that `order`, or cut down to it."""
        matrices, which = self._in_use() if self._is_only_shared else (self.dense(), None)
        return type(self)(pad(matrices, (0, order - matrices.shape[1]) * 2).contiguous(), which)

    def picked(self, columns: Tensor, usable: Tensor) -> Self:
        """Each problem's of its `columns` [M, k], with zeros for those that are not `usable`.

        Problems that share a matrix still share one, provided that all of them pick alike.
        """
        if not self._is_only_shared:
            own = torch.arange(len(columns), device=columns.device)
            return type(self)(_picked(self.dense(), own, columns, usable))
        assert self._which is not None
        used, first_user, which = self._sharing()
        picks = columns.where(usable, -1)
        if picks.equal(picks[first_user[which]]):
            matrices = _picked(self._matrices, used, columns[first_user], usable[first_user])
            return type(self)(matrices, which)
        return type(self)(_picked(self._matrices, self._which, columns, usable))

    def bordered(self, column: Tensor, corner: Tensor) -> Self:
        """With a last coordinate, of covariances `column` [M, n] and variance `corner` [M]."""
        last_row = torch.cat([column, corner[:, None]], 1)[:, None]
        return type(self)(torch.cat([torch.cat([self.dense(), column[..., None]], 2), last_row], 1))

    def root(self) -> Tensor:
        """F [M, X, n] whose F'F is the covariance, so that a volatility is the length of F w."""
        order = self._matrices.shape[1]
        matrices = evenly_padded(self.dense())
        is_riskless = matrices.diagonal(0, 1, 2) == 0
        factor, failed = torch.linalg.cholesky_ex(matrices + is_riskless.diag_embed())
        root = factor.mT * ~is_riskless[:, None]
        if len(singular := failed.nonzero()[:, 0]):
            variances, axes = torch.linalg.eigh(matrices[singular])
            root[singular] = (axes * variances.relu().sqrt()[:, None]).mT
        return root[..., :order].contiguous()

    def map(self, change: Callable[[Tensor], Tensor], *, shared: bool = False) -> Self:
        matrices = change(self._matrices) if shared or self._which is None else self._matrices
        by_problem = self._which, self._factor, self._ridge
        changed: list[Any] = [each if each is None else change(each) for each in by_problem]
        return type(self)(matrices, *changed)

    @classmethod
    def join(cls, records: Sequence[Self]) -> Self:
        if len(records) == 1:
            return records[0]
        if not all(each._is_only_shared for each in records):
            return cls(concatenate_padded([each.dense() for each in records], 0))
        tables, which = zip(*(each._in_use() for each in records), strict=True)
        starts = accumulate(map(len, tables), initial=0)
        numbered = [own + start for own, start in zip(which, starts, strict=False)]
        return cls(concatenate_padded(tables, 0), torch.cat(numbered))

    @cached_property
    def _laid_out(self) -> Tensor:
        factor = None if self._factor is None else self._factor[:, None, None]
        if self._which is None:
            assert factor is not None
            matrices = self._matrices * factor
        else:
            matrices = self._matrices.index_select(0, self._which)
            matrices = matrices if factor is None else matrices.mul_(factor)
        if self._ridge is not None:
            matrices.diagonal(0, 1, 2).add_(self._ridge)
        return matrices

    @property
    def _is_only_shared(self) -> bool:
        """Whether it is shared and unscaled, and the host can read how without a wait."""
        return self._which is not None and self._which.is_cpu and self._factor is None

    def _in_use(self) -> tuple[Tensor, Tensor]:
        """The matrices that some problem has, and each problem's among those."""
        used, _, which = self._sharing()
        return self._matrices.index_select(0, used), which

    def _sharing(self) -> tuple[Tensor, ...]:
        """The positions of those matrices, the first problem with each, and each problem's."""
        assert self._which is not None
        found = np.unique(self._which.numpy(), return_index=True, return_inverse=True)
        return tuple(map(torch.from_numpy, found))


def _picked(matrices: Tensor, which: Tensor, columns: Tensor, usable: Tensor) -> Tensor:
    order, k = matrices.shape[1], columns.shape[1]
    rows = matrices.flatten(0, 1).index_select(0, (which[:, None] * order + columns).flatten())
    entries = rows.view(-1, k, order).gather(2, columns[:, None].expand(-1, k, -1))
    return entries.where(usable[:, None] & usable[..., None], 0)
