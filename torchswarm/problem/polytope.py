"""The feasible set of the linear limits, in one form: a box and a few rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.batched import Batched
from torchswarm.problem.limits import combined_bounds, net_range
from torchswarm.problem.limits.base import SLACK, Limit, Row
from torchswarm.problem.reductions.clusters import BUDGET, Layout
from torchswarm.problem.reductions.segments import Segments

# The paper's swarm moves each coordinate in this range, and divides by their sum to get weights.
BOX_FLOOR = 0.01
BOX_CAP = 0.25
BOX_RATIO = BOX_FLOOR / BOX_CAP  # no weight is below this share of the largest


@dataclass(frozen=True)
class Polytope(Batched):
    """lower <= weights <= upper, and floors <= rows @ segments <= caps."""

    search_box: bool  # also keep the largest weight within 25 times the smallest
    fully_invested: bool  # the weights sum to exactly 1
    lower: Tensor  # [M, n]
    upper: Tensor  # [M, n]
    segments: Segments
    rows: Tensor  # [M, R, J], scaled to a largest entry of 1; the first is the budget
    floors: Tensor  # [M, R], finite
    caps: Tensor  # [M, R], finite
    max_gross: Tensor  # [M], which one of the rows keeps, or infinite
    hedges: tuple[tuple[int, str], ...]  # the place and the name of each row that is a hedge
    impossible: Tensor  # [M], limits that clash before any solving

    @property
    def only_budget(self) -> bool:
        """Whether the budget is the only row."""
        return self.rows.shape[1] == 1

    @property
    def only_bounds(self) -> bool:
        """Whether the weights are only bounded and sum to 1."""
        return self.fully_invested and self.only_budget and not self.segments.is_cut

    @property
    def reach(self) -> Tensor:
        """The largest size [M, n] of each weight."""
        return self.upper.maximum(-self.lower)

    def budget_near(self, points: Tensor) -> Tensor | float:
        """The allowed sum [M, 1, ...] of the weights that is nearest to that of [M, n, ...]."""
        if self.fully_invested:
            return BUDGET
        shape = (-1, *[1] * (points.ndim - 1))
        floor = self.floors[:, 0].view(shape)
        return points.sum(1, keepdim=True).clamp(floor, self.caps[:, 0].view(shape))

    def box(self) -> tuple[Tensor, Tensor]:
        """The search box's bounds [M, n] on positions, which are 0 for padding."""
        return BOX_FLOOR * self.upper, BOX_CAP * self.upper

    def row_violations(self, weights: Tensor) -> Tensor:
        """How far [M, R, S] weights [M, n, S] are beyond each row's nearer end."""
        levels = self.rows @ self.segments.cut(weights)
        return (self.floors[..., None] - levels).maximum(levels - self.caps[..., None])

    def violation(self, weights: Tensor) -> Tensor:
        """The largest violation [M, S] of a limit by weights [M, n, S]."""
        of_bounds = self.lower[..., None] - weights, weights - self.upper[..., None]
        return torch.cat([self.row_violations(weights), *of_bounds], 1).amax(1).relu_()


def build_polytope(limits: Sequence[Limit] | None, layout: Layout) -> Polytope:
    """Gather `limits`, but for their piecewise linear rows, which `Kinked` adds."""
    lower, upper, impossible = _bounds(limits, layout)
    net = net_range(limits)
    rows = [Row(torch.ones_like(layout.mean), *(net or (BUDGET, BUDGET)))]
    rows += [row for limit in limits or () for row in limit.rows(layout)]
    matrix, floors, caps = _normalised(rows, torch.stack([lower, upper], 2))
    return Polytope(
        search_box=limits is None,
        fully_invested=net is None,
        lower=lower,
        upper=upper,
        segments=Segments.between(layout.sizes, []),
        rows=matrix,
        floors=floors,
        caps=caps,
        max_gross=_max_gross(limits, layout),
        hedges=tuple((at, row.hedge) for at, row in enumerate(rows) if row.hedge),
        impossible=impossible | (floors > caps + SLACK).any(1),
    )


def _max_gross(limits: Sequence[Limit] | None, layout: Layout) -> Tensor:
    found = (limit.distance_cap(layout) for limit in limits or () if not limit.needs_holdings)
    caps = [distance.cap for distance in found if distance]
    return caps[0] if caps else torch.full_like(layout.mean[:, 0], torch.inf)


def _bounds(limits: Sequence[Limit] | None, layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """Each coordinate's bounds [M, n], and which problems [M] can't meet them."""
    absent = layout.members < 0
    if limits is None:
        usable = (layout.sizes > 0).to(layout.sizes)
        return torch.zeros_like(usable), usable, torch.zeros_like(absent[:, 0])
    by_asset = combined_bounds(limits)
    lower, upper = layout.bounds(by_asset.lower, by_asset.upper)
    impossible = (lower > upper).any(1) | (absent & by_asset.required).any(1)
    return lower, upper.maximum(lower), impossible


def _normalised(rows: list[Row], ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Stack and scale the rows, given each coordinate's two `ends` [M, n, 2].

    An infinite floor or cap becomes a finite one that no point between the ends can reach.
    """
    zeros = torch.zeros_like(ends[:, 0, 0])
    floors = torch.stack([zeros + row.floor for row in rows], 1)
    caps = torch.stack([zeros + row.cap for row in rows], 1)
    matrix = torch.stack([row.coefficients for row in rows], 1) * (ends != 0).any(2)[:, None]
    scale = matrix.abs().amax(2)
    scale = scale.where(scale > 0, 1)
    matrix = matrix / scale[..., None]
    out_of_reach = (matrix.abs() * ends.abs().amax(2)[:, None]).sum(2) + 1
    return matrix, (floors / scale).maximum(-out_of_reach), (caps / scale).minimum(out_of_reach)
