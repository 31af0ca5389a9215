"""The linear systems of a Newton step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchswarm.runtime.products import evenly_padded, matvec, vecmat

RELATIVE_RIDGE = 1e-15
RIDGE = 1e-13


class LowRank(NamedTuple):
    """The matrix  diag(`diagonal` [M, X]) + rows' diag(`signs`) rows,  of `rows` [M, r, X]."""

    diagonal: Tensor
    rows: Tensor
    signs: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        return self.diagonal * vectors + vecmat(self.signs * matvec(self.rows, vectors), self.rows)


def cholesky_solver(lower_triangle: Tensor) -> Callable[[Tensor], Tensor]:
    order = lower_triangle.shape[1]
    matrix = evenly_padded(lower_triangle)
    matrix.diagonal(0, 1, 2).mul_(1 + RELATIVE_RIDGE).add_(RIDGE)
    factor = torch.linalg.cholesky_ex(matrix).L

    def solve(right: Tensor) -> Tensor:
        halfway = solve_triangular(factor, pad(right, (0, order % 2))[..., None], upper=False)
        return solve_triangular(factor.mT, halfway, upper=True)[:, :order, 0]

    return solve


def gram(table: Tensor) -> Tensor:
    """table' table, of a table [M, T, X]."""
    order = table.shape[2]
    if order % 2 or table.shape[1] % 2:
        table = evenly_padded(table)
    return (table.mT @ table)[:, :order, :order]


def outer(vectors: Tensor, weight: Tensor) -> Tensor:
    return (weight * vectors)[:, :, None] * vectors[:, None]


def previous(values: Tensor) -> Tensor:
    return pad(values[..., :-1], (1, 0))


def following(values: Tensor) -> Tensor:
    return pad(values[:, 1:], (0, 1))


class Ladder:
    """The tridiagonal matrix of the sum of  own x[t]^2 + link (x[t] - x[t - 1])^2,  each [M, T].

    Cyclic reduction takes out every other node at a time, in log T rounds. It subtracts nothing, so
    weights of any size keep their precision. The first link is not read.
    """

    def __init__(self, own: Tensor, links: Tensor) -> None:
        periods = own.shape[1]
        self._spare = (1 << (periods - 1).bit_length()) - periods
        own = pad(own, (0, self._spare), value=1)[..., None]
        links = pad(links[:, 1:], (0, self._spare + 1))[
            ..., None
        ]  # now each leads to the next node
        self._rounds: list[tuple[Tensor, Tensor, Tensor]] = []
        while own.shape[1] > 1:
            left, right, odd = links[:, ::2], links[:, 1::2], own[:, 1::2]
            inverse = 1 / (left + right + odd)
            to_left, to_right = left * inverse, right * inverse
            self._rounds.append((to_left, to_right[:, :-1], inverse))
            own = own[:, ::2].addcmul(to_left, odd)
            own[:, 1:] += (to_right * odd)[:, :-1]
            links = to_left * right
        self._last = 1 / own

    def solve(self, right: Tensor) -> Tensor:
        """[M, T]"""
        solution = pad(right, (0, self._spare))[..., None]
        halves = self._reduce(solution)
        solution[:, :1] *= self._last
        for (to_left, to_right, inverse), (even, odd) in zip(
            reversed(self._rounds), reversed(halves), strict=True
        ):
            odd.mul_(inverse).addcmul_(to_left, even)[:, :-1].addcmul_(to_right, even[:, 1:])
        return solution[:, : right.shape[1], 0]

    def whitened(self, table: Tensor) -> Tensor:
        """A table whose `gram` is table' inverse table, for one of [M, T, X]."""
        table = pad(table, (0, 0, 0, self._spare))
        for (_, _, inverse), (_, odd) in zip(self._rounds, self._reduce(table), strict=True):
            odd *= inverse.sqrt()
        table[:, :1] *= self._last.sqrt()
        return table[:, : table.shape[1] - self._spare]

    def _reduce(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Forward elimination in place. Returns views of each round's even and odd nodes."""
        halves = []
        for to_left, to_right, _ in self._rounds:
            values, odd = values[:, ::2], values[:, 1::2]
            values.addcmul_(to_left, odd)[:, 1:].addcmul_(to_right, odd[:, :-1])
            halves.append((values, odd))
        return halves
