"""The one convex problem that the exact solvers know."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.batched import IN_CACHE
from torchswarm.problem.fitness import Landscape
from torchswarm.problem.polytope import Polytope
from torchswarm.solvers.swarm.settings import SEARCH_BOX


@dataclass(frozen=True)
class Program:
    """Maximise gain.x / sqrt(x.quad.x) if `ratio`, else gain.x - x.quad.x / 2,

    subject to lower <= x <= upper and floors <= rows x <= caps.
    """

    ratio: bool
    quad: Tensor  # [M, J, J]
    gain: Tensor  # [M, J]
    lower: Tensor  # [M, J]
    upper: Tensor  # [M, J]
    rows: Tensor  # [M, R, J]; the first sums the weights
    floors: Tensor  # [M, R]
    caps: Tensor  # [M, R]


@dataclass(frozen=True)
class Answer:
    point: Tensor  # [M, J]
    multipliers: Tensor  # [M, R], positive on a floor and negative on a cap
    status: Tensor  # [M]


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """[M, A, B] by [M, B]. Unlike BLAS, a sum rounds alike whatever else is in the batch."""
    each = len(matrix) if matrix.is_cuda else 1 + IN_CACHE // matrix[0].numel()
    parts = zip(matrix.split(each), vector[:, None].split(each), strict=True)
    return torch.cat([(rows * entries).sum(2) for rows, entries in parts])


def build_program(land: Landscape) -> Program:
    """The landscape's mean-covariance objective over its convex limits."""
    region = land.batch.region
    program = over_region(region, land.cov, land.mean, ratio=land.is_ratio)
    if land.cost is not None:
        program = replace(program, gain=program.gain - land.cost)
    if not region.search_box:
        return program
    if not is_scale_free(land):
        return _with_spread_limit(program, region)
    # A ratio ignores scale, so the box can stand as it is. Least variance is the best 1 / vol.
    return replace(
        program,
        ratio=True,
        gain=land.mean if land.is_ratio else land.batch.usable.to(land.mean),
        lower=land.lower,
        upper=land.upper,
        floors=land.lower.sum(1, keepdim=True) / 2,
        caps=land.upper.sum(1, keepdim=True) * 2,
    )


def is_scale_free(land: Landscape) -> bool:
    region = land.batch.region
    return region.search_box and not region.is_cut and land.objective in ("sharpe", "variance")


def over_region(region: Polytope, quad: Tensor, gain: Tensor, *, ratio: bool = False) -> Program:
    """A program over `region` from terms in its coordinates, [M, n, n] and [M, n]."""
    if region.is_cut:
        problem, owner = torch.arange(len(gain), device=gain.device)[:, None], region.owner
        quad = quad[problem[..., None], owner[:, :, None], owner[:, None]]
        gain = gain[problem, owner]
    lower, upper = region.cut(region.lower), region.cut(region.upper)
    return Program(ratio, quad, gain, lower, upper, region.rows, region.floors, region.caps)


def _with_spread_limit(program: Program, region: Polytope) -> Program:
    """Add a last variable m and the rows m <= weight <= 25 m."""
    usable, width = region.upper > 0, region.upper.shape[1]
    own = torch.arange(width, device=usable.device)[:, None]
    weight = ((region.owner[:, None] == own) & usable[..., None]).to(program.gain)
    least, narrowing = usable[..., None].to(weight), SEARCH_BOX[0] / SEARCH_BOX[1]
    above, below = torch.cat([weight, -least], 2), torch.cat([-narrowing * weight, least], 2)
    return Program(
        program.ratio,
        quad=pad(program.quad, (0, 1, 0, 1)),
        gain=pad(program.gain, (0, 1)),
        lower=pad(program.lower, (0, 1)),
        upper=pad(program.upper, (0, 1), value=1),
        rows=torch.cat([pad(program.rows, (0, 1)), above, below], 1),
        floors=pad(program.floors, (0, 2 * width)),
        caps=pad(program.caps, (0, 2 * width), value=2),
    )
