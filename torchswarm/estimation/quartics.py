"""The fourth moments that shrinkage needs, from centred returns or from running sums.

Each is a sum over rows of squared quadratics in the centred returns x. With y the returns less a
fixed origin, and d the window's mean less that origin, x = y - d. A quadratic in x is then linear
in y, 1 and a few products of y, and only its coefficients depend on the window. So its sum of
squares is a quadratic form in the Gram matrix of those terms, which windows carry on. That form
takes many small steps, which cost less in NumPy.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.runtime.products import matmul, matvec

if TYPE_CHECKING:
    from torchswarm.estimation.base import Window

_ROWS_PER_COLUMN = 16  # with fewer, reading them again costs no more than the rest of a decision
_MOST_CANCELLED = 2**10  # so that 13 digits are left


class Grams(NamedTuple):
    """Of A terms that span the k assets, and of F terms of each asset's own."""

    across: np.ndarray  # [A, A + k + 1], with themselves, y and 1
    own: np.ndarray  # [k, F, F]

    def plus(self, other: "Grams") -> "Grams":
        return Grams(*map(np.add, self, other))

    def squares(self, linear: np.ndarray, on_terms: Any, on_y: np.ndarray, constant: float) -> Any:
        """The sum of squares, given the coefficients and the `linear` Gram matrix, of y and 1."""
        on_linear = np.concatenate([on_y, [constant]])
        across = np.einsum("ab,b->a", self.across, np.concatenate([on_terms, 2 * on_linear]))
        return (across * on_terms).sum() + (np.einsum("ab,b", linear, on_linear) * on_linear).sum()

    def own_squares(self, *coefficients: np.ndarray) -> np.ndarray:
        """[k]: each asset's sum of squares, given F `coefficients` [k]."""
        each = np.array(coefficients)
        return np.einsum("kab,ak,bk->k", self.own, each, each)


class Quartic(ABC):
    """A statistic of the centred returns and of some values that are `given` for the window."""

    @abstractmethod
    def __call__(self, centred: Tensor, *given: Tensor) -> Tensor:
        """From the rows [..., T, k] themselves."""

    @abstractmethod
    def terms(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Those across the assets [A, L] and their own [k, F, L], for `y` [k, L]."""

    @abstractmethod
    def expanded(self, grams: Grams, linear: np.ndarray, d: np.ndarray, *given: np.ndarray) -> Any:
        """From the sums of products, or None if too many digits cancel."""

    def of(self, window: "Window", mean: Tensor, *given: Tensor) -> Tensor:
        """Of a long window only the edges are read, if that pays and is accurate."""
        series, runs, k = window.series, window.runs, mean.shape[0]
        if runs is None or runs.length < _ROWS_PER_COLUMN * k:
            return self(window.returns - mean, *given)
        origin, _, linear = window.scatter
        assert linear is not None

        def of_run(rows: slice) -> Grams:
            y = series[:, rows] - origin[:, None]
            across, own = self.terms(y)
            every = torch.cat([across, y, torch.ones_like(y[:1])])
            return Grams(matmul(across, every.T).numpy(), matvec(own, own).numpy())

        arrays = (each.numpy() for each in (linear[: k + 1, : k + 1], mean - origin, *given))
        inside = self.expanded(runs.total(self, of_run, Grams.plus), *arrays)
        if inside is None:
            return self(window.returns - mean, *given)
        return self(runs.edges(series).T.sub_(mean), *given) + mean.new_tensor(inside)


class ResidualPairs(Quartic):
    """Those in pi - rho: u_i u_j over rows and pairs, u being return x residual. Given -beta."""

    def __call__(self, centred: Tensor, *given: Tensor) -> Tensor:
        (minus_beta,) = given
        minus_fit = (minus_beta[..., None] * centred.mean(-1)[..., None, :]).mT
        u = minus_fit.add_(centred).mul_(centred)
        row_sums = u.sum(-1)
        return (row_sums * row_sums - (u * u).sum(-1)).sum(-1)

    def terms(self, y: Tensor) -> tuple[Tensor, Tensor]:
        market = y.mean(0).expand_as(y)
        squares, with_market = y * y, y * market
        across = torch.cat([with_market, squares.sum(0, keepdim=True)])
        return across, torch.stack([squares, with_market, y, market, torch.ones_like(y)], 1)

    def expanded(self, grams: Grams, linear: np.ndarray, d: np.ndarray, *given: np.ndarray) -> Any:
        (minus_beta,) = given
        k, ones = len(d), np.ones(len(d))
        residual = d + minus_beta * (d.sum() / k)
        on_y, on_market, constant = -(d + residual), -minus_beta * d, d * residual
        on_terms = np.concatenate([minus_beta, ones[:1]])
        pairs = grams.squares(linear, on_terms, on_y + on_market.sum() / k, constant.sum())
        pairs -= grams.own_squares(ones, minus_beta, on_y, on_market, constant).sum()
        # If the market explains nearly all, as a huge outlier makes it, residuals are lost in
        # the rounding of the returns' own fourth powers.
        return pairs if grams.across[k, k] <= _MOST_CANCELLED * abs(pairs) else None


class Norms(Quartic):
    """The fourth powers of the rows' norms."""

    def __call__(self, centred: Tensor, *given: Tensor) -> Tensor:
        return centred.square().sum(-1).square().sum(-1)

    def terms(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (y * y).sum(0, keepdim=True), y[:, None][:, :0]

    def expanded(self, grams: Grams, linear: np.ndarray, d: np.ndarray, *given: np.ndarray) -> Any:
        return grams.squares(linear, np.ones(1), -2 * d, (d * d).sum())


class NormsAndAssets(Quartic):
    """[1 + k] fourth powers: of the standardised rows' norms, then of each asset. Given 1 / var."""

    def __call__(self, centred: Tensor, *given: Tensor) -> Tensor:
        (precision,) = given
        squares = centred * centred
        norms = (squares * precision[..., None, :]).sum(-1)
        return torch.cat([(norms * norms).sum(-1, keepdim=True), (squares * squares).sum(-2)], -1)

    def terms(self, y: Tensor) -> tuple[Tensor, Tensor]:
        squares = y * y
        return squares, torch.stack([squares, y, torch.ones_like(y)], 1)

    def expanded(self, grams: Grams, linear: np.ndarray, d: np.ndarray, *given: np.ndarray) -> Any:
        (precision,) = given
        on_y, constant = -2 * d, d * d
        norms = grams.squares(linear, precision, precision * on_y, (precision * constant).sum())
        return np.append(norms, grams.own_squares(np.ones(len(d)), on_y, constant))


RESIDUAL_PAIRS, NORMS, NORMS_AND_ASSETS = ResidualPairs(), Norms(), NormsAndAssets()
