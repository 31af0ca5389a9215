"""Turnover, costs, gross exposure and discrete rules, laid over a batch as its segments and pieces.

This is all that depends on the holdings. Where each date starts from the last one's weights, the
rest of a batch is built once, and only this step is taken again.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Self

import torch
from torch import Tensor, inf

from torchswarm.measures import impact_paid
from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Batched
from torchswarm.problem.cardinality import build_cardinality, holding_limits
from torchswarm.problem.limits.base import SLACK, Limit, Rules
from torchswarm.problem.limits.holdings import HoldingLimits
from torchswarm.problem.limits.returns import ReturnFloor
from torchswarm.problem.pieces import Pieces
from torchswarm.problem.polytope import Polytope
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.reductions.segments import Segments


@dataclass(frozen=True)
class Kinked(Batched):
    limits: tuple[Limit, ...]  # those that have kinks
    trading: Tensor | None  # [M, N], the cost of a unit that is traded
    borrowing: Tensor | None  # [M, N], and of one that is short
    fee: Tensor | None  # [M, N], and of an asset that is traded
    impact: Tensor | None  # [M, N], as in `Problems`
    out_of_reach: Tensor  # [M], more than all segments can add up to
    traded_width: int | None
    holding_limits: HoldingLimits | None
    bounds_give_way: bool

    @classmethod
    def of(cls, problems: Problems, layout: Layout, region: Polytope) -> Self | None:
        kinds = problems.limits or ()
        limits = tuple(
            each
            for each in kinds
            if each.needs_holdings
            or each.kinks_per_coordinate
            or each.is_discrete
            or (problems.box is not None and isinstance(each, ReturnFloor))
        )
        costs = problems.cost, problems.borrowing, problems.fee, problems.impact
        has_kinked_box = problems.box is not None and problems.box.has_shorts
        if not limits and not has_kinked_box and all(each is None for each in costs):
            return None
        out_of_reach = (region.lower.abs() + region.upper.abs()).sum(1) + 1
        others = layout.traded_width, holding_limits(problems), problems.bounds_give_way
        return cls(limits, *costs, out_of_reach, *others)

    def applied(self, batch: Batch, holdings: Tensor | None) -> Batch:
        """`batch`, which has none of this yet, starting from `holdings` [M, N]."""
        layout = self.layout(batch, holdings)
        if holdings is not None and (room := self.largest_trades(holdings)) is not None:
            batch = self.within(batch, layout, room)
        kinks = [found for limit in self.limits if (found := limit.kinks(layout))]
        kinks += [] if self.trading is None and self.fee is None else [layout.holding_kinks]
        if self.borrowing is not None or (batch.box is not None and batch.box.has_shorts):
            kinks.append(layout.zero_kinks)
        segments = Segments.between(batch.sizes, list(dict.fromkeys(kinks)))

        region = batch.region
        rows = region.rows.gather(2, segments.owner[:, None].expand(-1, region.rows.shape[1], -1))
        floors, caps = region.floors, region.caps
        if own := [row for limit in self.limits for row in limit.segment_rows(layout, segments)]:
            reach = self.out_of_reach
            rows = torch.cat([rows, *(row.coefficients[:, None] for row in own)], 1)
            floors = torch.cat([floors, *((-reach).clamp(min=r.floor)[:, None] for r in own)], 1)
            caps = torch.cat([caps, *(reach.clamp(max=row.cap)[:, None] for row in own)], 1)
        region = region.replaced(segments=segments, rows=rows, floors=floors, caps=caps)
        costs = layout.costs(segments, self.trading, self.borrowing)
        pieces = None
        if self.fee is not None or any(limit.is_discrete for limit in self.limits):
            pieces = Pieces.of(region, batch.sizes, batch.cardinality, self._rules(layout))
        if self.fee is not None:
            costs = layout.with_fees(costs, segments, self.fee)
        if self.impact is not None:
            assert holdings is not None
            impact = self.impact.nan_to_num(0, 0)
            trades = layout.trades(impact, region.reach)
            costs = layout.with_trades(costs, segments, trades, impact_paid(impact, holdings.abs()))
        return batch.replaced(region=region, costs=costs, pieces=pieces, holdings=holdings)

    def layout(self, batch: Batch, holdings: Tensor | None) -> Layout:
        return Layout(
            *(batch.members, batch.sizes, batch.in_order, batch.mean, batch.cov, batch.tracking),
            risk_free=batch.risk_free,
            clusters=None,
            holdings=holdings,
            traded_width=self.traded_width,
            box=batch.box,
        )

    def largest_trades(self, holdings: Tensor) -> Tensor | None:
        return largest_trades(self.limits, self.impact, holdings)

    def within(self, batch: Batch, layout: Layout, room: Tensor) -> Batch:
        """With bounds that keep each asset within `room` [M, N] of its holding."""
        assert layout.holdings is not None
        region = batch.region
        least, most = layout.bounds(layout.holdings - room, layout.holdings + room)
        lower, upper = region.lower.clamp(least, most), region.upper.clamp(least, most)
        impossible = region.impossible
        if not self.bounds_give_way:
            miss = region.lower.maximum(least) - region.upper.minimum(most)
            unsold = layout.outside((layout.holdings.abs() - room).relu())
            impossible = impossible | (miss.amax(1).maximum(unsold) > SLACK)
        region = region.replaced(lower=lower, upper=upper, impossible=impossible)
        if batch.cardinality is None or self.holding_limits is None:
            return batch.replaced(region=region)
        cardinality = build_cardinality(self.holding_limits, region, layout)
        return batch.replaced(region=region, cardinality=cardinality)

    def _rules(self, layout: Layout) -> Rules:
        rules = Rules(holdings=None if self.fee is None else layout.holding_kinks.weight)
        for limit in self.limits:
            rules = limit.with_rule(rules, layout)
        return rules


def largest_trades(
    limits: Iterable[Limit], impact: Tensor | None, holdings: Tensor
) -> Tensor | None:
    """[M, N], if there is any limit on them. An asset of infinite impact can't be traded."""
    caps = [cap for limit in limits if (cap := limit.largest_trades(holdings)) is not None]
    if impact is not None:
        caps.append(torch.full_like(impact, inf).masked_fill_(impact == inf, 0))
    return reduce(torch.minimum, caps) if caps else None
