"""The feasible set of the convex limits, in one form: a box, a few rows and any quadratics."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.batched import Batched
from torchswarm.problem.layout import BUDGET, Layout, Segments
from torchswarm.problem.limits import combined_bounds, net_range
from torchswarm.problem.limits.base import SLACK, Limit, Row
from torchswarm.problem.quadratics import Quadratics

# The paper's swarm moves each coordinate in this range, and divides by their sum to get weights.
BOX_FLOOR = 0.01
BOX_CAP = 0.25
BOX_RATIO = BOX_FLOOR / BOX_CAP  # no weight is below this share of the largest


@dataclass(frozen=True)
class Polytope(Batched):
    """lower <= weights <= upper, floors <= rows @ segments <= caps, and any `quadratics`."""

    search_box: bool  # also keep the largest weight within 25 times the smallest
    fully_invested: bool  # the weights sum to exactly 1
    lower: Tensor  # [M, n]
    upper: Tensor  # [M, n]
    segments: Segments
    rows: Tensor  # [M, R, J], scaled to a largest entry of 1; the first is the budget
    floors: Tensor  # [M, R], finite
    caps: Tensor  # [M, R], finite
    quadratics: Quadratics | None
    cost: Tensor | None  # [M, J], costs are linear in the segments
    fixed_cost: Tensor | None  # [M], and this is their amount at zero
    impossible: Tensor  # [M], limits that clash before any solving

    @property
    def only_budget(self) -> bool:
        """Whether the budget is the only row."""
        return self.rows.shape[1] == 1

    @property
    def only_bounds(self) -> bool:
        """Whether the weights are only bounded and sum to 1."""
        is_plain = self.fully_invested and self.quadratics is None
        return is_plain and self.only_budget and not self.segments.is_cut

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

    def violation(self, weights: Tensor) -> Tensor:
        """The largest violation [M, S] of a limit by weights [M, n, S]."""
        levels = self.rows @ self.segments.cut(weights)
        of_rows = (self.floors[..., None] - levels).maximum(levels - self.caps[..., None])
        of_bounds = (self.lower[..., None] - weights).maximum(weights - self.upper[..., None])
        violation = of_rows.amax(1).maximum(of_bounds.amax(1)).clamp(min=0)
        if self.quadratics is None:
            return violation
        return violation.maximum(self.quadratics.violation(weights))


def build_polytope(
    limits: Sequence[Limit] | None, layout: Layout, trading: Tensor | None, borrowing: Tensor | None
) -> Polytope:
    """Gather `limits`, and the costs [M, N] of a unit that is traded and of one that is short."""
    lower, upper, impossible = _bounds(limits, layout)
    kinks = [found for limit in limits or () if (found := limit.kinks(layout))]
    if trading is not None:
        kinks.append(layout.holding_kinks)
    if borrowing is not None:
        kinks.append(layout.zero_kinks)
    segments = Segments.between(layout.sizes, list(dict.fromkeys(kinks)))

    net = net_range(limits)
    linear = [Row(torch.ones_like(layout.mean), *(net or (BUDGET, BUDGET)))]
    linear += [row for limit in limits or () for row in limit.rows(layout)]
    rows = [row._replace(coefficients=row.coefficients.gather(1, segments.owner)) for row in linear]
    rows += [row for limit in limits or () for row in limit.segment_rows(layout, segments)]
    matrix, floors, caps = _normalised(rows, segments.cut(torch.stack([lower, upper], 2)))

    volatilities = [capped for limit in limits or () if (capped := limit.volatility(layout))]
    cost, fixed_cost = _costs(layout, segments, trading, borrowing)
    return Polytope(
        search_box=limits is None,
        fully_invested=net is None,
        lower=lower,
        upper=upper,
        segments=segments,
        rows=matrix,
        floors=floors,
        caps=caps,
        quadratics=Quadratics.of(volatilities) if volatilities else None,
        cost=cost,
        fixed_cost=fixed_cost,
        impossible=impossible | (floors > caps + SLACK).any(1),
    )


def _costs(
    layout: Layout, segments: Segments, trading: Tensor | None, borrowing: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    slope = selling_all = None
    if trading is not None:
        slope, selling_all = layout.turnover(segments, trading)
    if borrowing is not None:
        fee = layout.average(borrowing).gather(1, segments.owner) * (segments.left < 0)
        slope = -fee if slope is None else slope - fee
    return slope, selling_all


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
    """Stack and scale the rows, given each segment's two `ends` [M, J, 2].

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
