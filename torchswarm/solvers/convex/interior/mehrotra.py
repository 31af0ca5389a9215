"""Mehrotra's predictor-corrector interior-point method. It solves

    minimise v.P.v / 2 + c.v  subject to  C v - s = b,  with s in some cones

and has multipliers z. Each step is Newton's on the optimality conditions

    P v + c - C'z = 0,   C v - s - b = 0,   s z = target,

from which s and z are eliminated. That leaves the normal equations (P + C' W C) dv = right.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.solvers.convex.interior.cones import Scaling
from torchswarm.solvers.convex.interior.system import System

ITERATIONS = 100
CHECK_EVERY = 5  # iterations between looks at whether all have converged, for which a GPU stops
CONVERGED = 1e-12
GOOD_ENOUGH = 1e-9  # an error at which a problem stops once `STALLED` iterations gain nothing
STALLED = 3
LOST = 20  # iterations without a gain, after which it stops at any error
SMALLEST_SCALE = 1e-4  # errors are relative to the objective, or to this if that is smaller
TO_BOUNDARY = 0.99  # the share of the way to the cones' boundary that a step may go


class Iterate(NamedTuple):
    """The variables, or a change in them."""

    v: Tensor
    s: Tensor
    z: Tensor

    def moved(self, change: "Iterate", length: Tensor) -> "Iterate":
        return Iterate(*(mine.addcmul(length, its) for mine, its in zip(self, change, strict=True)))


class Ending(NamedTuple):
    """The most accurate `v` and `z`, and the last z, which diverges if there is no v."""

    v: Tensor
    z: Tensor
    last_z: Tensor


def minimise(system: System) -> Ending:
    now = Iterate(*system.start())
    best = Ending(now.v, now.z, now.z)
    best_error = torch.full_like(now.v[:, :1], torch.inf)
    stalled = torch.zeros_like(best_error)
    running = best_error > 0

    for iteration in range(1, ITERATIONS + 1):
        # Residuals of the optimality conditions.
        system = system.linearised(now.v, now.z)
        Pv = system.curvature(now.v)
        dual_residual = Pv + system.c - system.transposed_times(now.z)
        primal_residual = system.times(now.v) - system.b - now.s
        duality_gap = (now.s * now.z).sum(1, keepdim=True)
        scale = ((Pv / 2 + system.c) * now.v).sum(1, keepdim=True).abs().clamp(min=SMALLEST_SCALE)
        error = torch.cat([dual_residual / scale, primal_residual * 10, duality_gap / scale], 1)
        error = error.abs().amax(1, keepdim=True)

        # A problem that has stopped records nothing more, so its batch can't change its answer.
        running = running & error.isfinite()
        better = running & (error < best_error)
        best = Ending(
            now.v.where(better, best.v),
            now.z.where(better, best.z),
            now.z.where(running, best.last_z),
        )
        best_error = error.where(better, best_error)
        stalled = (stalled + 1) * ~better
        patience = torch.where(best_error > GOOD_ENOUGH, LOST, STALLED)
        running = running & (best_error > CONVERGED) & (stalled < patience)
        if (running.is_cpu or iteration % CHECK_EVERY == 0) and not running.any():
            break
        now = _step(system, now, dual_residual, primal_residual, duality_gap)
    return best


def _step(
    system: System,
    now: Iterate,
    dual_residual: Tensor,
    primal_residual: Tensor,
    duality_gap: Tensor,
) -> Iterate:
    # One factorisation serves the predictor and the corrector.
    scaling = Scaling(system.cones, now.s, now.z)
    solve = system.factorised(scaling)
    infeasibility = scaling.weighted(primal_residual)

    def newton(change_in_sz: Tensor, *, refined: bool) -> tuple[Iterate, Tensor]:
        """The direction that changes each s z by that much, and how far it can be followed."""
        eliminated = scaling.eliminated(change_in_sz) - infeasibility
        dv, Cdv = solve(eliminated, dual_residual)
        dz = eliminated - scaling.weighted(Cdv)
        if refined:  # by solving again for what rounding has left of the first condition
            left = dual_residual + system.curvature(dv) - system.transposed_times(dz)
            more, C_more = solve(torch.zeros_like(dz), left)
            dv, Cdv, dz = dv + more, Cdv + C_more, dz - scaling.weighted(C_more)
        ds = scaling.slack_change(change_in_sz, dz, Cdv + primal_residual)
        return Iterate(dv, ds, dz), 1 / (scaling.shrinkage(ds, dz) / TO_BOUNDARY).clamp(min=1)

    # Predictor: aim straight at s z = 0.
    to_zero = -scaling.products()
    affine, length = newton(to_zero, refined=False)
    # Centring: the less the predictor achieves, the nearer to the central path we stay.
    predicted = now.moved(affine, length)
    predicted_gap = (predicted.s * predicted.z).sum(1, keepdim=True)
    target = (predicted_gap / duality_gap) ** 3 * duality_gap * system.cones.emphasis
    # Corrector: also cancel the predictor's second-order error.
    second_order = length * scaling.products(affine.s, affine.z)
    return now.moved(*newton(to_zero + target - second_order, refined=system.has_risks))
