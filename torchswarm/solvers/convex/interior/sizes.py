"""The sizes of trades, as further variables: u >= z and u >= -z for each trade z.

Their limits are then bounds and a row. Their cost is  price u + impact u^1.5 / sqrt(k),  which is
homogeneous in (u, k), so its tangent has no constant. Each step takes that tangent in its place.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.measures import IMPACT_POWER
from torchswarm.problem.program import Program


class Bend(NamedTuple):
    """The costs' second derivative is that of  stiffness (u - size x k)^2 / 2.  Each is [M, A]."""

    stiffness: Tensor
    size: Tensor

    def times(self, u: Tensor, k: Tensor) -> Tensor:
        """[M, A + 1], as a slope in u and k."""
        pull = self.stiffness * (u - self.size * k)
        return torch.cat([pull, -(pull * self.size).sum(1, keepdim=True)], 1)


class Sizes:
    """They are the last of the variables y, from `first` on."""

    def __init__(self, program: Program) -> None:
        assert program.trades is not None
        self._program, self.trades = program, program.trades
        self.first, self.count = program.q.shape[1], program.trades.room.shape[1]

    def added(self) -> Program:
        """The program with these variables, and with a last row for any cap on turnover."""
        program, trades, spare = self._program, self.trades, (0, self.count)
        rows, floors, caps = pad(program.rows, spare), program.floors, program.caps
        if trades.turnover is not None:
            total = pad(torch.ones_like(trades.room), (self.first, 0))
            rows = torch.cat([rows, total[:, None]], 1)
            floors = pad(floors, (0, 1), value=-1)
            caps = torch.cat([caps, trades.turnover[:, None]], 1)
        upper = torch.cat([program.upper, trades.room], 1)
        ends = {"lower": pad(program.lower, spare), "upper": upper, "floors": floors, "caps": caps}
        return program.replaced(q=pad(program.q, spare), rows=rows, **ends)

    def start(self, point: Tensor) -> Tensor:
        """`point` with the sizes of its trades."""
        return torch.cat([point, self.trades.of(self._program.weights(point)).abs()], 1)

    def links(self, y: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        x, u = y.tensor_split([self.first], 1)
        z = self.trades.change(self._program.weights(x)) - self.trades.holdings * k
        return u - z, u + z

    def transposed_links(self, multipliers: Tensor) -> Tensor:
        """As a slope in y and k."""
        of_buying, of_selling = multipliers.chunk(2, 1)
        on_trades = of_selling - of_buying
        on_x = self._program.by_variable(self.trades.on_weights(on_trades))
        on_k = -(on_trades * self.trades.holdings).sum(1, keepdim=True)
        return torch.cat([on_x, of_buying + of_selling, on_k], 1)

    def tangent(self, u: Tensor, k: Tensor) -> tuple[Tensor, Bend]:
        """The costs' slope [M, A + 1] in u and k, both of which are above 0, and their bend."""
        size = u / k
        marginal = self.trades.impact * size.sqrt()
        on_k = (1 - IMPACT_POWER) * (marginal * size).sum(1, keepdim=True)
        slope = torch.cat([self.trades.price + IMPACT_POWER * marginal, on_k], 1)
        return slope, Bend(IMPACT_POWER * (IMPACT_POWER - 1) * marginal / u, size)
