"""Newton's equations for large books, market impact and plans, with no matrix of all variables.

The unknowns fall into three kinds, which are eliminated in turn:

1. Local ones: an asset's segments and the size of its trade, each by a division.
2. The weights, by a `Core`. In factor form that is diagonal, or tridiagonal along a plan.
3. The border: a multiplier for each row and each factor, and the scalars, by one small LU. This is
   Woodbury's identity. A row's level is read off its multiplier, which keeps that accurate.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.runtime import threads
from torchswarm.runtime.products import evenly_padded, matvec, vecmat
from torchswarm.solvers.convex.interior.cores import Core, DenseCore, DiagonalCore
from torchswarm.solvers.convex.interior.limits import LinearLimits
from torchswarm.solvers.convex.interior.linalg import RIDGE, LowRank
from torchswarm.solvers.convex.interior.sizes import Bend

_DEPENDENT_ROWS = 1e-14  # of a multiplier's own diagonal, which is added to it


class _Locals:
    """The variables y, whose matrix is `diagonal` but for the links between sizes and trades."""

    def __init__(self, limits: LinearLimits, diagonal: Tensor, of_links: Tensor) -> None:
        self._segments, self._sizes = limits.program.segments, limits.sizes
        of_segments, self._of_extras = diagonal.tensor_split([self._segments.count], 1)
        self._give = 1 / of_segments[:, None]
        total_give = self._total(self._give)
        self._share = self._give / self._spread(total_give)
        self.on_weights = 1 / total_give[:, 0]
        self.on_trades = torch.zeros_like(self.on_weights)
        if self._sizes:
            buying, selling = of_links.chunk(2, 1)
            both, own = buying + selling, diagonal[:, self._sizes.first :]
            self._lean = (buying - selling) / (own + both)  # how far a size follows its trade
            stiffness = (own * both + 4 * buying * selling) / (own + both)
            self.on_trades = self._sizes.trades.by_coordinate(stiffness, 2)
            spare = self._of_extras.shape[1] - self._sizes.count
            self._of_extras = self._of_extras + pad(both, (spare, 0))

    def reduced(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rows [M, g, J] as slopes in the weights, what they have besides, and its solution."""
        on_segments, on_extras = rows.tensor_split([self._segments.count], 2)
        if not self._segments.is_cut:
            return on_segments, on_extras, on_extras / self._of_extras[:, None]
        mean = self._total(self._share * on_segments)
        apart = on_segments - self._spread(mean)
        moves = apart * self._give
        moves = moves - self._share * self._spread(self._total(moves))  # which only rounding left
        solution = torch.cat([moves, on_extras / self._of_extras[:, None]], 2)
        return mean, torch.cat([apart, on_extras], 2), solution

    def through_sizes(self, rows: Tensor) -> Tensor:
        """The slope [M, g, A] in the trades that rows [M, g, J] have by way of the sizes."""
        assert self._sizes is not None
        return rows[..., self._sizes.first :] * self._lean[:, None]

    def restored(self, weights: Tensor, besides: Tensor) -> Tensor:
        """y, from the weights and the part that is solved for besides them."""
        if self._segments.is_cut:
            y = besides
            y[:, : self._segments.count] += (self._share * self._spread(weights[:, None]))[:, 0]
        else:
            y = torch.cat([weights, besides], 1)
        if self._sizes:
            y[:, self._sizes.first :].addcmul_(self._lean, self._sizes.trades.change(weights))
        return y

    def _total(self, values: Tensor) -> Tensor:
        return self._segments.total(values.mT).mT

    def _spread(self, values: Tensor) -> Tensor:
        if not self._segments.is_cut:
            return values
        return values.gather(2, self._segments.owner[:, None].expand(-1, values.shape[1], -1))


class Condensed:
    """Factorises  P + C' W C  for the dense variables, given the `weight` of each linear row.

    The rest of it is a `dense` matrix and some `low_rank` ones in the shared variables, of which
    the last is `costs` . the dense ones, and the `bend` of market impact.

    The border has the multipliers of the rows, of what is 1 and of the costs, then the scalars from
    k on, and then the multipliers of the low-rank rows. Those up to k reach the local variables.
    """

    def __init__(
        self, limits: LinearLimits, weight: Tensor, dense: Tensor | None,
        low_rank: Sequence[LowRank], costs: Tensor | None, bend: Bend | None,
    ) -> None:  # fmt: skip
        program, self._sizes = limits.program, limits.sizes
        self._limits, self._steps = limits, program.steps if limits.sizes else 1
        variables, width = program.q.shape[1], program.segments.width
        low, high, of_links, of_rest = limits.by_kind(weight)
        rows, give, on_k = self._merged(of_rest)
        if costs is not None:
            rows, give = torch.cat([rows, costs[:, None]], 1), pad(give, (0, 1))
        self._k = k = rows.shape[1]
        self._scalars = rows.shape[2] - variables

        diagonal, with_k = low + high + RIDGE, -(program.lower * low + program.upper * high)
        on_k = on_k + (program.lower.square() * low + program.upper.square() * high).sum(1)
        if self._sizes and bend:
            buying, selling = of_links.chunk(2, 1)
            held, sizes = self._sizes.trades.holdings, slice(self._sizes.first, None)
            diagonal[:, sizes] += bend.stiffness
            with_k[:, sizes] += held * (buying - selling) - bend.stiffness * bend.size
            k_on_trades = -held * (buying + selling)
            on_k = on_k + (bend.stiffness * bend.size.square() - held * k_on_trades).sum(1)
        self._locals = local = _Locals(limits, diagonal, of_links)
        reaching = torch.cat([rows[..., :variables], with_k[:, None]], 1)
        on_weights, self._besides, self._moves = local.reduced(reaching)
        behind = on_weights
        if self._sizes:
            on_trades = local.through_sizes(reaching)
            on_trades[:, k] += k_on_trades
            on_trades = self._sizes.trades.by_coordinate(on_trades)
            on_weights, behind = on_weights + on_trades, -on_trades

        # The border's entries among themselves are the `corner`.
        shared = self._scalars + (costs is not None)
        factors = torch.cat([each.rows for each in low_rank], 1)
        own = sum(each.diagonal for each in low_rank) + pad(local.on_weights, (0, shared))
        scalars, others = slice(k, k + shared), slice(k + shared, None)
        self._border = torch.cat([pad(on_weights, (0, 0, 0, shared - 1)), factors[..., :width]], 1)
        order = self._border.shape[1]
        corner = rows.new_zeros(len(rows), order, order)
        corner[:, :k, k : k + self._scalars] = rows[..., variables:]
        if costs is not None:
            corner[:, k - 1, k + self._scalars] = -1
        corner[:, others, scalars] = factors[..., width:]
        corner = corner + corner.mT
        signs = [each.signs for each in low_rank]
        corner.diagonal(0, 1, 2).copy_(-torch.cat([give, -own[:, width:] - RIDGE, *signs], 1))
        corner[:, k, k] += on_k
        corner[:, : k + 1, : k + 1] -= _products(self._besides, self._moves)

        own, links = self._by_step(own[:, :width]), self._by_step(local.on_trades)
        self._core: Core
        if dense is None:
            self._core = DiagonalCore(own, links)
        else:
            self._border[:, scalars] += dense[:, width:, :width]
            corner[:, scalars, scalars] += dense[:, width:, width:]
            self._core = DenseCore(
                self._by_step(dense[:, :width, :width]) + own.diag_embed(), links
            )
        self._behind = self._by_step(behind)[:, 1:]
        self._factorise_border(corner)

    def solve(self, right: Tensor, of_rest: Tensor) -> tuple[Tensor, Tensor]:
        """The dense variables and the levels of the last linear rows.

        The right side is `right`, plus those rows times `of_rest`.
        """
        variables, k, local = right.shape[1] - self._scalars, self._k, self._locals
        on_floors, on_caps = of_rest[:, :-2].chunk(2, 1)
        on_rows = torch.cat([on_floors - on_caps, of_rest[:, -1:]], 1)
        on_y, rows = right[:, None, :variables], on_rows.shape[1]
        on_border = torch.zeros_like(self._border[..., 0])
        on_border[:, :rows] = on_rows * self._give
        on_border[:, k : k + self._scalars] = right[:, variables:]
        on_ends = on_floors * self._over_floor + on_caps * self._under_cap
        on_border[:, k] += of_rest[:, -2] + on_ends.sum(1)

        on_weights, _, moves = (each[:, 0] for each in local.reduced(on_y))
        on_border[:, : k + 1] -= matvec(self._besides, moves)
        if self._sizes:
            on_weights = on_weights + self._sizes.trades.on_weights(local.through_sizes(on_y)[:, 0])
        weights, border = self._with_border(self._by_step(on_weights), on_border)
        y = local.restored(weights, moves - vecmat(border[:, : k + 1], self._moves))

        levels, dk = (border[:, :rows] + on_rows) * self._give, border[:, k, None]
        of_floors = levels[:, :-1] + self._over_floor * dk
        of_caps = self._under_cap * dk - levels[:, :-1]
        dense = torch.cat([y, border[:, k : k + self._scalars]], 1)
        return dense, torch.cat([of_floors, of_caps, dk, levels[:, -1:]], 1)

    def _merged(self, of_rest: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each floor and cap as one row about their weighted centre, and then what is 1.

        Returns those rows, the inverses of their weights, and what is left on k squared.
        """
        program, rest = self._limits.program, self._limits.rest
        of_floors, of_caps = of_rest[:, :-2].chunk(2, 1)
        both, room = of_floors + of_caps, program.caps - program.floors
        self._over_floor, self._under_cap = room * of_caps / both, room * of_floors / both
        self._give = 1 / torch.cat([both, of_rest[:, -1:]], 1)
        rows = torch.cat([rest[:, : room.shape[1]], rest[:, -1:]], 1)
        rows[:, :-1, program.q.shape[1]] -= self._over_floor
        return rows, self._give, of_rest[:, -2] + (both * self._over_floor * self._under_cap).sum(1)

    def _factorise_border(self, corner: Tensor) -> None:
        """Its Schur complement, over all the steps of a plan, and scaled to entries of about 1."""
        border, order = self._by_step(self._border), corner.shape[1]
        self._responses = self._core.responses(border, self._behind)
        schur = -_products(border.flatten(0, 1), self._responses.flatten(0, 1))
        schur = self._by_step(schur)
        if self._steps > 1:
            schur[:, 1:, : self._k + 1] -= self._behind @ self._responses[:, :-1].mT
        schur.unflatten(3, (-1, order)).diagonal(0, 1, 3).add_(self._by_step(corner).movedim(1, 3))
        schur = schur.flatten(1, 2)
        self._unit = schur.abs().amax(2).rsqrt()
        schur = evenly_padded(schur * self._unit[..., None] * self._unit[:, None])
        diagonal = schur.diagonal(0, 1, 2)
        diagonal[:, self._unit.shape[1] :] = 1
        diagonal[:, : self._unit.shape[1]].unflatten(1, (-1, order))[..., : self._k].mul_(
            1 + _DEPENDENT_ROWS
        )
        # After `torch.set_num_threads`, MKL corrupts a batch of large factors that threads share.
        with threads.sized_for(0):
            self._lu = torch.linalg.lu_factor_ex(schur)[:2]

    def _with_border(self, on_weights: Tensor, on_border: Tensor) -> tuple[Tensor, Tensor]:
        """The weights [M, n] and the border [M, m], from right sides [P, H, n] and [M, m]."""
        responses = self._responses.flatten(0, 1)
        taken = self._by_step(matvec(responses, on_weights.flatten(0, 1))).sum(1)
        right = (on_border.view_as(taken) - taken) * self._unit
        order = right.shape[1]
        border = torch.linalg.lu_solve(*self._lu, pad(right, (0, order % 2))[..., None])
        border = border[:, :order, 0] * self._unit
        moved = vecmat(border.repeat_interleave(self._steps, 0), responses)
        return self._core.solve(on_weights).flatten(0, 1) - moved, border.view_as(on_border)

    def _by_step(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self._steps))


def _products(left: Tensor, right: Tensor) -> Tensor:
    """left right', for [M, a, X] and [M, b, X]."""
    if left.shape[1] % 2 or right.shape[1] % 2 or left.shape[2] % 2:
        products = evenly_padded(left) @ evenly_padded(right).mT
        return products[:, : left.shape[1], : right.shape[1]].contiguous()
    return left @ right.mT
