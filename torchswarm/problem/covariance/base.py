"""What solvers know of any covariance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchswarm.problem.batched import Batched


@dataclass(frozen=True)
class Covariance(Batched, ABC):
    """M positive semi-definite matrices of order n."""

    @property
    def is_large(self) -> bool:
        """Whether it has a structure, and so many assets that no method should go without it."""
        return False

    @abstractmethod
    def dense(self) -> Tensor:
        """[M, n, n], which must not be changed."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The variances [M, n]."""

    @abstractmethod
    def times(self, weights: Tensor) -> Tensor:
        """The products with weights [M, n] or [M, S, n], which round alike in any batch."""

    @abstractmethod
    def __matmul__(self, weights: Tensor) -> Tensor:
        """The quick products with weights [M, n, X]."""

    @abstractmethod
    def scaled(self, factor: Tensor, plus_diagonal: Tensor | None = None) -> Self:
        """Times `factor` [M], and then with `plus_diagonal` [M, n] added."""

    @abstractmethod
    def least_variance(self, usable: Tensor) -> Tensor:
        """A floor [M] on that of any weights of length 1 on the `usable` [M, n] coordinates."""

    def variance(self, weights: Tensor) -> Tensor:
        """Quick ones [M, X], of weights [M, n, X]."""
        return ((self @ weights) * weights).sum(1)

    def shareable(self) -> Self:
        """The same, in a form of which `take` copies no matrix."""
        return self

    def parts(self) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        """The fields of a `DenseCovariance`, for a kernel that lays out one matrix at a time."""
        return self.dense(), None, None, None
