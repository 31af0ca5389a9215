"""Mehrotra's predictor-corrector interior-point method, in tensor operations for any device.

A ratio becomes a quadratic programme by the Charnes-Cooper transform: with y = k x, fix q.y = 1,
scale every limit by k, and minimise y.P.y / 2. Other programmes fix k = 1. Both then read

    minimise v.P.v / 2 + c.v  subject to  C v - s = b,  s >= 0,  where v = (y, k)

with multipliers z. Each step is Newton's on the optimality conditions

    P v + c - C'z = 0,   C v - s - b = 0,   s z = target,

from which s and z are eliminated. That leaves the normal equations (P + C' W C) dv = right.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.status import Status
from torchswarm.runtime.products import evenly_padded, matvec
from torchswarm.solvers.exact.certificate import linear_minimum
from torchswarm.solvers.exact.program import Answer, Program

ITERATIONS = 80
CHECK_EVERY = 5  # iterations between looks, from the host, at whether all have converged
CONVERGED = 1e-12
GOOD_ENOUGH = 1e-9  # an error at which a problem stops once `STALLED` iterations gain nothing
STALLED = 3
SMALLEST_SCALE = 1e-4  # errors are relative to the objective, or to this if that is smaller
TO_BOUNDARY = 0.99  # the share of the way to s = 0 or z = 0 that a step may go
PROXIMAL = 1e-9  # on the multipliers: equalities and limits with no interior need no special case
RELATIVE_RIDGE = 1e-15
RIDGE = 1e-13
ON_BOUND = 1e-9
ON_ROW = 100 * ON_BOUND
DEPENDENT_ROWS = 1e-8
FEASIBLE = 1e-10
NO_MEAN = 1e-9  # a highest mean below this is none


def solve(program: Program) -> Answer:
    point, multipliers = _iterate(program)
    point = _snapped(program, point)
    solved = _violation(program, point) < FEASIBLE
    if program.ratio:
        solved &= (program.q * point).sum(1) > 0
    status = torch.where(solved, Status.OK, Status.FAILED)
    unsolved = (~solved).nonzero()[:, 0]
    if len(unsolved):
        status[unsolved] = _diagnose(program.take(unsolved))
    return Answer(point, multipliers, status)


def centre(program: Program) -> Tensor:
    """A point [M, J] well inside the limits: where the method ends with nothing to optimise."""
    flat = replace(program, ratio=False, P=program.P * 0, q=program.q * 0)
    return _snapped(flat, _iterate(flat)[0])


def _diagnose(program: Program) -> Tensor:
    """Why there was no answer, proved by the multipliers of the search for the highest mean."""
    _, multipliers = _iterate(replace(program, ratio=False, P=program.P * 0))
    infeasible = linear_minimum(program, program.q * 0, multipliers) > 0  # by Farkas's lemma
    no_mean = program.ratio & (linear_minimum(program, -program.q, multipliers) > -NO_MEAN)
    status = torch.where(no_mean, Status.NO_EXCESS_RETURN, Status.FAILED)
    return torch.where(infeasible, Status.INFEASIBLE, status)


@dataclass(frozen=True)
class _Limits:
    """The K limits C v >= b. C has the rows y - lower k, then upper k - y, then `rows`."""

    lower: Tensor  # [M, J]
    upper: Tensor  # [M, J]
    rows: Tensor  # [M, 2 R + 2, J + 1]: floors, caps, k itself, and what is fixed at 1
    b: Tensor  # [M, K]
    is_inequality: Tensor  # [M, K], 1 or 0; an equality has no slack

    def times(self, v: Tensor) -> Tensor:
        """C v"""
        y = v[:, :-1]
        k = v[:, -1:]
        return torch.cat([y - self.lower * k, self.upper * k - y, matvec(self.rows, v)], 1)

    def transposed_times(self, z: Tensor) -> Tensor:
        """C'z"""
        low, high, rest = self._parts(z)
        on_k = (self.upper * high - self.lower * low).sum(1, keepdim=True)
        return torch.cat([low - high, on_k], 1) + matvec(self.rows.mT, rest)

    def normal_matrix(self, P: Tensor, weight: Tensor) -> Tensor:
        """The lower triangle of P + C' diag(weight) C."""
        low, high, rest = self._parts(weight)
        normal = torch.baddbmm(P, self.rows.mT, self.rows * rest[..., None])
        normal.diagonal(0, 1, 2)[:, :-1] += low + high
        normal[:, -1, :-1] -= self.lower * low + self.upper * high
        normal[:, -1, -1] += (self.lower.square() * low + self.upper.square() * high).sum(1)
        return normal

    def _parts(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.tensor_split([self.lower.shape[1], 2 * self.lower.shape[1]], 1)


class _Iterate(NamedTuple):
    """The variables, or a change in them."""

    v: Tensor
    s: Tensor
    z: Tensor

    def moved(self, change: "_Iterate", length: Tensor) -> "_Iterate":
        return _Iterate(*(mine + length * its for mine, its in zip(self, change, strict=True)))


def _charnes_cooper(program: Program) -> _Limits:
    k_alone = pad(torch.zeros_like(program.q), (0, 1), value=1)[:, None]
    fixed_at_1 = pad(program.q, (0, 1))[:, None] if program.ratio else k_alone
    floors = torch.cat([program.rows, -program.floors[..., None]], 2)
    caps = torch.cat([-program.rows, program.caps[..., None]], 2)
    bound_room = program.upper - program.lower
    row_room = program.caps - program.floors
    has_room = (torch.cat([bound_room, bound_room, row_room, row_room], 1) > SLACK).to(bound_room)
    is_inequality = pad(pad(has_room, (0, 1), value=1), (0, 1))
    return _Limits(
        lower=program.lower,
        upper=program.upper,
        rows=torch.cat([floors, caps, k_alone, fixed_at_1], 1),
        b=pad(torch.zeros_like(is_inequality[:, 1:]), (0, 1), value=1),
        is_inequality=is_inequality,
    )


def _iterate(program: Program) -> tuple[Tensor, Tensor]:
    """The point and the rows' multipliers. Each problem keeps its most accurate iterate."""
    limits = _charnes_cooper(program)
    P = pad(program.P, (0, 1, 0, 1))
    c = pad(program.q, (0, 1)) * (0 if program.ratio else -1)
    now = _Iterate(torch.zeros_like(c), limits.is_inequality, limits.is_inequality)
    best_v = now.v
    best_z = now.z
    best_error = torch.full_like(c[:, :1], torch.inf)
    stalled = torch.zeros_like(best_error)

    for iteration in range(1, ITERATIONS + 1):
        # Residuals of the optimality conditions.
        Pv = matvec(P, now.v)
        dual_residual = Pv + c - limits.transposed_times(now.z)
        primal_residual = limits.times(now.v) - limits.b - now.s
        duality_gap = (now.s * now.z).sum(1, keepdim=True)
        scale = ((Pv / 2 + c) * now.v).sum(1, keepdim=True).abs().clamp(min=SMALLEST_SCALE)
        error = torch.cat([dual_residual / scale, primal_residual * 10, duality_gap / scale], 1)
        error = error.abs().amax(1, keepdim=True)

        # A problem that has converged records nothing more, so its batch can't change its answer.
        running = (best_error > CONVERGED) & ((best_error > GOOD_ENOUGH) | (stalled < STALLED))
        better = running & (error < best_error)
        best_v = now.v.where(better, best_v)
        best_z = now.z.where(better, best_z)
        best_error = error.where(better, best_error)
        stalled = (stalled + 1) * ~better
        if iteration % CHECK_EVERY == 0 and not running.any():
            break
        now = _mehrotra_step(limits, P, now, dual_residual, primal_residual, duality_gap)

    on_floors, on_caps = best_z[:, 2 * program.q.shape[1] : -2].chunk(2, 1)
    k = best_v[:, -1:] if program.ratio else 1
    return best_v[:, :-1] / k, (on_floors - on_caps) / k


def _mehrotra_step(
    limits: _Limits,
    P: Tensor,
    now: _Iterate,
    dual_residual: Tensor,
    primal_residual: Tensor,
    duality_gap: Tensor,
) -> _Iterate:
    # One factorisation serves the predictor and the corrector.
    is_inequality = limits.is_inequality
    positive_z = now.z.where(is_inequality > 0, 1)
    weight = 1 / (now.s / positive_z + PROXIMAL)
    order = P.shape[1]
    normal = evenly_padded(limits.normal_matrix(P, weight))
    normal.diagonal(0, 1, 2).mul_(1 + RELATIVE_RIDGE).add_(RIDGE)
    factor = torch.linalg.cholesky_ex(normal).L

    def newton(change_in_sz: Tensor) -> tuple[_Iterate, Tensor]:
        """The direction that changes each s z by that much, and how far it can be followed."""
        eliminated = weight * (change_in_sz / positive_z - primal_residual)
        right = limits.transposed_times(eliminated) - dual_residual
        halfway = solve_triangular(factor, pad(right, (0, order % 2))[..., None], upper=False)
        dv = solve_triangular(factor.mT, halfway, upper=True)[:, :order, 0]
        dz = eliminated - weight * limits.times(dv)
        ds = (change_in_sz - now.s * dz) / positive_z
        shrinkage = (-ds / now.s).maximum(-dz / now.z).where(is_inequality > 0, 0)
        length = 1 / (shrinkage.amax(1, keepdim=True) / TO_BOUNDARY).clamp(min=1)
        return _Iterate(dv, ds, dz), length

    # Predictor: aim straight at s z = 0.
    to_zero = -now.s * now.z
    affine, length = newton(to_zero)
    # Centring: the less the predictor achieves, the nearer to the central path we stay.
    predicted = now.moved(affine, length)
    predicted_gap = (predicted.s * predicted.z).sum(1, keepdim=True)
    target = (predicted_gap / duality_gap) ** 3 * duality_gap / is_inequality.sum(1, keepdim=True)
    # Corrector: also cancel the predictor's second-order error.
    return now.moved(*newton(is_inequality * (to_zero + target - length * affine.s * affine.z)))


def _snapped(program: Program, point: Tensor) -> Tensor:
    """Put what is within rounding of a bound exactly on it, and let the rest restore the rows."""
    point = point.nan_to_num(0, 0, 0)
    point = program.lower.where(point < program.lower + ON_BOUND, point)
    point = program.upper.where(point > program.upper - ON_BOUND, point)
    free = (point > program.lower) & (point < program.upper)
    levels = matvec(program.rows, point)
    errors = levels.clamp(program.floors, program.caps) - levels
    binding = (levels - program.floors).minimum(program.caps - levels) < ON_ROW
    movable_rows = program.rows * binding[..., None] * free[:, None]
    inverse = torch.linalg.pinv(evenly_padded(movable_rows), rtol=DEPENDENT_ROWS)
    least_change = matvec(inverse[:, : point.shape[1], : errors.shape[1]], errors)
    return (point + free * least_change).clamp(program.lower, program.upper)


def _violation(program: Program, point: Tensor) -> Tensor:
    levels = matvec(program.rows, point)
    return (program.floors - levels).maximum(levels - program.caps).amax(1)
