"""The linear rows of the conic program.

A ratio is solved by the Charnes-Cooper transform: with y = k x, fix its gain at 1, scale every
limit by k, and minimise the square of its risk. Other programs fix k at 1.
"""

import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.program import Program
from torchswarm.runtime.products import matvec, vecmat
from torchswarm.solvers.convex.interior.blocks import EMPHASIS_OF_ONE
from torchswarm.solvers.convex.interior.linalg import gram
from torchswarm.solvers.convex.interior.sizes import Sizes


class ByKind(NamedTuple):
    """A value for each row."""

    low: Tensor
    high: Tensor
    links: Tensor
    rest: Tensor


class LinearLimits:
    """Over (y, k): y - lower k, upper k - y, any links of the `sizes`, and then the rest.

    Those are the floors, the caps, k, and what is 1. That last row may read the scalars that follow
    k too.
    """

    def __init__(
        self, program: Program, fixed_at_1: Tensor | None, scalars: int, sizes: Sizes | None
    ) -> None:
        self.program, self.sizes = program, sizes
        k_alone = pad(torch.zeros_like(program.q), (0, 1), value=1)
        floors = torch.cat([program.rows, -program.floors[..., None]], 2)
        caps = torch.cat([-program.rows, program.caps[..., None]], 2)
        rows = pad(torch.cat([floors, caps, k_alone[:, None]], 1), (0, scalars - 1))
        self.rest = torch.cat(
            [rows, rows[:, -1:] if fixed_at_1 is None else fixed_at_1[:, None]], 1
        )
        variables = program.q.shape[1]
        self._ends = [variables, 2 * variables, 2 * (variables + (sizes.count if sizes else 0))]
        rooms = program.upper - program.lower, program.caps - program.floors
        links = rooms[0].new_ones(len(program), self._ends[2] - self._ends[1])
        has_room = torch.cat([rooms[0], rooms[0], links, rooms[1], rooms[1]], 1) > SLACK
        self.is_inequality = pad(pad(has_room, (0, 1), value=True), (0, 1))
        self.b = pad(torch.zeros_like(has_room, dtype=program.q.dtype), (0, 2))
        self.b[:, -1] = 1
        self.emphasis = torch.full_like(self.b, min(EMPHASIS_OF_ONE, 1 / program.rows.shape[1]))
        self.emphasis[:, : self._ends[2]] = 1 / variables
        self.least_slack = self.emphasis

    def fixing(self, at_1: Tensor) -> Self:
        """With another last row."""
        limits = copy.copy(self)
        limits.rest = torch.cat([self.rest[:, :-1], at_1[:, None]], 1)
        return limits

    def times(self, dense: Tensor) -> Tensor:
        program, variables = self.program, self._ends[0]
        y, k = dense[:, :variables], dense[:, variables, None]
        links = self.sizes.links(y, k) if self.sizes else ()
        of_bounds = y - program.lower * k, program.upper * k - y
        return torch.cat([*of_bounds, *links, matvec(self.rest, dense)], 1)

    def transposed_times(self, z: Tensor) -> Tensor:
        low, high, links, rest = self.by_kind(z)
        on_k = (self.program.upper * high - self.program.lower * low).sum(1, keepdim=True)
        slope = vecmat(rest, self.rest)
        slope[:, : low.shape[1] + 1] += torch.cat([low - high, on_k], 1)
        if self.sizes:
            slope[:, : low.shape[1] + 1] += self.sizes.transposed_links(links)
        return slope

    def add_normal_matrix(self, matrix: Tensor, weight: Tensor) -> None:
        """Add the lower triangle of C' diag(weight) C to `matrix`, where there are no links."""
        low, high, _, rest = self.by_kind(weight)
        lower, upper, k = self.program.lower, self.program.upper, self._ends[0]
        matrix += gram(self.rest * rest.sqrt()[..., None])
        matrix.diagonal(0, 1, 2)[:, :k] += low + high
        matrix[:, k, :k] -= lower * low + upper * high
        matrix[:, k, k] += (lower.square() * low + upper.square() * high).sum(1)

    def on_rows(self, z: Tensor) -> Tensor:
        """The multipliers of the program's own rows."""
        on_floors, on_caps = self.by_kind(z).rest[:, :-2].chunk(2, 1)
        return on_floors - on_caps

    def by_kind(self, values: Tensor) -> ByKind:
        return ByKind(*values.tensor_split(self._ends, 1))
