"""A plan of H steps, as H problems in a row that their trades tie together."""

import torch
from torch import Tensor, inf

from torchswarm.measures import impact_paid
from torchswarm.problem.batch import Batch
from torchswarm.problem.limits.trades import LargestTrade
from torchswarm.problem.limits.turnover import TurnoverCap
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.turnover import Kinked

_LEAST_ROOM = 1e-11  # an interior point needs some, and the verifier takes this for rounding


def as_steps(problems: Problems) -> Problems:
    """M x H problems. Each step has its own mean, and its plan's holdings."""
    assert problems.later_means is not None
    plans = torch.arange(len(problems), device=problems.mean.device)
    means = torch.cat([problems.mean[:, None], problems.later_means], 1).flatten(0, 1)
    each = problems.shareable().take(plans.repeat_interleave(problems.steps))
    return each.replaced(mean=means, later_means=None)


def tied(batch: Batch, kinked: Kinked, steps: int) -> Batch:
    """`batch`, which has none of `kinked` yet, with each run of `steps` problems as one plan.

    A later step's holdings are variables, so its trades can't be segments. All that depends on
    them goes into `Trades`.
    """
    assert batch.holdings is not None
    start = batch.holdings
    step = torch.arange(len(start), device=start.device)[:, None] % steps
    holdings = start.where(step == 0, 0)
    layout = kinked.layout(batch, holdings)
    if (first_room := kinked.largest_trades(start)) is not None:
        # These bounds follow from the limits on trades. They hold an asset that can't be traded.
        batch = kinked.within(batch, kinked.layout(batch, start), first_room * (1 + step))
    others = tuple(x for x in kinked.limits if not isinstance(x, TurnoverCap | LargestTrade))
    batch = kinked.replaced(limits=others, trading=None, impact=None).applied(batch, holdings)

    free = torch.zeros_like(holdings)
    price = free if kinked.trading is None else kinked.trading
    impact = free if kinked.impact is None else kinked.impact.nan_to_num(0, 0)
    trades = layout.trades(impact, batch.region.reach)
    room = trades.room
    if first_room is not None:
        later_room = kinked.largest_trades(torch.ones_like(start))
        assert later_room is not None
        needs_cap = (step > 0) & (first_room > 0)  # the bounds see to the rest
        caps = layout.by_trade(later_room.clamp(min=_LEAST_ROOM).where(needs_cap, 0))
        room = room.minimum(caps.where(caps > 0, inf))
    trades = trades.replaced(price=layout.by_trade(price), room=room, steps=steps)
    for limit in kinked.limits:
        if isinstance(limit, TurnoverCap):
            is_first_purchase = (step[:, 0] == 0) & ~start.any(1)
            left = (limit.cap - layout.outside(holdings.abs())).masked_fill(is_first_purchase, inf)
            trades = trades.replaced(turnover=left.minimum(room.sum(1)))
    of_selling = price * holdings.abs() + impact_paid(impact, holdings.abs())
    costs = layout.with_trades(batch.costs, batch.region.segments, trades, of_selling)
    return batch.replaced(costs=costs)


def in_turn(batch: Batch, kinked: Kinked, weights: Tensor, steps: int) -> Batch:
    """`batch` as ordinary problems, each from the `weights` [M x H, n] of the step before it."""
    assert batch.holdings is not None
    by_asset = batch.asset_weights(weights[:, None])[:, 0]
    is_first = torch.arange(len(weights), device=weights.device)[:, None] % steps == 0
    return kinked.applied(batch, batch.holdings.where(is_first, by_asset.roll(1, 0)))
