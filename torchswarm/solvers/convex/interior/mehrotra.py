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
from torchswarm.runtime import graphs
from torchswarm.solvers.convex.interior.cones import Scaling
from torchswarm.solvers.convex.interior.system import System

ITERATIONS = 100
ROUGH_ITERATIONS = 20  # where more are needed, a search's curvature is a poor estimate anyway
FIRST_CHECK = 10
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


class _Progress(NamedTuple):
    """What each problem has reached. Those from `error` on are [M, 1]."""

    best_v: Tensor
    proving_v: Tensor
    proving_z: Tensor
    last_z: Tensor
    error: Tensor  # of `best_v`
    doubt: Tensor  # of the proof
    stalled: Tensor  # iterations without a gain in either
    running: Tensor


class _Residuals(NamedTuple):
    """Of the optimality conditions."""

    dual: Tensor
    primal: Tensor
    gap: Tensor


@torch.inference_mode()
def minimise(system: System, refinements: int = 0, *, rough: bool = False) -> Ending:
    """Each step's linear solve gets that many `refinements`, and under risks at least one.

    A `rough` run is short, and on a GPU it never waits, so that its caller can record all of it.
    """
    # A condensed system's dual residual stops at its rounding, and the proof will judge that.
    is_hasty = system.is_condensed and not refinements
    refinements = max(refinements, system.has_risks)
    now = Iterate(*system.start())
    unknown = torch.full_like(now.v[:, :1], torch.inf)
    progress = _Progress(
        now.v, now.v, now.z, now.z, unknown, unknown, torch.zeros_like(unknown), unknown > 0
    )
    if now.v.is_cpu or rough:
        for _ in range(ROUGH_ITERATIONS if rough else ITERATIONS):
            system = system.linearised(*now)
            residuals, progress = _judged(system, now, progress, is_hasty=is_hasty)
            if now.v.is_cpu and not progress.running.any():
                break
            now = _step(system, now, *residuals, refinements)
    else:
        now = Iterate._make(map(Tensor.clone, now))
        progress = _Progress._make(map(Tensor.clone, progress))

        def iterate() -> None:
            here = system.linearised(*now)
            residuals, reached = _judged(here, now, progress, is_hasty=is_hasty)
            moved = _step(here, now, *residuals, refinements)
            graphs.overwrite((*progress, *now), (*reached, *moved))

        repeats = graphs.repeat(iterate, ITERATIONS, now.v.device, kind="interior-point steps")
        for done, _ in enumerate(repeats, 1):
            if done >= FIRST_CHECK and done % CHECK_EVERY == 0 and not progress.running.any():
                break
    proves = Iterate(progress.proving_v, now.s, progress.proving_z)
    return Ending(progress.best_v, proves, progress.last_z, progress.error)


def _judged(
    system: System, now: Iterate, best: _Progress, *, is_hasty: bool
) -> tuple[_Residuals, _Progress]:
    steps, Pv = system.cones.steps, system.curvature(now.v)
    residuals = _Residuals(
        dual=Pv + system.c - system.transposed_times(now.z),
        primal=system.times(now.v) - system.b - now.s,
        gap=system.cones.gap(now.s, now.z),
    )
    objective = over_steps(((Pv / 2 + system.c) * now.v).sum(1, keepdim=True), steps)
    scale = objective.abs().clamp(min=SMALLEST_SCALE)
    of_dual, of_primal = (
        over_steps(each.abs().amax(1, keepdim=True), steps, largest=True)
        for each in (system.as_dual_error(residuals.dual), system.as_error(residuals.primal))
    )
    error = (residuals.gap / scale).maximum(10 * of_primal)
    is_settled = (error < SETTLED) & is_hasty
    doubt = error + system.leverage * of_dual / scale
    error = error.maximum(of_dual / scale).masked_fill(is_settled, 0)

    # A problem that has stopped records nothing more, so its batch can't change its answer.
    running = best.running & doubt.isfinite()
    is_nearer, is_surer = running & (error < best.error), running & (doubt < best.doubt)
    stalled = (best.stalled + 1) * ((error > GAIN * best.error) & (doubt > GAIN * best.doubt))
    error, doubt = error.where(is_nearer, best.error), doubt.where(is_surer, best.doubt)
    is_done = is_settled | ((error < CONVERGED) & (doubt < PROVEN))
    has_patience = stalled < torch.where(error > GOOD_ENOUGH, LOST, STALLED)
    return residuals, _Progress(
        best_v=now.v.where(is_nearer, best.best_v),
        proving_v=now.v.where(is_surer, best.proving_v),
        proving_z=now.z.where(is_surer, best.proving_z),
        last_z=now.z.where(running, best.last_z),
        error=error,
        doubt=doubt,
        stalled=stalled,
        running=running & ~is_done & has_patience,
    )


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
    moved = now.moved(*newton(to_zero + target - second_order, refinements))
    v, z = system.carried_over(moved.v, now.z, moved.z)
    return Iterate(v, moved.s, z)
