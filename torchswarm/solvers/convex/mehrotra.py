"""Mehrotra's predictor-corrector interior-point method, in tensor operations for any device.

It solves

    minimise v.P.v / 2 + c.v  subject to  C v - s = b,  s >= 0

with multipliers z. Each step is Newton's on the optimality conditions

    P v + c - C'z = 0,   C v - s - b = 0,   s z = target,

from which s and z are eliminated. That leaves the normal equations (P + C' W C) dv = right.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchswarm.runtime.products import evenly_padded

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


class System(Protocol):
    """M problems. P and C are never formed, so that each kind can use its own structure."""

    @property
    def c(self) -> Tensor: ...

    @property
    def b(self) -> Tensor: ...

    @property
    def is_inequality(self) -> Tensor:
        """[M, K], 1 or 0; an equality has no slack."""

    def curvature(self, v: Tensor) -> Tensor:
        """P v"""

    def times(self, v: Tensor) -> Tensor:
        """C v"""

    def transposed_times(self, z: Tensor) -> Tensor:
        """C'z"""

    def factorised(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """What solves the normal equations for W = diag(weight)."""


class _Iterate(NamedTuple):
    """The variables, or a change in them."""

    v: Tensor
    s: Tensor
    z: Tensor

    def moved(self, change: "_Iterate", length: Tensor) -> "_Iterate":
        return _Iterate(*(mine + length * its for mine, its in zip(self, change, strict=True)))


def cholesky_solver(lower_triangle: Tensor) -> Callable[[Tensor], Tensor]:
    order = lower_triangle.shape[1]
    matrix = evenly_padded(lower_triangle)
    matrix.diagonal(0, 1, 2).mul_(1 + RELATIVE_RIDGE).add_(RIDGE)
    factor = torch.linalg.cholesky_ex(matrix).L

    def solve(right: Tensor) -> Tensor:
        halfway = solve_triangular(factor, pad(right, (0, order % 2))[..., None], upper=False)
        return solve_triangular(factor.mT, halfway, upper=True)[:, :order, 0]

    return solve


def minimise(system: System) -> tuple[Tensor, Tensor]:
    """v and z. Each problem keeps its most accurate iterate."""
    c = system.c
    now = _Iterate(torch.zeros_like(c), system.is_inequality, system.is_inequality)
    best_v = now.v
    best_z = now.z
    best_error = torch.full_like(c[:, :1], torch.inf)
    stalled = torch.zeros_like(best_error)

    for iteration in range(1, ITERATIONS + 1):
        # Residuals of the optimality conditions.
        Pv = system.curvature(now.v)
        dual_residual = Pv + c - system.transposed_times(now.z)
        primal_residual = system.times(now.v) - system.b - now.s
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
        now = _mehrotra_step(system, now, dual_residual, primal_residual, duality_gap)
    return best_v, best_z


def _mehrotra_step(
    system: System,
    now: _Iterate,
    dual_residual: Tensor,
    primal_residual: Tensor,
    duality_gap: Tensor,
) -> _Iterate:
    # One factorisation serves the predictor and the corrector.
    is_inequality = system.is_inequality
    positive_z = now.z.where(is_inequality > 0, 1)
    weight = 1 / (now.s / positive_z + PROXIMAL)
    solve = system.factorised(weight)

    def newton(change_in_sz: Tensor) -> tuple[_Iterate, Tensor]:
        """The direction that changes each s z by that much, and how far it can be followed."""
        eliminated = weight * (change_in_sz / positive_z - primal_residual)
        dv = solve(system.transposed_times(eliminated) - dual_residual)
        dz = eliminated - weight * system.times(dv)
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
