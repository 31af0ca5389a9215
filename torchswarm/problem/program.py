"""The one convex programme that the exact solvers know."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.batched import Batched
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.polytope import BOX_RATIO, Polytope
from torchswarm.problem.quadratics import Quadratics


@dataclass(frozen=True)
class Program(Batched):
    """Maximise q.x / sqrt(x.P.x) if `ratio`, and otherwise q.x - x.P.x / 2.

    The limits are lower <= x <= upper, floors <= rows @ x <= caps, and any `quadratics`.
    """

    ratio: bool
    P: Tensor  # [M, J, J]
    q: Tensor  # [M, J]
    lower: Tensor  # [M, J]
    upper: Tensor  # [M, J]
    rows: Tensor  # [M, R, J]; the first sums the weights
    floors: Tensor  # [M, R]
    caps: Tensor  # [M, R]
    quadratics: Quadratics | None = None


@dataclass(frozen=True)
class Answer(Batched):
    point: Tensor  # [M, J]
    multipliers: Tensor  # [M, R], positive on a floor and negative on a cap
    status: Tensor  # [M]
    on_quadratics: Tensor | None = None  # [M, Q], their multipliers, which are not negative


def build_program(fitness: QuadraticFitness) -> Program:
    """A mean-covariance objective over its batch's convex limits.

    A constant in the score matters to a ratio alone, and is left out of other programmes.
    """
    region = fitness.batch.region
    program = over_region(region, fitness.P, fitness.q, ratio=fitness.is_ratio)
    if fitness.cost is not None:
        program = replace(program, q=program.q - fitness.cost)
    if fitness.offset is not None and fitness.is_ratio:
        program = _with_constant(program, fitness.offset)
    if not region.search_box:
        return program
    if not is_scale_free(fitness):
        return _with_box_rows(program, region)
    # A ratio ignores scale, so the search box can stand as it is, with a budget that never
    # binds. The least variance is the best ratio of the weights' sum to their volatility.
    q = fitness.q if fitness.is_ratio else (region.upper > 0).to(region.upper)
    return _in_box(replace(program, ratio=True, q=q), region)


def limits_alone(fitness: Fitness) -> Program:
    """The linear limits on an objective that is not quadratic. P and q stand for nothing."""
    region = fitness.batch.region
    lower = region.segments.cut(region.lower)
    upper = region.segments.cut(region.upper)
    program = Program(
        False, lower[:, :0, None], lower, lower, upper, region.rows, region.floors, region.caps
    )
    if not region.search_box:
        return program
    return _in_box(program, region) if is_scale_free(fitness) else _with_box_rows(program, region)


def _in_box(program: Program, region: Polytope) -> Program:
    lower, upper = region.box()
    ends = lower.sum(1, keepdim=True) / 2, upper.sum(1, keepdim=True) * 2
    return replace(program, lower=lower, upper=upper, floors=ends[0], caps=ends[1])


def is_scale_free(fitness: Fitness) -> bool:
    """Whether positions in the search box can be scored without dividing them by their sum."""
    region = fitness.batch.region
    return region.search_box and not region.segments.is_cut and fitness.objective.is_homogeneous


def over_region(region: Polytope, P: Tensor, q: Tensor, *, ratio: bool = False) -> Program:
    """A programme over the segments of `region`, from P [M, n, n] and q [M, n] by coordinate."""
    segments = region.segments
    quadratics = region.quadratics
    if segments.is_cut:
        P, q = _by_segment(P, q, segments.owner)
    if segments.is_cut and quadratics is not None:
        each = zip(quadratics.A.unbind(1), quadratics.b.unbind(1), strict=True)
        A, b = zip(*(_by_segment(*terms, segments.owner) for terms in each), strict=True)
        quadratics = replace(quadratics, A=torch.stack(A, 1), b=torch.stack(b, 1))
    lower = segments.cut(region.lower)
    upper = segments.cut(region.upper)
    return Program(ratio, P, q, lower, upper, region.rows, region.floors, region.caps, quadratics)


def _by_segment(matrix: Tensor, vector: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
    problem = torch.arange(len(owner), device=owner.device)[:, None]
    columns = matrix.gather(2, owner[:, None].expand(-1, matrix.shape[1], -1))
    return columns[problem, owner], vector[problem, owner]


def _with_constant(program: Program, constant: Tensor) -> Program:
    """A last variable that is fixed at 1, and adds `constant` [M] to the mean."""
    if (quadratics := program.quadratics) is not None:
        A = pad(quadratics.A, (0, 1, 0, 1))
        quadratics = replace(quadratics, A=A, b=pad(quadratics.b, (0, 1)))
    return replace(
        program,
        P=pad(program.P, (0, 1, 0, 1)),
        q=torch.cat([program.q, constant[:, None]], 1),
        lower=pad(program.lower, (0, 1), value=1),
        upper=pad(program.upper, (0, 1), value=1),
        rows=pad(program.rows, (0, 1)),
        quadratics=quadratics,
    )


def _with_box_rows(program: Program, region: Polytope) -> Program:
    """The search box as linear limits: a last variable m, with m <= each weight <= 25 m."""
    usable = (region.upper > 0)[..., None]
    weight = (region.segments.membership() & usable).to(program.q)
    m = usable.to(weight)
    above_m = torch.cat([weight, -m], 2)
    below_25_m = torch.cat([-BOX_RATIO * weight, m], 2)
    added = 2 * region.segments.width
    return Program(
        program.ratio,
        P=pad(program.P, (0, 1, 0, 1)),
        q=pad(program.q, (0, 1)),
        lower=pad(program.lower, (0, 1)),
        upper=pad(program.upper, (0, 1), value=1),
        rows=torch.cat([pad(program.rows, (0, 1)), above_m, below_25_m], 1),
        floors=pad(program.floors, (0, added)),
        caps=pad(program.caps, (0, added), value=2),  # which no row can reach
    )
