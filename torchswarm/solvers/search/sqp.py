"""The finish for a user's objective or limits: sequential quadratic programming from many starts.

Each step solves a quadratic program within the linear limits, with the other limits replaced by
their tangents. Its curvature is Powell's damped BFGS estimate, and the length of the step is chosen
by an exact penalty. The starts take their steps together, as one batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Batched
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.portfolios import own_excesses
from torchswarm.problem.program import Program
from torchswarm.problem.reductions.search_box import reduced
from torchswarm.problem.status import Status
from torchswarm.problem.verify import FEASIBLE
from torchswarm.runtime import graphs
from torchswarm.runtime.memory import is_out_of_memory
from torchswarm.runtime.products import matvec
from torchswarm.runtime.transfers import sent_like
from torchswarm.solvers.convex import active_set
from torchswarm.solvers.convex.certificate import Descent
from torchswarm.solvers.convex.interior import solve as interior

STEPS = 100
LENGTHS = (1.0, 0.5, 0.2, 0.07, 0.02, 4e-3, 5e-4, 3e-5)  # that a step tries, all in one call
FIRST_STEP = 0.3  # about how far the first one goes, in weight
CONVERGED = 1e-9  # the share of the score that a step must gain
PATIENCE = 3  # steps in a row that gain less
DAMPING = 0.2  # the least share of its estimate that the curvature along a step may fall to
OVERSHOOT = 0.05  # a breached limit is aimed past by this share, so that the steps end within it
DIFFERENCE = 1e-7  # in a weight, where a function has no gradient
_IDLE_ON_A_GPU = 256  # starts, which cost it about nothing to carry along
_TINY = 1e-300

_Method = Callable[[Program, Tensor], Descent]
_QuadraticStep = Callable[..., tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class _Climbs(Batched):
    """B starts. Of the F functions, the first is the score, and the others must be at most 0."""

    fitness: Fitness
    place: Tensor  # [B], among all the starts
    weights: Tensor  # [B, n]
    values: Tensor  # [B, F]
    slopes: Tensor  # [B, F, n]
    curvature: Tensor  # [B, n, n]
    penalties: Tensor  # [B, F - 1]
    ambition: Tensor  # [B], the share of each breach that a step sets out to mend
    idle: Tensor  # [B], steps without a gain


def refined(fitness: Fitness, starts: Tensor, *, compiled: bool) -> Tensor:
    """The best feasible weights [B, n] met from each problem's start, or else its last ones.

    The starts are within the linear limits, and there are no discrete rules.
    """
    values, slopes = _with_slopes(fitness, starts)
    steepness = (slopes[:, 0] - slopes[:, 0].mean(1, keepdim=True)).norm(dim=1)
    steepness = steepness.where(steepness > 0, 1)
    curvature = (torch.ones_like(starts) * steepness[:, None] / FIRST_STEP).diag_embed()
    place = torch.arange(len(starts), device=starts.device)
    nothing = torch.zeros_like(values)
    climbs = _Climbs(
        fitness,
        place,
        starts,
        values,
        slopes,
        curvature,
        nothing[:, 1:],
        nothing[:, 0] + 1,
        0 * place,
    )
    best, best_score = starts.clone(), _if_feasible(values)
    descend = active_set.descend if compiled else interior.descend
    quadratic_step = _quadratic_steps(fitness.batch, descend)
    for _ in range(STEPS):
        is_going = climbs.idle < PATIENCE
        climbs = _step(climbs, quadratic_step)
        score, known = _if_feasible(climbs.values), best_score[climbs.place]
        is_better = ((score > known) | (known == -inf)) & is_going
        best[climbs.place] = climbs.weights.where(is_better[:, None], best[climbs.place])
        best_score[climbs.place] = score.where(is_better, known)
        going = (climbs.idle < PATIENCE).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(climbs.place) and (starts.is_cpu or _is_worth_a_graph(climbs, going)):
            climbs = climbs.take(going)
            quadratic_step = _quadratic_steps(climbs.fitness.batch, descend)
    return best


def _is_worth_a_graph(climbs: _Climbs, going: Tensor) -> bool:
    """Whether to drop the starts that have ended. On a GPU each new shape is recorded afresh."""
    ended = len(climbs.place) - len(going)
    return ended >= max(len(going), _IDLE_ON_A_GPU)


def _quadratic_steps(batch: Batch, descend: _Method) -> _QuadraticStep:
    own = partial(_quadratic_step, batch, descend)
    return graphs.recorded(own, batch.mean.device, wanted=True, kind="quadratic programs")


def _step(climbs: _Climbs, quadratic_step: _QuadraticStep) -> _Climbs:
    model = climbs.values, climbs.slopes, climbs.curvature
    goal, multipliers, is_solved = quadratic_step(climbs.weights, *model, climbs.ambition)
    direction = (goal - climbs.weights).where(is_solved[:, None], 0)
    multipliers = multipliers.where(is_solved[:, None], 0)
    # Powell's rule. A floor makes a breach count before its limit has had a multiplier.
    steepness = climbs.slopes.norm(dim=2)
    least = 1e-3 * steepness[:, :1].clamp(min=1e-9) / steepness[:, 1:].clamp(min=1e-9)
    penalties = (1.5 * multipliers).maximum((climbs.penalties + multipliers) / 2).maximum(least)

    def merit(values: Tensor) -> Tensor:
        return values[:, 0] - (penalties[..., None] * values[:, 1:].relu()).sum(1)

    lengths = sent_like(np.array(LENGTHS), goal)
    tried = climbs.weights[..., None] + direction[..., None] * lengths
    top, chosen = merit(_values(climbs.fitness, tried)).max(1)
    before = merit(climbs.values[..., None])[:, 0]
    has_gained = top > before
    moved = direction * (lengths[chosen] * has_gained)[:, None]
    weights = goal.where((has_gained & (chosen == 0))[:, None], climbs.weights + moved)
    values, slopes = _with_slopes(climbs.fitness, weights)

    on_functions = pad(multipliers, (1, 0), value=-1)
    change = ((slopes - climbs.slopes) * on_functions[..., None]).sum(1)
    curvature = _updated(climbs.curvature, moved, change)
    # Where no length gains, as at a kink, the next step is a short one along the gradient.
    afresh = (
        (10 * curvature.diagonal(0, 1, 2).mean(1, keepdim=True)).expand_as(weights).diag_embed()
    )
    is_progress = (top - before > CONVERGED * before.abs()) | (before == -inf) & has_gained
    is_mending = ~is_solved & (climbs.ambition > 1e-3)
    return climbs.replaced(
        weights=weights,
        values=values,
        slopes=slopes,
        curvature=curvature.where((has_gained | ~is_solved)[:, None, None], afresh),
        penalties=penalties,
        ambition=(climbs.ambition * torch.where(is_solved, 2.0, 0.25)).clamp(max=1),
        idle=(climbs.idle + 1) * ~((is_progress | is_mending) & (climbs.idle < PATIENCE)),
    )


def _quadratic_step(
    batch: Batch, descend: _Method,
    weights: Tensor, values: Tensor, slopes: Tensor, curvature: Tensor, ambition: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """Its weights [B, n], the multipliers [B, F - 1] of the tangents, and whether it has any."""
    unit = curvature.diagonal(0, 1, 2).amax(1).clamp(min=_TINY)
    P = curvature / unit[:, None, None]
    q = slopes[:, 0] / unit[:, None] + matvec(P, weights)
    program = Program.over(batch).replaced(risk_caps=(), scenarios=None)
    program = program.aiming_at(program.by_variable(q), DenseCovariance(P))

    tangents, excess = slopes[:, 1:], values[:, 1:]
    size = tangents.abs().amax(2)
    size = size.where(size > 0, 1)
    mended = (1 + OVERSHOOT) * ambition[:, None] * excess
    caps = ((tangents * weights[:, None]).sum(2) - mended.where(excess > 0, excess)) / size
    reach = (program.lower.abs() + program.upper.abs()).sum(1, keepdim=True) + 1
    owner = program.segments.owner[:, None].expand(-1, tangents.shape[1], -1)
    first = program.rows.shape[1]
    program = program.replaced(
        rows=torch.cat([program.rows, (tangents / size[..., None]).gather(2, owner)], 1),
        floors=torch.cat([program.floors, -2 * reach.expand_as(caps)], 1),
        caps=torch.cat([program.caps, caps.clamp(-reach, reach)], 1),
    )
    reduction = reduced(program, batch, is_homogeneous=False)
    found = descend(reduction.program, reduction.points(weights[:, None])[:, 0])
    on_tangents = -found.multipliers[:, first : first + tangents.shape[1]]
    goal = reduction.weights(found.point[:, None])[:, 0]
    return goal, (on_tangents * unit[:, None] / size).relu(), found.status == Status.OK


def _updated(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """By the damped BFGS formula, from a `step` and the `change` in the Lagrangian's gradient."""
    expected = matvec(curvature, step)
    estimate, measured = ((each * step).sum(1, keepdim=True) for each in (expected, change))
    trust = ((1 - DAMPING) * estimate / (estimate - measured)).where(
        measured < DAMPING * estimate, 1
    )
    change = trust * change + (1 - trust) * expected

    def outer(vector: Tensor) -> Tensor:
        scaled = vector / (vector * step).sum(1, keepdim=True).sqrt()
        return scaled[..., None] * scaled[:, None]

    correction = outer(change) - outer(expected)
    return curvature + correction.where(correction.sum((1, 2), keepdim=True).isfinite(), 0)


def _if_feasible(values: Tensor) -> Tensor:
    return values[:, 0].where((values[:, 1:] < FEASIBLE / 2).all(1), -inf)


def _functions(fitness: Fitness, weights: Tensor) -> list[Tensor]:
    """F values [B, X] at weights [B, n, X]."""
    batch = fitness.batch
    own = own_excesses(batch, weights)
    on_risk = (cap.excess(weights, batch.scenarios) for cap in batch.risk_caps)
    return [fitness.score(weights), *own, *on_risk]


def _values(fitness: Fitness, weights: Tensor) -> Tensor:
    return torch.stack(_functions(fitness, weights), 1)


def _with_slopes(fitness: Fitness, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The values [B, F] and their gradients [B, F, n], if need be by forward differences."""
    try:
        with torch.enable_grad():
            point = weights[..., None].detach().requires_grad_()
            functions = _functions(fitness, point)
            by_function = [
                torch.autograd.grad(f.sum(), point, retain_graph=True) for f in functions
            ]
        values = torch.cat(functions, 1).detach()
        slopes = torch.stack([slope[..., 0] for (slope,) in by_function], 1)
        return values, slopes.nan_to_num(0, 0, 0)
    except (RuntimeError, TypeError) as error:
        if not fitness.runs_users_code or is_out_of_memory(error):
            raise
    nudges = DIFFERENCE * torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
    around = _values(fitness, weights[..., None] + pad(nudges, (1, 0)))
    return around[..., 0], ((around[..., 1:] - around[..., :1]) / DIFFERENCE).nan_to_num(0, 0, 0)
