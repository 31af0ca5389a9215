"""The paper's search box, in which no weight is below 1/25 of the largest, as linear limits."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.errors import InputError, parameter
from torchswarm.problem.batch import Batch
from torchswarm.problem.polytope import BOX_CAP, BOX_RATIO
from torchswarm.problem.program import Program
from torchswarm.problem.sizes import MAX_ASSETS


@dataclass(frozen=True)
class Reduction:
    """A `program` that stands for a batch's problems. This one's variables are the segments."""

    program: Program

    def weights(self, points: Tensor) -> Tensor:
        """[M, S, n], of the program's variables [M, S, J]."""
        segments = self.program.segments
        return segments.total(points[..., : segments.count].mT).mT

    def points(self, weights: Tensor) -> Tensor:
        """The other way round, for weights within the limits."""
        return self.program.segments.cut(weights.mT).mT

    def score(self, score: Tensor) -> Tensor:
        """The score that the program's own stands for."""
        return score


def reduced(program: Program, batch: Batch, *, is_homogeneous: bool) -> Reduction:
    """`program`, with the batch's search box if it has one."""
    region = batch.region
    if not region.search_box:
        return Reduction(program)
    if region.segments.is_cut or batch.costs is not None or not is_homogeneous:
        return _WithLeastWeight(_with_least_weight(program))
    # A ratio ignores scale, so the box can stand as it is, with a budget that never binds.
    lower, upper = region.box()
    ends = {"floors": lower.sum(1, keepdim=True) / 2, "caps": upper.sum(1, keepdim=True) * 2}
    q = (
        program.q
        if program.constant is None
        else program.q + program.constant[:, None] * region.upper
    )
    program = replace(program, lower=lower, upper=upper, q=q, constant=None, **ends)  # type: ignore[arg-type]
    if program.ratio:
        return _Positions(program)
    return _LeastVariance(replace(program, ratio=True, q=region.upper))


class _Positions(Reduction):
    """The variables are the swarm's own positions, which give weights once divided by their sum."""

    def weights(self, points: Tensor) -> Tensor:
        return points / points.sum(2, keepdim=True)

    def points(self, weights: Tensor) -> Tensor:
        return weights * BOX_CAP / weights.amax(2, keepdim=True)


class _LeastVariance(_Positions):
    """That is the best ratio of the positions' sum to their volatility."""

    def score(self, score: Tensor) -> Tensor:
        return -0.5 / score.square()


class _WithLeastWeight(Reduction):
    """A last variable m, with m <= each weight <= 25 m."""

    def points(self, weights: Tensor) -> Tensor:
        least = weights.where(weights > 0, 1).amin(2, keepdim=True)
        return torch.cat([super().points(weights), least], 2)


def _with_least_weight(program: Program) -> Program:
    if program.segments.width > MAX_ASSETS:
        raise InputError(
            f"with costs or uncertainty, the paper's search box takes at most {MAX_ASSETS:,} "
            "assets; give limits, such as " + parameter("max_weight")
        )
    usable = (program.weights(program.upper) > 0)[..., None]
    weight = (program.segments.membership() & usable).to(program.q)
    m = usable.to(weight)
    above_m = torch.cat([weight, -m], 2)
    below_25_m = torch.cat([-BOX_RATIO * weight, m], 2)
    added = 2 * program.segments.width
    return replace(
        program,
        q=pad(program.q, (0, 1)),
        lower=pad(program.lower, (0, 1)),
        upper=pad(program.upper, (0, 1), value=1),
        rows=torch.cat([pad(program.rows, (0, 1)), above_m, below_25_m], 1),
        floors=pad(program.floors, (0, added)),
        caps=pad(program.caps, (0, added), value=2),  # which no row can reach
    )
