"""The variables that risks read: the weights, k, t, the levels and the costs."""

import copy
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.program import Program
from torchswarm.solvers.convex.interior.linalg import outer


class Sharing:
    """The linear map from the dense variables (y, k, t, levels) to the shared ones."""

    def __init__(self, program: Program, levels: int) -> None:
        self._program = program
        self.width = program.segments.width
        self.scalars = 2 + levels
        self.costs = None
        if program.scenarios is not None and (costs := program.scenarios.costs) is not None:
            self.costs = pad(costs.slope, (0, program.extras + self.scalars))
            if costs.at_zero is not None:
                self.costs[:, program.q.shape[1]] = costs.at_zero
        self.count = self.width + self.scalars + (self.costs is not None)
        self._is_identity = not (
            program.segments.is_cut or program.extras or self.costs is not None
        )

    def paying(self, more: Tensor) -> Self:
        """With a further slope in any costs."""
        sharing = copy.copy(self)
        sharing.costs = None if self.costs is None else self.costs + more
        return sharing

    def of(self, dense: Tensor) -> Tensor:
        if self._is_identity:
            return dense
        y, scalars = dense.tensor_split([-self.scalars], 1)
        paid = [] if self.costs is None else [(self.costs * dense).sum(1, keepdim=True)]
        return torch.cat([self._program.weights(y), scalars, *paid], 1)

    def transposed(self, slope: Tensor) -> Tensor:
        if self._is_identity:
            return slope
        on_weights, on_scalars, on_costs = slope.tensor_split(
            [self.width, self.width + self.scalars], 1
        )
        dense = torch.cat([self._program.by_variable(on_weights), on_scalars], 1)
        return dense if self.costs is None else dense + on_costs * self.costs

    def of_matrix(self, matrix: Tensor) -> Tensor:
        """A quadratic form in the shared variables, as one in the dense ones."""
        if self._is_identity:
            return matrix
        owner = self._program.segments.owner
        scalars = torch.arange(self.width, self.width + self.scalars, device=owner.device)
        places = pad(owner, (0, self._program.extras), value=self.count)
        places = torch.cat([places, scalars.expand(len(owner), -1)], 1)
        rows = pad(matrix, (0, 1, 0, 1))[
            torch.arange(len(owner), device=owner.device)[:, None], places
        ]
        dense = rows.gather(2, places[:, None].expand(-1, places.shape[1], -1))
        if self.costs is None:
            return dense
        crossed = rows[:, :, self.count - 1, None] * self.costs[:, None]
        return dense + crossed + crossed.mT + outer(self.costs, matrix[:, -1, -1:])
