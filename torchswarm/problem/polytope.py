"""The convex part of the limits, in one form: a box and a few linear rows.

Turnover, costs and gross exposure are piecewise linear in a weight. Cutting each coordinate
into segments at its kinks makes them linear, so no solver needs to know about them. Their
slopes only rise from one segment to the next, so filling segments out of order never helps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, inf

from torchswarm.problem.constraints import Constraints
from torchswarm.problem.problems import NOISE, Problems

Row = tuple[Tensor, Tensor | float, Tensor | float]  # coefficients [M, J], floor, cap


@dataclass(frozen=True)
class Polytope:
    """Weights of n coordinates, each the sum of its segments, of which there are J in all."""

    search_box: bool  # also keep the largest weight within 25 times the smallest
    lower: Tensor  # [M, n]
    upper: Tensor  # [M, n]
    owner: Tensor  # [M, J], each segment's coordinate
    left: Tensor  # [M, J], the stretch of its coordinate that a segment covers
    right: Tensor  # [M, J]
    rows: Tensor  # [M, R, J], scaled to a largest entry of 1; the first is the budget
    floors: Tensor  # [M, R], finite
    caps: Tensor  # [M, R], finite
    cost: Tensor | None  # [M, J], the trading cost is linear in the segments
    impossible: Tensor  # [M], limits that clash before any solving

    @property
    def is_cut(self) -> bool:
        return self.owner.shape[1] != self.lower.shape[1]

    @property
    def only_bounds(self) -> bool:
        return self.rows.shape[1] == 1 and not self.is_cut

    def cut(self, weights: Tensor) -> Tensor:
        """Segments [M, J, ...] of weights [M, n, ...]."""
        return _cut(weights, self.owner, self.left, self.right) if self.is_cut else weights

    def join(self, segments: Tensor) -> Tensor:
        """Weights [M, n, ...] of segments [M, J, ...]."""
        if not self.is_cut:
            return segments
        # A product, because scatter_add on CUDA sums in no fixed order.
        own = torch.arange(self.lower.shape[1], device=segments.device)[:, None]
        belongs = (self.owner[:, None] == own).to(segments.dtype)
        flat = belongs @ segments.reshape(*segments.shape[:2], -1)
        return flat.reshape(*flat.shape[:2], *segments.shape[2:])

    def violation(self, weights: Tensor) -> Tensor:
        """The largest breach [M, S] of a bound or a row by weights [M, n, S]."""
        levels = self.rows @ self.cut(weights)
        rows = (self.floors[..., None] - levels).maximum(levels - self.caps[..., None])
        box = (self.lower[..., None] - weights).maximum(weights - self.upper[..., None])
        return rows.amax(1).maximum(box.amax(1)).clamp(min=0)


def build_polytope(
    problems: Problems, members: Tensor, sizes: Tensor, mean: Tensor, traded_width: int
) -> Polytope:
    """The limits of `problems` on coordinates that hold `sizes` [M, n] assets each."""
    limits = problems.limits
    given = limits.constraints if limits else Constraints()
    lower, upper, impossible = _bounds(problems, members, sizes)
    kinks = _holding_kinks(problems, members, sizes, traded_width)
    gross = given.max_gross is not None and _allows_shorts(given)
    owner, left, right = _segments(sizes, kinks, gross)

    rows: list[Row] = [(torch.ones_like(mean), 1.0, 1.0)]
    rows += _membership_rows(problems, members, sizes) + _return_rows(problems, mean)
    rows = [(row.gather(1, owner), floor, cap) for row, floor, cap in rows]
    if gross and given.max_gross is not None:
        rows.append((torch.where(left >= 0, 1.0, -1.0).to(mean), -inf, given.max_gross))
    cost = None
    if kinks is not None and problems.holdings is not None:
        beyond = torch.where(left[..., None] >= kinks[1][:, None], 1, -1)
        steps = beyond * (owner[..., None] == kinks[0][:, None]) * kinks[1].isfinite()[:, None]
        slope = steps.sum(2) / sizes.gather(1, owner).clamp(min=1)
        selling_all = problems.holdings.abs().cumsum(1)[:, -1]  # a running sum ignores padding
        if given.max_turnover is not None:
            room = torch.where(selling_all > 0, given.max_turnover - selling_all, inf)
            rows.append((slope, -inf, room))
        if problems.cost is not None:  # weights sum to 1, which absorbs the constant
            cost = problems.cost[:, None] * (slope + selling_all[:, None])

    ends = _cut(torch.stack([lower, upper], 2), owner, left, right)
    matrix, floors, caps = _stacked(rows, ends)
    impossible = impossible | (floors > caps + 1e-12).any(1)
    return Polytope(
        limits is None, lower, upper, owner, left, right, matrix, floors, caps, cost, impossible
    )


def _cut(weights: Tensor, owner: Tensor, left: Tensor, right: Tensor) -> Tensor:
    shape = (*owner.shape, *[1] * (weights.ndim - 2))
    left, right = left.view(shape), right.view(shape)
    whole = weights.gather(1, owner.view(shape).expand(-1, -1, *weights.shape[2:]))
    return whole.clamp(left, right) - torch.zeros_like(left).clamp(left, right)


def _allows_shorts(given: Constraints) -> bool:
    bound = given.min_weight
    listed = bound.values() if isinstance(bound, dict) else bound
    return bool((torch.tensor(listed if isinstance(listed, float) else list(listed)) < 0).any())


def _bounds(problems: Problems, members: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    limits, present = problems.limits, members >= 0
    if limits is None:
        return torch.zeros_like(sizes), (sizes > 0).to(sizes), torch.zeros_like(present[:, 0])

    def tightest(bound: Tensor, loosest: float, reduce: str) -> Tensor:
        each = torch.full_like(sizes, loosest).scatter_reduce(
            1, members.clamp(min=0), bound.where(present, loosest), reduce
        )
        return torch.where(sizes > 0, each * sizes, 0)

    lower, upper = tightest(limits.lower, -inf, "amax"), tightest(limits.upper, inf, "amin")
    impossible = (lower > upper).any(1)
    if isinstance(limits.constraints.min_weight, dict):  # a named asset must be held, but is out
        impossible |= (~present & ((limits.lower > 0) | (limits.upper < 0))).any(1)
    return lower, upper.maximum(lower), impossible


def _holding_kinks(
    problems: Problems, members: Tensor, sizes: Tensor, width: int
) -> tuple[Tensor, Tensor] | None:
    """Per usable asset [M, width]: its coordinate, and the weight there that leaves it alone."""
    limited = problems.limits and problems.limits.constraints.max_turnover is not None
    if problems.holdings is None or not (limited or problems.cost is not None):
        return None
    spare = (0, max(0, width - members.shape[1]))
    members = torch.nn.functional.pad(members, spare, value=-1)
    holdings = torch.nn.functional.pad(problems.holdings, spare)
    order = (members < 0).to(torch.int8).argsort(dim=1, stable=True)[:, :width]
    members, holdings = members.gather(1, order), holdings.gather(1, order)
    owner = members.clamp(min=0)
    return owner, torch.where(members >= 0, holdings * sizes.gather(1, owner), inf)


def _segments(
    sizes: Tensor, kinks: tuple[Tensor, Tensor] | None, at_zero: bool
) -> tuple[Tensor, Tensor, Tensor]:
    own = torch.arange(sizes.shape[1], device=sizes.device).expand_as(sizes)
    starts = [(own, torch.full_like(sizes, -inf))]
    if at_zero:
        starts.append((own, torch.zeros_like(sizes)))
    if kinks is not None:
        starts.append((kinks[0], kinks[1].clamp(max=1e6)))  # padding: beyond any weight
    owner, left = (torch.cat(parts, 1) for parts in zip(*starts, strict=True))
    if len(starts) > 1:
        left, order = left.sort(dim=1, stable=True)
        owner, order = owner.gather(1, order).sort(dim=1, stable=True)
        left = left.gather(1, order)
    following = left.roll(-1, 1)
    return owner.contiguous(), left, following.where(following > -inf, inf)


def _membership_rows(problems: Problems, members: Tensor, sizes: Tensor) -> list[Row]:
    if problems.limits is None:
        return []
    given, clusters = problems.limits.constraints, problems.clusters

    def share(inside: Tensor) -> Tensor:
        counted = (inside * (members >= 0)).to(sizes)
        return torch.zeros_like(sizes).scatter_add(1, members.clamp(min=0), counted) / sizes.clamp(
            min=1
        )

    rows: list[Row] = []
    for at, group in enumerate((given.groups or {}).values()):
        floor = -inf if group.min_weight is None else group.min_weight
        cap = inf if group.max_weight is None else group.max_weight
        rows.append((share(problems.limits.groups[:, at]), floor, cap))
    if clusters is None:
        return rows
    if given.max_noise_weight is not None:
        rows.append((share(clusters == NOISE), -inf, given.max_noise_weight))
    caps = given.max_cluster_weight
    if isinstance(caps, float):
        caps = dict.fromkeys(range(int(clusters.max()) + 1), caps)
    return rows + [(share(clusters == cluster), -inf, cap) for cluster, cap in (caps or {}).items()]


def _return_rows(problems: Problems, mean: Tensor) -> list[Row]:
    limits, rows = problems.limits, list[Row]()
    if limits is None:
        return rows
    rate = 0.0 if problems.risk_free is None else problems.risk_free
    if limits.constraints.min_return is not None:
        rows.append((mean, limits.constraints.min_return - rate, inf))
    if not limits.target.isnan().all():
        target = limits.target - rate
        rows.append((mean, target.nan_to_num(-inf), target.nan_to_num(inf)))
    return rows


def _stacked(rows: list[Row], ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Scale the rows, and replace infinite limits by ones that the box `ends` cannot reach."""
    matrix = torch.stack([row[0] for row in rows], 1) * (ends != 0).any(2)[:, None]
    floors, caps = (
        torch.stack([torch.zeros_like(ends[:, 0, 0]) + row[side] for row in rows], 1)
        for side in (1, 2)
    )
    scale = matrix.abs().amax(2)
    scale = scale.where(scale > 0, 1)
    matrix = matrix / scale[..., None]
    beyond = (matrix.abs() * ends.abs().amax(2)[:, None]).sum(2) + 1
    return matrix, (floors / scale).maximum(-beyond), (caps / scale).minimum(beyond)
