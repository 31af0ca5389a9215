"""The active set: the limits that an optimum rests on, as equalities.

It is read off the weights, so it serves every solver. A limit that is just touched counts as
binding, which gives the derivative from the side on which it binds.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import InputError, parameter
from torchswarm.problem.batched import Batched
from torchswarm.problem.cardinality import has_holding_limits, holding_limits
from torchswarm.problem.limits import combined_bounds, net_range
from torchswarm.problem.limits.base import Row
from torchswarm.problem.polytope import BOX_RATIO
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.clusters import BUDGET, Layout, usable_first
from torchswarm.problem.sizes import MAX_ASSETS

TOUCHING = 1e-9  # a weight or a row that is this near to its limit is on it


@dataclass(frozen=True)
class ActiveSet(Batched):
    """The weights can move along F `directions`, as far as that keeps R `rows` at their levels."""

    alone: Tensor  # [M, N], weights that can move by themselves
    together: Tensor  # [M, N], one more direction, or 0
    movable: Tensor  # [M, N], weights that some direction moves
    untraded: Tensor  # [M, N], weights that rest on their holdings, and so follow them
    trades: Tensor  # [M, N], the sign of each trade
    rows: Tensor  # [M, R, N], which are 0 where they do not bind
    of_mean: Tensor  # [M, R], True for a row that is the mean itself
    of_trades: Tensor  # [M, R], True for a row on the weights less the holdings

    @cached_property
    def directions(self) -> Tensor:
        """[M, N, F], with columns of 0 for padding."""
        return torch.cat([_columns(self.alone).to(self.together), self.together[..., None]], 2)

    def levels(self, weights: Tensor, mean: Tensor, holdings: Tensor) -> tuple[Tensor, Tensor]:
        """The rows [M, R, N] and their levels [M, R], as functions of these, each [M, N]."""
        rows = mean[:, None].where(self.of_mean[..., None], self.rows)
        centres = holdings[:, None] * self.of_trades[..., None]
        return rows, (rows * (weights[:, None] - centres)).sum(2)


class _Equality(NamedTuple):
    coefficients: Tensor  # [M, N]
    binds: Tensor  # [M]
    of_mean: bool = False
    of_trades: bool = False


def active_set(problems: Problems, weights: Tensor, answered: Tensor) -> ActiveSet:
    """At `weights` [M, N]. Nothing moves in a problem that is not `answered` [M]."""
    layout = _by_asset(problems)
    holdings = torch.zeros_like(weights) if problems.holdings is None else problems.holdings
    trades = _signs(weights - holdings)
    # A weight is fixed on a bound, untraded where a kink keeps it at its holding, or else movable.
    fixed = ~problems.mask | ~answered[:, None] | _on_bounds(problems, weights)
    untraded = torch.zeros_like(fixed) if problems.cost is None else problems.cost > 0

    budget = Row(torch.ones_like(weights), *(net_range(problems.limits) or (BUDGET, BUDGET)))
    linear = [budget, *(row for limit in problems.limits or () for row in limit.rows(layout))]
    equalities = [
        _Equality(row.coefficients, _binds(row, weights), of_mean=row.coefficients is layout.mean)
        for row in linear
    ]
    # Between its kinks a cap on distance is a row of signs. While it binds, a kink holds a weight.
    for limit in problems.limits or ():
        if distance := limit.distance_cap(layout):
            away = weights - holdings if distance.from_holdings else weights
            binds = away.abs().sum(1) > distance.cap - TOUCHING
            equalities.append(_Equality(_signs(away), binds, of_trades=distance.from_holdings))
            if distance.from_holdings:
                untraded = untraded | binds[:, None]
            else:
                fixed |= binds[:, None] & (_signs(away) == 0)
    untraded = untraded & (trades == 0) & ~fixed

    # In the search box the smallest and the largest weights move together, if they can move.
    tied = _tied(problems, weights) & ~fixed
    if problems.limits is None:
        anchors = tied & untraded  # one that rests on its holding pins them all, as one more row
        equalities.append(_Equality(anchors.to(weights), anchors.any(1), of_trades=True))
        untraded &= ~tied
    together = (weights * tied / weights.amax(1, keepdim=True)).nan_to_num(0, 0, 0)

    binds = torch.stack([each.binds & answered for each in equalities], 1)
    return ActiveSet(
        alone=~(fixed | untraded | tied),
        together=together,
        movable=~(fixed | untraded),
        untraded=untraded,
        trades=trades,
        rows=torch.stack([each.coefficients for each in equalities], 1) * binds[..., None],
        of_mean=binds & binds.new_tensor([each.of_mean for each in equalities]),
        of_trades=binds & binds.new_tensor([each.of_trades for each in equalities]),
    )


def _by_asset(problems: Problems) -> Layout:
    """With each asset as its own coordinate, in the caller's order."""
    return Layout(
        members=problems.coordinates(),
        sizes=problems.mask.to(problems.mean),
        in_order=False,
        mean=problems.mean,
        cov=problems.cov,
        tracking=None,
        risk_free=0.0,
        clusters=problems.clusters,
        holdings=problems.holdings,
        traded_width=None,
    )


def _signs(values: Tensor) -> Tensor:
    return values.sign() * (values.abs() > TOUCHING)


def _on_bounds(problems: Problems, weights: Tensor) -> Tensor:
    """[M, N]. Under holding limits the choice of assets is taken as given."""
    if problems.limits is None:
        return torch.zeros_like(problems.mask)
    bounds = combined_bounds(problems.limits)
    found = (weights < bounds.lower + TOUCHING) | (weights > bounds.upper - TOUCHING)
    if counted := holding_limits(problems):
        at_least = weights.abs() < counted.min_held + TOUCHING
        found |= has_holding_limits(problems)[:, None] & at_least
    return found


def _binds(row: Row, weights: Tensor) -> Tensor:
    level = (row.coefficients * weights).sum(1)
    near = TOUCHING * row.coefficients.abs().amax(1)
    return (level < row.floor + near) | (level > row.cap - near)


def _tied(problems: Problems, weights: Tensor) -> Tensor:
    """[M, N]: the smallest and the largest weights, where the search box limits their ratio."""
    if problems.limits is not None:
        return torch.zeros_like(problems.mask)
    largest = weights.amax(1, keepdim=True)
    smallest = weights < BOX_RATIO * largest + TOUCHING
    is_tight = (smallest & problems.mask).any(1, keepdim=True)
    return is_tight & (smallest | (weights > largest - TOUCHING))


def _columns(chosen: Tensor) -> Tensor:
    """[M, N, F]: a unit column for each of the `chosen` [M, N], and then columns of 0."""
    if chosen.shape[1] > MAX_ASSETS:
        raise InputError(
            f"past {MAX_ASSETS:,} assets, gradients need a specific variance above 0 for each, and "
            "no " + parameter("max_volatility") + "; screen them first"
        )
    order = usable_first(chosen)[:, : int(chosen.sum(1).max())]
    assets = torch.arange(chosen.shape[1], device=chosen.device)
    return (assets[:, None] == order[:, None]) & chosen[..., None]
