"""Discrete rules, relaxed to the convex problem that hugs them most closely.

A fee and a weight's share of the concentration both jump. Within a coordinate's bounds each is
replaced by its convex envelope, which is linear on the segments. Narrower bounds give a tighter
envelope, and within one piece it is exact.
"""

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.pieces import Pieces
from torchswarm.problem.polytope import Polytope
from torchswarm.problem.terms.costs import TradingCosts

# A gentler slope is still below the jump, and keeps the solvers' rows well scaled.
_SHORTEST_TRADE = 1e-4
_STEEPEST = 50


def relaxed(batch: Batch, pieces: Pieces | None = None) -> Batch:
    """Without discrete rules and fees. Given a node's `pieces`, without holding limits too."""
    cardinality = batch.cardinality if pieces is None else None
    if (pieces := pieces or batch.pieces) is None:
        return batch
    region = batch.region.replaced(impossible=batch.region.impossible | pieces.impossible)
    if cardinality is None and not (region.search_box and pieces is batch.pieces):
        region = region.replaced(lower=pieces.lower, upper=pieces.upper)
    if pieces.threshold is not None:
        region = _with_concentration(region, pieces)
    costs = batch.costs and _with_fees(batch.costs, pieces)
    return batch.replaced(region=region, costs=costs, pieces=None, cardinality=cardinality)


def _with_concentration(region: Polytope, pieces: Pieces) -> Polytope:
    """An undecided weight counts for nothing up to the threshold, and in full at its cap."""
    assert pieces.threshold is not None and pieces.cap is not None
    segments = region.segments
    steep = (pieces.upper / (pieces.upper - pieces.threshold)).clamp(0, _STEEPEST)
    beyond = segments.left >= segments.spread(pieces.threshold)
    if_undecided = segments.spread(steep.where(pieces.may(pieces.is_large), 0)) * beyond
    row = if_undecided.where(segments.spread(pieces.may(~pieces.is_large)), 1)

    def after_budget(rows: Tensor, added: Tensor) -> Tensor:
        return torch.cat([rows[:, :1], added[:, None], rows[:, 1:]], 1)

    return region.replaced(
        rows=after_budget(region.rows, row),
        floors=after_budget(region.floors, torch.full_like(pieces.cap, -1)),
        caps=after_budget(region.caps, pieces.cap),
        hedges=(),
    )


def _with_fees(costs: TradingCosts, pieces: Pieces) -> TradingCosts:
    """A trade that may be left out pays in proportion to the largest that it could be."""
    if (fees := costs.fees) is None:
        return costs
    segments = costs.segments
    may_keep = pieces.may(~pieces.is_traded)
    undecided = fees.amount * may_keep
    to_buy = undecided / (pieces.upper - fees.holdings).clamp(min=_SHORTEST_TRADE)
    to_sell = undecided / (fees.holdings - pieces.lower).clamp(min=_SHORTEST_TRADE)
    is_buying = segments.left >= segments.spread(fees.holdings)
    slope = segments.spread(to_buy).where(is_buying, -segments.spread(to_sell))
    at_zero = (fees.amount - undecided).sum(1) - (slope * segments.cut(fees.holdings)).sum(1)
    at_zero = at_zero if costs.at_zero is None else at_zero + costs.at_zero
    return costs.replaced(slope=costs.slope + slope, at_zero=at_zero, fees=None)
