"""The part of a Newton system that is on the weights alone, for P plans of H steps.

It is the matrix of the sum over the steps of  w'(own) w + link (w - the w before)^2,  where each
link is diagonal, and before the first step w is 0. Thomas's algorithm passes each step's stiffness
on to the next, as two springs in series. It subtracts nothing, so any weights keep their precision.
"""

from abc import ABC, abstractmethod
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.solvers.convex.interior.linalg import RELATIVE_RIDGE, RIDGE


class Core(ABC):
    @abstractmethod
    def solve(self, right: Tensor) -> Tensor:
        """[P, H, n]"""

    @abstractmethod
    def responses(self, rows: Tensor, behind: Tensor) -> Tensor:
        """The solutions [P, H, H x m, n] for each step's `rows` [P, H, m, n] as right sides.

        The first g of those also have entries `behind` [P, H - 1, g, n], in the step before.
        """


class DiagonalCore(Core):
    """Each asset has its own tridiagonal matrix, whose inverse is written out."""

    def __init__(self, own: Tensor, links: Tensor) -> None:
        steps = own.shape[1]
        held_back, pivots = links[:, 0], []
        for step, link in enumerate([*links.unbind(1)[1:], None]):
            alone = own[:, step] + held_back + RIDGE
            pivots.append(alone if link is None else alone + link)
            held_back = alone if link is None else alone * link / pivots[-1]
        self._inverse = inverse = own.new_empty(len(own), steps, *own.shape[1:])
        inverse[:, -1, -1] = 1 / pivots[-1]
        for later, step in pairwise(reversed(range(steps))):
            follows = links[:, later] / pivots[step]
            row = follows[:, None] * inverse[:, later, later:]
            inverse[:, step, later:] = inverse[:, later:, step] = row
            inverse[:, step, step] = 1 / pivots[step] + follows * row[:, 0]

    def solve(self, right: Tensor) -> Tensor:
        return (self._inverse * right[:, None]).sum(2)

    def responses(self, rows: Tensor, behind: Tensor) -> Tensor:
        inverse = self._inverse[:, :, :, None]
        responses = inverse * rows[:, None]
        responses[:, :, 1:, : behind.shape[2]].addcmul_(inverse[:, :, :-1], behind[:, None])
        return responses.flatten(2, 3)


class DenseCore(Core):
    """`own` is [P, H, n, n], and each step takes a Cholesky factor."""

    def __init__(self, own: Tensor, links: Tensor) -> None:
        self._links = links[:, 1:, :, None].unbind(1)
        self._factors: list[Tensor] = []
        held_back = links[:, 0].diag_embed()
        for step, link in enumerate([*self._links, None]):
            alone = own[:, step] + held_back
            pivot = alone.clone() if link is None else alone + link[..., 0].diag_embed()
            pivot.diagonal(0, 1, 2).mul_(1 + RELATIVE_RIDGE).add_(RIDGE)
            self._factors.append(torch.linalg.cholesky_ex(pivot).L)
            if link is not None:
                passed_on = link * self._divided(step, alone)
                # Of two equal entries, the one in the row of the weaker link has rounded less.
                held_back = passed_on.where(link < link.mT, passed_on.mT).tril()
                held_back = held_back + held_back.tril(-1).mT

    def solve(self, right: Tensor) -> Tensor:
        return self._solved(right[..., None])[..., 0]

    def responses(self, rows: Tensor, behind: Tensor) -> Tensor:
        whole = rows.new_zeros(len(rows), rows.shape[1], *rows.shape[1:])
        whole.diagonal(0, 1, 2).copy_(rows.movedim(1, 3))
        spare = (0, 0, 0, rows.shape[2] - behind.shape[2])
        whole.diagonal(1, 1, 2).copy_(pad(behind, spare).movedim(1, 3))
        return self._solved(whole.flatten(2, 3).mT).mT

    def _solved(self, right: Tensor) -> Tensor:
        """[P, H, n, X]"""
        found = [self._divided(0, right[:, 0])]
        for step, link in enumerate(self._links, 1):
            found.append(self._divided(step, right[:, step] + link * found[-1]))
        for step, link in reversed(list(enumerate(self._links))):
            found[step] = found[step] + self._divided(step, link * found[step + 1])
        return torch.stack(found, 1)

    def _divided(self, step: int, right: Tensor) -> Tensor:
        factor = self._factors[step]
        halfway = torch.linalg.solve_triangular(factor, right, upper=False)
        return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
