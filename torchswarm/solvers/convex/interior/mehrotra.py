"""Mehrotra's predictor-corrector interior-point method. It solves

    minimise v.P.v / 2 + c.v  subject to  C v - s = b,  with s in some cones

and has multipliers z. Each step is Newton's on the optimality conditions

    P v + c - C'z = 0,   C v - s - b = 0,   s z = target,

from which s and z are eliminated. That leaves the normal equations (P + C' W C) dv = right.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.problem.terms.trades import over_steps
from torchswarm.solvers.convex.interior.cones import Scaling
from torchswarm.solvers.convex.interior.system import System

ITERATIONS = 100
CHECK_EVERY = 5  # iterations between looks at whether all have converged, for which a GPU stops
CONVERGED = 1e-12
SETTLED = 2e-11
PROVEN = 1e-9
GOOD_ENOUGH = 1e-9  # an error at which a problem stops once `STALLED` iterations gain nothing
STALLED = 3
GAIN = 0.99  # an error must fall to this share of the best for that to count
LOST = 20  # iterations without a gain, after which it stops at any error
SMALLEST_SCALE = 1e-4  # errors are relative to the objective, or to this if that is smaller
TRUST = 3  # the predictor's error counts in full if it could go 1 / TRUST of its way
TO_BOUNDARY = 0.99  # the share of the way to the cones' boundary that a step may go


class Iterate(NamedTuple):
    """The variables, or a change in them."""

    v: Tensor
    s: Tensor
    z: Tensor

    def moved(self, change: "Iterate", length: Tensor) -> "Iterate":
        return Iterate(*(mine.addcmul(length, its) for mine, its in zip(self, change, strict=True)))


class Ending(NamedTuple):
    """The most accurate `v`, the iterate that `proves` most, and the `last` z.

    That one diverges if there is no v.
    """

    v: Tensor
    proves: Iterate
    last: Tensor
    error: Tensor  # [M, 1], of v


@torch.inference_mode()
def minimise(system: System, refinements: int = 0) -> Ending:
    """Each step's linear solve gets that many `refinements`, and under risks at least one."""
    # A condensed system's dual residual stops at its rounding, and the proof will judge that.
    is_hasty = system.is_condensed and not refinements
    refinements, steps = max(refinements, system.has_risks), system.cones.steps
    now = Iterate(*system.start())
    best_v, proves, last = now.v, now, now.z
    best_error = best_doubt = torch.full_like(now.v[:, :1], torch.inf)
    stalled = torch.zeros_like(best_error)
    running = best_error > 0

    for iteration in range(1, ITERATIONS + 1):
        # Residuals of the optimality conditions.
        system = system.linearised(*now)
        Pv = system.curvature(now.v)
        dual_residual = Pv + system.c - system.transposed_times(now.z)
        primal_residual = system.times(now.v) - system.b - now.s
        duality_gap = system.cones.gap(now.s, now.z)
        objective = over_steps(((Pv / 2 + system.c) * now.v).sum(1, keepdim=True), steps)
        scale = objective.abs().clamp(min=SMALLEST_SCALE)
        of_dual, of_primal = (
            over_steps(each.abs().amax(1, keepdim=True), steps, largest=True)
            for each in (system.as_dual_error(dual_residual), system.as_error(primal_residual))
        )
        error = (duality_gap / scale).maximum(10 * of_primal)
        is_settled = (error < SETTLED) & is_hasty
        doubt = error + system.leverage * of_dual / scale
        error = error.maximum(of_dual / scale).masked_fill(is_settled, 0)

        # A problem that has stopped records nothing more, so its batch can't change its answer.
        running = running & doubt.isfinite()
        is_nearer, is_surer = running & (error < best_error), running & (doubt < best_doubt)
        stalled = (stalled + 1) * ((error > GAIN * best_error) & (doubt > GAIN * best_doubt))
        best_v, last = now.v.where(is_nearer, best_v), now.z.where(running, last)
        proves = Iterate(now.v.where(is_surer, proves.v), now.s, now.z.where(is_surer, proves.z))
        best_error, best_doubt = (
            error.where(is_nearer, best_error),
            doubt.where(is_surer, best_doubt),
        )
        patience = torch.where(best_error > GOOD_ENOUGH, LOST, STALLED)
        is_done = is_settled | ((best_error < CONVERGED) & (best_doubt < PROVEN))
        running = running & ~is_done & (stalled < patience)
        if (running.is_cpu or iteration % CHECK_EVERY == 0) and not running.any():
            break
        moved = _step(system, now, dual_residual, primal_residual, duality_gap, refinements)
        v, z = system.carried_over(moved.v, now.z, moved.z)
        now = Iterate(v, moved.s, z)
    return Ending(best_v, proves, last, best_error)


def _step(
    system: System,
    now: Iterate,
    dual_residual: Tensor,
    primal_residual: Tensor,
    duality_gap: Tensor,
    refinements: int,
) -> Iterate:
    # One factorisation serves the predictor and the corrector.
    scaling = Scaling(system.cones, now.s, now.z)
    solve = system.factorised(scaling)
    infeasibility = scaling.weighted(primal_residual)

    def newton(change_in_sz: Tensor, refinements: int) -> tuple[Iterate, Tensor]:
        """The direction that changes each s z by that much, and how far it can be followed."""
        eliminated = scaling.eliminated(change_in_sz) - infeasibility
        dv, Cdv = solve(eliminated, dual_residual)
        dz = eliminated - scaling.weighted(Cdv)
        for _ in range(refinements):  # solve for what rounding has left of the first condition
            left = dual_residual + system.curvature(dv) - system.transposed_times(dz)
            more, C_more = solve(torch.zeros_like(dz), left)
            dv, Cdv, dz = dv + more, Cdv + C_more, dz - scaling.weighted(C_more)
        ds = scaling.slack_change(change_in_sz, dz, Cdv + primal_residual)
        return Iterate(dv, ds, dz), 1 / (scaling.shrinkage(ds, dz) / TO_BOUNDARY).clamp(min=1)

    # Predictor: aim straight at s z = 0.
    to_zero = -scaling.products()
    if system.cones.floor is not None:
        to_zero += system.cones.floor
    affine, length = newton(to_zero, refinements=0)
    # Centring: the less the predictor achieves, the nearer to the central path we stay.
    predicted = now.moved(affine, length)
    predicted_gap = system.cones.gap(predicted.s, predicted.z)
    target = (predicted_gap / duality_gap) ** 3 * duality_gap * system.cones.emphasis
    # Corrector: also cancel the predictor's second-order error.
    second_order = (TRUST * length).clamp(max=1) * scaling.products(affine.s, affine.z)
    return now.moved(*newton(to_zero + target - second_order, refinements))
