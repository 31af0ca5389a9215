"""A program as a conic one, in the form that `mehrotra.py` solves.

Its variables v are (y, k, t, levels), and then the blocks' own. Here t bounds the objective's risk,
and y ends with the sizes of any trades.
Risks read only the shared variables (weights, k, t, levels, costs), so their work does not grow
with the number of segments.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import accumulate, chain
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.covariance import FactorCovariance
from torchswarm.problem.program import Program
from torchswarm.problem.sizes import SMALL_BOOK
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.problem.terms.trades import over_steps
from torchswarm.runtime.products import matvec
from torchswarm.solvers.convex.certificate import Duals
from torchswarm.solvers.convex.interior.blocks import RiskBlock
from torchswarm.solvers.convex.interior.condensed import Condensed
from torchswarm.solvers.convex.interior.cones import Cones, Scaling
from torchswarm.solvers.convex.interior.kinds import block_of, levels_of
from torchswarm.solvers.convex.interior.limits import LinearLimits
from torchswarm.solvers.convex.interior.linalg import LowRank, cholesky_solver
from torchswarm.solvers.convex.interior.sharing import Sharing
from torchswarm.solvers.convex.interior.sizes import Bend, Sizes

# Under risks, slacks and multipliers that start below their optima take dozens of steps to grow.
_FIRST_SLACKS = 3
_FIRST_PRODUCTS = 30
_OF_A_RATIO = 10  # times that, since it is squared
_LEAST_UNIT = 0.1  # of a typical return, for a risk that starts near zero
_LEAST_AVERSION = 1e-13  # keeps t from running off, where the objective has no use for it

_Solver = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class System:
    """If it is `elastic`, t is instead the share by which all caps on risk may be exceeded.

    With `budgets` [M, J], the objective also has  -budgets . log(y - lower).

    Attributes:
        is_condensed: whether Newton's equations do without a matrix of all the variables.
        leverage: how many times over the proof feels what is left of the dual residual.
    """

    def __init__(
        self, program: Program, *, elastic: bool = False, budgets: Tensor | None = None
    ) -> None:
        is_long = program.is_linear and program.segments.width > SMALL_BOOK and not program.extras
        self.is_condensed = program.weighs_trades or program.is_large or is_long
        self._start, self._variables = _even_point(program), program.q.shape[1]
        self._sizes = sizes = Sizes(program) if program.weighs_trades else None
        self._bend: Bend | None = None
        if sizes:
            program, self._start = sizes.added(), sizes.start(self._start)
        self._program, risks = program, program.risks
        levels = [levels_of(risk) for risk in risks]
        self._first_levels = list(chain(*levels))
        self._sharing = self._before_trades = sharing = Sharing(program, len(self._first_levels))
        self._first = first = program.q.shape[1]
        self._dense = first + sharing.scalars
        self.has_risks = bool(risks)
        self.leverage = 1 / RISKLESS if program.ratio else 10.0

        # Each risk is measured in units of its level at the start, or of its cap if that is more.
        k, t = sharing.width, sharing.width + 1
        places = list(accumulate(map(len, levels), initial=t + 1))
        scalars = torch.eye(sharing.scalars, dtype=program.q.dtype, device=program.q.device)
        scalars = pad(scalars, (k, sharing.count - k - sharing.scalars))
        basis = {at: row.expand(len(program), -1) for at, row in enumerate(scalars, k)}
        weights = program.weights(self._start)[..., None]
        allowed = []
        for cap in program.risk_caps:
            unit = cap.scale(weights, program.scenarios)
            share = (cap.cap / unit)[:, None]
            allowed.append(
                (unit, share * basis[k] + share.where(share > 0, 1) * elastic * basis[t])
            )
        on_t = torch.ones_like(program.q[:, 0])
        if program.aversion is not None:
            assert program.scenarios is not None
            unit = program.level(self._start).maximum(_LEAST_UNIT * program.scenarios.unit)
            allowed.append((unit, basis[t]))
            on_t = program.aversion * unit
        gain = pad(program.q, (0, sharing.scalars))
        if program.doubt is not None:  # which is bounded by its block's level, the last scalar
            unit = program.doubt.typical()
            allowed.append((unit, basis[places[-2]]))
            gain[:, -1], self._first_levels[-1] = -unit, 1.0
        self._blocks = [
            block_of(risk, program.scenarios, *its, place, is_condensed=self.is_condensed)
            for risk, its, place in zip(risks, allowed, places, strict=False)
        ]
        self._state_objective(gain, on_t, elastic=elastic)
        self._lay_out_rows(budgets)

    def _state_objective(self, gain: Tensor, on_t: Tensor, *, elastic: bool) -> None:
        """Scaled so that its terms are near 1. `gain` is a slope in the dense variables."""
        program, sharing = self._program, self._sharing
        c = torch.zeros_like(gain)
        if program.ratio:
            gain[:, self._first] = 0 if program.constant is None else program.constant
            self._of_gain = 1 / gain.abs().amax(1).clamp(min=1e-300)
            self._scale = on_t.square()
        else:
            self._scale = on_t if program.risk is None else on_t.maximum(gain.abs().amax(1))
            self._scale = over_steps(self._scale, program.steps, largest=True)
            self._scale = self._scale.where(self._scale > 0, 1)
            c = -gain
            if elastic or program.risk is not None:
                c[:, self._first + 1] = on_t.maximum(_LEAST_AVERSION * self._scale)
        self._state_curvature()
        self._gain = gain
        self.c = self._linear_c = pad(
            c / self._scale[:, None], (0, sum(block.own for block in self._blocks))
        )
        fixed_at_1 = gain * self._of_gain[:, None] if program.ratio else None
        self._limits = LinearLimits(program, fixed_at_1, sharing.scalars, self._sizes)

    def _state_curvature(self) -> None:
        """P on the shared variables, as a matrix and as a low-rank part, either of them absent."""
        program, sharing = self._program, self._sharing
        spare = (0, sharing.count - sharing.width)
        diagonal = program.q.new_zeros(len(program), sharing.count)
        diagonal[:, sharing.width + 1] = program.ratio  # the square of t
        cov, factors, dense = program.P, diagonal[:, None][:, :0], None
        if self.is_condensed and isinstance(cov, FactorCovariance):
            cov = cov.scaled(1 / self._scale)
            diagonal, factors = diagonal + pad(cov.specific, spare), pad(cov.loadings, spare)
        elif cov is not None:
            dense = pad(cov.dense(), spare * 2) / self._scale[:, None, None]
        self._low_rank = None
        if self.is_condensed:
            self._low_rank = LowRank(diagonal, factors, torch.ones_like(factors[..., 0]))
        else:
            dense = _summed([dense, diagonal.diag_embed()])
        self._P = self._flat = dense

    def _lay_out_rows(self, budgets: Tensor | None) -> None:
        everyone: list[LinearLimits | RiskBlock] = [self._limits, *self._blocks]
        self._rows = [each.emphasis.shape[1] for each in everyone]
        self._owns = [block.own for block in self._blocks]
        self.b = pad(self._limits.b, (0, sum(self._rows[1:])))
        is_inequality = pad(self._limits.is_inequality, (0, sum(self._rows[1:])), value=True)
        emphasis = torch.cat([each.emphasis for each in everyone], 1) * is_inequality
        cones = []
        for at, block in enumerate(self._blocks):
            if block.cone:
                stop = sum(self._rows[: at + 2])
                cones.append(slice(stop - block.cone, stop))
                is_inequality[:, cones[-1]] = False
        floor = None if budgets is None else pad(budgets, (0, sum(self._rows) - self._first))
        shares = emphasis / emphasis.sum(1, keepdim=True)
        self.cones = Cones(is_inequality, tuple(cones), shares, floor, self._program.steps)
        self._is_curved = any(block.is_curved for block in self._blocks)
        self._least_slack = torch.cat([each.least_slack for each in everyone], 1)
        self._first_products = emphasis

    def start(self) -> tuple[Tensor, Tensor, Tensor]:
        """v, s and z. They are on the central path, though they need not meet the rows."""
        dense = pad(pad(self._start, (0, 1), value=1), (0, self._sharing.scalars - 1))
        dense[:, self._first + 1] = self._program.risk is not None
        for place, level in enumerate(self._first_levels, self._first + 2):
            dense[:, place] = level
        shared = self._sharing.of(dense)
        v = torch.cat([dense, *(block.start(shared) for block in self._blocks)], 1)
        s = ((self.times(v) - self.b).relu() + _FIRST_SLACKS * self._least_slack).where(
            self._first_products > 0, 0
        )
        s[:, self._rows[0] - 2] = 1  # which is k, so that k stays positive
        product = _FIRST_PRODUCTS if self.has_risks else 1
        product *= _OF_A_RATIO if self._program.ratio else 1
        return v, s, (product * self._first_products / s).where(s > 0, 0)

    def linearised(self, v: Tensor, s: Tensor, z: Tensor) -> Self:
        if not self._blocks and not self._sizes:
            return self
        system = copy.copy(self)
        if self._sizes:
            system._take_tangent_of_costs(self._sizes, s, z)
        if self._blocks:
            shared = system._sharing.of(v[:, : self._dense])
            by_block = zip(
                self._blocks, s.split(self._rows, 1)[1:], z.split(self._rows, 1)[1:], strict=True
            )
            blocks, hessians = zip(
                *(block.linearised(shared, *its) for block, *its in by_block), strict=True
            )
            system._blocks, system._P = list(blocks), _summed([self._flat, *hessians])
        return system

    def _take_tangent_of_costs(self, sizes: Sizes, s: Tensor, z: Tensor) -> None:
        """At the slacks of the sizes and of k, which unlike those are always above 0."""
        program, last = self._program, self._rows[0] - 1
        tangent, bend = sizes.tangent(s[:, sizes.first : self._first], s[:, last - 1, None])
        tangent = pad(tangent, (sizes.first, self._sharing.scalars - 1))
        self._sharing = self._before_trades.paying(tangent)
        worth = torch.zeros_like(self._scale)  # of a unit of costs, in the Lagrangian
        if program.on_trades is not None and program.ratio:
            gain = self._gain - program.on_trades[:, None] * tangent
            self._limits = self._limits.fixing(gain * self._of_gain[:, None])
            worth = program.on_trades * self._of_gain * z[:, last]
        elif program.on_trades is not None:
            worth = program.on_trades / self._scale
            self.c = self._linear_c + pad(worth[:, None] * tangent, (0, sum(self._owns)))
        if self._sharing.costs is not None:
            for block, its in zip(self._blocks, z.split(self._rows, 1)[1:], strict=True):
                worth = worth - block.transposed_times(its)[:, -1]
        self._bend = bend._replace(stiffness=bend.stiffness * worth.relu()[:, None])

    def curvature(self, v: Tensor) -> Tensor:
        """P v"""
        shared = self._sharing.of(v[:, : self._dense])
        of_matrix = None if self._P is None else matvec(self._P, shared)
        slope = _summed([of_matrix, self._low_rank and self._low_rank.times(shared)])
        assert slope is not None
        slope = self._sharing.transposed(slope)
        if self._bend:
            u, k = v[:, self._variables : self._first], v[:, self._first, None]
            slope[:, self._variables : self._first + 1] += self._bend.times(u, k)
        if not self._is_curved:
            return pad(slope, (0, v.shape[1] - self._dense))
        return torch.cat(
            [slope, *(block.own_curvature(own) for block, own in self._by_block(v))], 1
        )

    def carried_over(self, v: Tensor, before: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The v and z from which the next step starts. The last one started from `before`."""
        if not self._is_curved:
            return v, z
        (_, *old), (on_limits, *new) = before.split(self._rows, 1), z.split(self._rows, 1)
        by_block = zip(self._by_block(v), old, new, strict=True)
        owns, zs = zip(
            *(block.carried_over(own, *its) for (block, own), *its in by_block), strict=True
        )
        return torch.cat([v[:, : self._dense], *owns], 1), torch.cat([on_limits, *zs], 1)

    def as_error(self, residual: Tensor) -> Tensor:
        """The part of the rows' `residual` that matters."""
        if not self._is_curved:
            return residual
        importance = torch.cat([block.importance() for block in self._blocks], 1)
        return residual * pad(importance, (self._rows[0], 0), value=1)

    def as_dual_error(self, residual: Tensor) -> Tensor:
        """Impact's slope is the root of a size, and so settles slowly where that tends to 0.

        What is left of it there is worth nothing, since it multiplies the size.
        """
        if self._bend is None:
            return residual
        beside = self._variables, residual.shape[1] - self._first
        return residual * pad(self._bend.size.sqrt().clamp(max=1), beside, value=1)

    def times(self, v: Tensor) -> Tensor:
        """C v"""
        dense, own = v.tensor_split([self._dense], 1)
        return (
            self._dense_times(dense) + self._own_times(own)
            if own.shape[1]
            else self._dense_times(v)
        )

    def transposed_times(self, z: Tensor) -> Tensor:
        """C'z"""
        dense = self._dense_transposed_times(z)
        return torch.cat([dense, self._own_transposed_times(z)], 1) if any(self._owns) else dense

    def factorised(self, scaling: Scaling) -> _Solver:
        """What gives dv and C dv with (P + C' W C) dv = C' eliminated - residual."""
        of_limits, *of_blocks = scaling.weight.split(self._rows, 1)
        cones = iter(scaling.second_order)
        parts = [
            block.factorised(weight, next(cones) if block.cone else None)
            for block, weight in zip(self._blocks, of_blocks, strict=True)
        ]
        solve_dense = self._dense_solver([part.matrix for part in parts], of_limits)

        def solve_own(right: Tensor) -> Tensor:
            by_block = zip(parts, right.split(self._owns, 1), strict=True)
            return torch.cat([part.solve_own(its) for part, its in by_block if part.solve_own], 1)

        def solve(eliminated: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
            if not any(self._owns):
                return solve_dense(eliminated, residual)
            of_dense, of_own = residual.tensor_split([self._dense], 1)
            own = solve_own(self._own_transposed_times(eliminated) - of_own)
            left = eliminated - scaling.weighted(self._own_times(own))
            dense, moved = solve_dense(left, of_dense)
            own = own - solve_own(self._own_transposed_times(scaling.weighted(moved)))
            return torch.cat([dense, own], 1), moved + self._own_times(own)

        return solve

    def _dense_solver(self, of_blocks: list[Tensor | LowRank], of_limits: Tensor) -> _Solver:
        """The same for the dense variables, once the blocks' own are eliminated."""
        matrix = _summed([self._P, *(each for each in of_blocks if isinstance(each, Tensor))])
        if self._low_rank is None:
            assert matrix is not None
            matrix = self._sharing.of_matrix(matrix + 0)
            self._limits.add_normal_matrix(matrix, of_limits)
            divided = cholesky_solver(matrix)

            def solve(eliminated: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
                dense = divided(self._dense_transposed_times(eliminated) - residual)
                return dense, self._dense_times(dense)

            return solve

        low_rank = [self._low_rank, *(each for each in of_blocks if isinstance(each, LowRank))]
        others = self._sharing.costs, self._bend
        condensed = Condensed(self._limits, of_limits, matrix, low_rank, *others)
        rest = slice(self._rows[0] - self._limits.rest.shape[1], self._rows[0])

        def solve_condensed(eliminated: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
            apart = eliminated.clone()
            apart[:, rest] = 0
            right = self._dense_transposed_times(apart) - residual
            dense, levels = condensed.solve(right, eliminated[:, rest])
            moved = self._dense_times(dense)
            moved[:, rest] = levels
            return dense, moved

        return solve_condensed

    def point(self, v: Tensor) -> Tensor:
        """The program's own variables."""
        y = v[:, : self._variables]
        return y / v[:, self._first, None] if self._program.ratio else y

    def duals(self, v: Tensor, z: Tensor) -> Duals:
        """In the program's own units."""
        program = self._program
        on_limits, *on_blocks = (z * self._scale[:, None]).split(self._rows, 1)
        weights = program.weights(self.point(v)).nan_to_num(0, 0, 0)
        of_risks = [
            block.dual(its, weights) for block, its in zip(self._blocks, on_blocks, strict=True)
        ]
        anchor = program.weights(v[:, : self._first])
        duals = Duals(
            self._limits.on_rows(on_limits), of_risks[: len(program.risk_caps)], anchor=anchor
        )
        if self._sizes:
            of_buying, of_selling = self._limits.by_kind(on_limits).links.chunk(2, 1)
            duals = duals._replace(on_trades=of_buying - of_selling)
            if self._sizes.trades.turnover is not None:
                on_rows = duals.on_rows
                duals = duals._replace(on_rows=on_rows[:, :-1], on_turnover=-on_rows[:, -1])
        if program.doubt is not None:
            duals = duals._replace(of_doubt=of_risks.pop()[1])
        if program.aversion is not None:
            multiplier, minorant = of_risks[-1]
            loss = multiplier / program.aversion if program.ratio else None
            duals = duals._replace(of_risk=minorant, loss=loss)
        return (
            duals._replace(trade_off=on_limits[:, -1] * self._of_gain) if program.ratio else duals
        )

    def _by_block(self, v: Tensor) -> Iterator[tuple[RiskBlock, Tensor]]:
        return zip(self._blocks, v[:, self._dense :].split(self._owns, 1), strict=True)

    def _dense_times(self, dense: Tensor) -> Tensor:
        of_limits = self._limits.times(dense)
        if not self._blocks:
            return of_limits
        shared = self._sharing.of(dense)
        return torch.cat([of_limits, *(block.times(shared) for block in self._blocks)], 1)

    def _dense_transposed_times(self, z: Tensor) -> Tensor:
        on_limits, *on_blocks = z.split(self._rows, 1)
        dense = self._limits.transposed_times(on_limits)
        for block, its in zip(self._blocks, on_blocks, strict=True):
            dense += self._sharing.transposed(block.transposed_times(its))
        return dense

    def _own_times(self, own: Tensor) -> Tensor:
        by_block = zip(self._blocks, own.split(self._owns, 1), strict=True)
        return pad(
            torch.cat([block.own_times(its) for block, its in by_block], 1), (self._rows[0], 0)
        )

    def _own_transposed_times(self, z: Tensor) -> Tensor:
        by_block = zip(self._blocks, z.split(self._rows, 1)[1:], strict=True)
        return torch.cat([block.own_transposed_times(its) for block, its in by_block], 1)


def _summed(terms: Iterable[Tensor | None]) -> Tensor | None:
    present = [each for each in terms if each is not None]
    return reduce(torch.add, present) if present else None


def _even_point(program: Program) -> Tensor:
    """[M, J]: each variable the same share of the way to its cap, for a net of about 1."""
    near_zero = torch.zeros_like(program.q).clamp(program.lower, program.upper)
    room = program.upper - near_zero
    share = (1 - near_zero.sum(1, keepdim=True)) / room.sum(1, keepdim=True).clamp(min=1e-300)
    return near_zero + share.clamp(0, 1) * room
