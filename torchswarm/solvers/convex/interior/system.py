"""A program as a conic one, in the form that `mehrotra.py` solves.

Its variables v are (y, k, t, levels), and then the blocks' own. Here t bounds the objective's risk.
Risks read only the shared variables (weights, k, t, levels, costs), so their work does not grow
with the number of segments.
"""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.program import Program
from torchswarm.problem.terms.base import RISKLESS, Risk
from torchswarm.problem.terms.measure import ScenarioRisk
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.runtime.products import matvec
from torchswarm.solvers.convex.certificate import Duals
from torchswarm.solvers.convex.interior.blocks import LinearLimits, RiskBlock, VolatilityBlock
from torchswarm.solvers.convex.interior.cones import Cones, Scaling
from torchswarm.solvers.convex.interior.linalg import cholesky_solver, outer
from torchswarm.solvers.convex.interior.scenario_block import ScenarioBlock

# Under risks, slacks and multipliers that start below their optima take dozens of steps to grow.
_FIRST_SLACKS = 3
_FIRST_PRODUCTS = 30
_OF_A_RATIO = 10  # times that, since it is squared
_LEAST_UNIT = 0.1  # of a typical return, for a risk that starts near zero
_LEAST_AVERSION = 1e-13  # keeps t from running off, where the objective has no use for it


class Sharing:
    """The linear map from the dense variables (y, k, t, levels) to the shared ones."""

    def __init__(self, program: Program, levels: int) -> None:
        self._program = program
        self.width = program.segments.width
        self.scalars = 2 + levels
        self._costs = None
        if program.scenarios is not None and (costs := program.scenarios.costs) is not None:
            self._costs = pad(costs.slope, (0, program.extras + self.scalars))
            if costs.at_zero is not None:
                self._costs[:, program.q.shape[1]] = costs.at_zero
        self.count = self.width + self.scalars + (self._costs is not None)
        self._is_identity = not (
            program.segments.is_cut or program.extras or self._costs is not None
        )

    def of(self, dense: Tensor) -> Tensor:
        if self._is_identity:
            return dense
        y, scalars = dense.tensor_split([-self.scalars], 1)
        paid = [] if self._costs is None else [(self._costs * dense).sum(1, keepdim=True)]
        return torch.cat([self._program.weights(y), scalars, *paid], 1)

    def transposed(self, slope: Tensor) -> Tensor:
        if self._is_identity:
            return slope
        on_weights, on_scalars, on_costs = slope.tensor_split(
            [self.width, self.width + self.scalars], 1
        )
        dense = torch.cat([self._program.by_variable(on_weights), on_scalars], 1)
        return dense if self._costs is None else dense + on_costs * self._costs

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
        if self._costs is None:
            return dense
        crossed = rows[:, :, self.count - 1, None] * self._costs[:, None]
        return dense + crossed + crossed.mT + outer(self._costs, matrix[:, -1, -1:])


class System:
    """If it is `elastic`, t is instead the share by which all caps on risk may be exceeded.

    Attributes:
        leverage: how many times over the proof feels what is left of the dual residual.
    """

    def __init__(self, program: Program, *, elastic: bool = False) -> None:
        self._program = program
        risks = [cap.risk for cap in program.risk_caps] + [program.risk] * (
            program.risk is not None
        )
        self._sharing = sharing = Sharing(program, len(risks))
        self._first = first = program.q.shape[1]
        self._dense = first + sharing.scalars
        self._start = _even_point(program)
        self.has_risks = bool(risks)
        self.leverage = 1 / RISKLESS if program.ratio else 10.0

        # Each risk is measured in units of its level at the start, or of its cap if that is more.
        k, t = sharing.width, sharing.width + 1
        basis = torch.eye(sharing.count, dtype=program.q.dtype, device=program.q.device)
        basis = basis.expand(len(program), -1, -1)
        allowance = basis[:, k] + basis[:, t] * elastic
        weights = program.weights(self._start)[..., None]
        allowed = []
        for cap in program.risk_caps:
            unit = cap.risk.level(weights, program.scenarios)[:, 0].maximum(cap.cap)
            allowed.append((unit, allowance * (cap.cap / unit)[:, None]))
        on_t = torch.ones_like(program.q[:, 0])
        if program.aversion is not None:
            assert program.scenarios is not None
            unit = program.level(self._start).maximum(_LEAST_UNIT * program.scenarios.unit)
            allowed.append((unit, basis[:, t]))
            on_t = program.aversion * unit
        self._blocks = [
            _block(risk, program, *its, level=t + 1 + at)
            for at, (risk, its) in enumerate(zip(risks, allowed, strict=True))
        ]
        self._state_objective(on_t, elastic=elastic)
        self._lay_out_rows()

    def _state_objective(self, on_t: Tensor, *, elastic: bool) -> None:
        """Scaled so that its terms are near 1."""
        program, sharing = self._program, self._sharing
        t = sharing.width + 1
        spare = sharing.count - sharing.width
        P = program.q.new_zeros(len(program), sharing.count, sharing.count)
        if program.P is not None:
            P[:, :-spare, :-spare] = program.P.dense()
        gain = pad(program.q, (0, 1))
        steepest = program.q.abs().amax(1)
        c = pad(torch.zeros_like(gain), (0, sharing.scalars - 1))
        if program.ratio:
            gain[:, -1] = 0 if program.constant is None else program.constant
            self._of_gain = 1 / gain.abs().amax(1).clamp(min=1e-300)
            self._scale = on_t.square()
            P[:, t, t] = self._scale
        else:
            self._scale = on_t if program.risk is None else on_t.maximum(steepest)
            self._scale = self._scale.where(self._scale > 0, 1)
            c[:, : self._first] = -program.q
            if elastic or program.risk is not None:
                c[:, self._first + 1] = on_t.maximum(_LEAST_AVERSION * self._scale)
        self._P = self._flat = P / self._scale[:, None, None]
        self.c = pad(c / self._scale[:, None], (0, sum(block.own for block in self._blocks)))
        self._limits = LinearLimits(
            program, gain * self._of_gain[:, None] if program.ratio else None
        )

    def _lay_out_rows(self) -> None:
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
        self.cones = Cones(is_inequality, tuple(cones), emphasis / emphasis.sum(1, keepdim=True))
        self._least_slack = torch.cat([each.least_slack for each in everyone], 1)
        self._first_products = emphasis

    def start(self) -> tuple[Tensor, Tensor, Tensor]:
        """v, s and z. They are on the central path, though they need not meet the rows."""
        dense = pad(pad(self._start, (0, 1), value=1), (0, self._sharing.scalars - 1))
        dense[:, self._first + 1] = self._program.risk is not None
        shared = self._sharing.of(dense)
        v = torch.cat([dense, *(block.start(shared) for block in self._blocks)], 1)
        s = ((self.times(v) - self.b).relu() + _FIRST_SLACKS * self._least_slack).where(
            self._first_products > 0, 0
        )
        s[:, self._rows[0] - 2] = 1  # which is k, so that k stays positive
        product = _FIRST_PRODUCTS if self.has_risks else 1
        product *= _OF_A_RATIO if self._program.ratio else 1
        return v, s, (product * self._first_products / s).where(s > 0, 0)

    def linearised(self, v: Tensor, z: Tensor) -> Self:
        if not self._blocks:
            return self
        shared = self._sharing.of(v[:, : self._dense])
        by_block = zip(self._blocks, z.split(self._rows, 1)[1:], strict=True)
        blocks, hessians = zip(
            *(block.linearised(shared, its) for block, its in by_block), strict=True
        )
        system = copy.copy(self)
        system._blocks = list(blocks)
        system._P = sum((each for each in hessians if each is not None), self._flat)
        return system

    def curvature(self, v: Tensor) -> Tensor:
        """P v"""
        slope = self._sharing.transposed(matvec(self._P, self._sharing.of(v[:, : self._dense])))
        return pad(slope, (0, v.shape[1] - self._dense))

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

    def factorised(self, scaling: Scaling) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """What gives dv and C dv with (P + C' W C) dv = C' eliminated - residual."""
        of_limits, *of_blocks = scaling.weight.split(self._rows, 1)
        cones = iter(scaling.second_order)
        parts = [
            block.factorised(weight, next(cones) if block.cone else None)
            for block, weight in zip(self._blocks, of_blocks, strict=True)
        ]
        matrix = self._sharing.of_matrix(sum((part.matrix for part in parts), self._P + 0))
        self._limits.add_normal_matrix(matrix, of_limits)
        solve_dense = cholesky_solver(matrix)

        def solve_own(right: Tensor) -> Tensor:
            by_block = zip(parts, right.split(self._owns, 1), strict=True)
            return torch.cat([part.solve_own(its) for part, its in by_block if part.solve_own], 1)

        def solve(eliminated: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
            if not any(self._owns):
                dense = solve_dense(self._dense_transposed_times(eliminated) - residual)
                return dense, self._dense_times(dense)
            of_dense, of_own = residual.tensor_split([self._dense], 1)
            own = solve_own(self._own_transposed_times(eliminated) - of_own)
            left = eliminated - scaling.weighted(self._own_times(own))
            dense = solve_dense(self._dense_transposed_times(left) - of_dense)
            moved = self._dense_times(dense)
            own = own - solve_own(self._own_transposed_times(scaling.weighted(moved)))
            return torch.cat([dense, own], 1), moved + self._own_times(own)

        return solve

    def point(self, v: Tensor) -> Tensor:
        """The program's own variables."""
        y = v[:, : self._first]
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
        if program.aversion is not None:
            multiplier, minorant = of_risks[-1]
            loss = multiplier / program.aversion if program.ratio else None
            duals = duals._replace(of_risk=minorant, loss=loss)
        return (
            duals._replace(trade_off=on_limits[:, -1] * self._of_gain) if program.ratio else duals
        )

    def _dense_times(self, dense: Tensor) -> Tensor:
        of_limits = self._limits.times(dense[:, : self._first], dense[:, self._first, None])
        if not self._blocks:
            return of_limits
        shared = self._sharing.of(dense)
        return torch.cat([of_limits, *(block.times(shared) for block in self._blocks)], 1)

    def _dense_transposed_times(self, z: Tensor) -> Tensor:
        on_limits, *on_blocks = z.split(self._rows, 1)
        dense = pad(self._limits.transposed_times(on_limits), (0, self._sharing.scalars - 1))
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


def _block(
    risk: Risk | None, program: Program, unit: Tensor, allowance: Tensor, level: int
) -> RiskBlock:
    if isinstance(risk, Volatility):
        return VolatilityBlock(risk, unit, allowance)
    assert isinstance(risk, ScenarioRisk) and program.scenarios is not None
    return ScenarioBlock(risk, program.scenarios, unit, allowance, level)


def _even_point(program: Program) -> Tensor:
    """[M, J]: each variable the same share of the way to its cap, for a net of about 1."""
    near_zero = torch.zeros_like(program.q).clamp(program.lower, program.upper)
    room = program.upper - near_zero
    share = (1 - near_zero.sum(1, keepdim=True)) / room.sum(1, keepdim=True).clamp(min=1e-300)
    return near_zero + share.clamp(0, 1) * room
