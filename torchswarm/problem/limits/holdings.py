"""Holding limits: how many assets are held, and how small a position may be.

These are not convex, so they give no row. `problem/cardinality.py` lays them over a batch.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

from torch import Tensor

from torchswarm.checks import count
from torchswarm.errors import keyword, parameter
from torchswarm.measures import NO_TRADE
from torchswarm.problem.limits.base import SLACK, Limit, Universe, UsableAssets
from torchswarm.problem.limits.bounds import (
    MAX_WEIGHT,
    MIN_WEIGHT,
    checked_bound,
    labels_in,
    per_asset,
)
from torchswarm.problem.limits.fields import Fields, net_ends
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import BUDGET
from torchswarm.problem.sizes import MAX_ASSETS

# A holding of zero is no holding, so `min_assets` needs some floor to mean anything.
SMALLEST_HOLDING = 1e-4


@dataclass(frozen=True)
class HoldingLimits(Limit):
    min_assets: Tensor  # [M]
    max_assets: Tensor  # [M]
    min_held: Tensor  # [M, N]

    checks: ClassVar = {
        "max_assets": count,
        "min_assets": count,
        "min_held": partial(checked_bound, low=0, high=1),
    }
    is_convex: ClassVar = False
    survives_averaging: ClassVar = False
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        needs_a_floor = _could_hold_too_few(constraints)
        if not (needs_a_floor or constraints.max_assets or constraints.min_held != 0):
            return None
        floors = per_asset("min_held", constraints.min_held, universe)
        if needs_a_floor:
            floors = floors.where(floors > 0, SMALLEST_HOLDING)
        fewest = int(constraints.net == BUDGET)  # under another net, all may be in cash
        return cls(
            min_assets=universe.for_each_problem(constraints.min_assets or fewest),
            max_assets=universe.for_each_problem(constraints.max_assets or MAX_ASSETS),
            min_held=floors,
        )

    @classmethod
    def labels(cls, constraints: Fields) -> Iterator[Hashable]:
        return labels_in(constraints.min_held)

    def can_bind(self, assets: Tensor) -> Tensor:
        """Which problems [M] these limits can restrict, given their counts of usable assets."""
        return (assets > self.max_assets) | (self.min_held > 0).any(1)

    def clashes(self, usable: UsableAssets) -> Iterator[str]:
        positions, labels, lower, upper, least_net, most_net = usable
        min_assets = int(self.min_assets[0])
        max_assets = int(self.max_assets[0])
        floor = self.min_held[0, positions]
        values = floor.unique().tolist()
        min_held = keyword("min_held", values[0]) if len(values) == 1 else parameter("min_held")

        forced = (lower > 0) | (upper < 0)
        holdable = ((upper >= floor) & (upper > 0)) | ((lower <= -floor) & (lower < 0))
        for at in (forced & ~holdable).nonzero()[:, 0].tolist():
            yield f"{labels[at]!r} must be held, but its bounds do not reach " + min_held
        most = min(max_assets, int(holdable.sum()))
        if min_assets > max(most, 1):
            yield keyword("min_assets", min_assets) + f", but only {most} assets can be held"
        if forced.sum() > most:
            kept = f" keeps {int(forced.sum())} assets held, over "
            yield MIN_WEIGHT + kept + keyword("max_assets", most)

        # The most that one holding can reach, then two, and so on.
        reach = upper[holdable].clamp(min=0).sort(descending=True).values[:most].cumsum(0)
        may_be_cash = least_net <= 0 <= most_net and not min_assets
        if reach[-1:].sum() < least_net - SLACK or not (most or may_be_cash):
            cause = keyword("max_assets", most) if most == max_assets else min_held
            reached = f" reach only {reach[-1:].sum():g} of {least_net:g}"
            yield cause + " and " + MAX_WEIGHT + reached
        to_invest_fully = int((reach < least_net - SLACK).sum()) + (not may_be_cash)
        fewest = max(to_invest_fully, min_assets, int(forced.sum()))
        least_invested = floor[holdable].sort().values[:fewest].sum()
        if (lower >= 0).all() and least_invested > most_net + SLACK:
            causes = {to_invest_fully: MAX_WEIGHT, min_assets: parameter("min_assets")}
            needs = causes.get(fewest, MIN_WEIGHT) + f" needs {fewest} holdings"
            yield needs + ", and at " + min_held + f" they sum to over {most_net:g}"

    def gauges(self, book: Book) -> Iterator[Gauge]:
        is_held = book.target.abs() > NO_TRADE
        held = is_held.sum().to(book.weights)
        if book.constraints.max_assets:
            yield Gauge(self, "max_assets", held, cap="max_assets", is_count=True)
        if book.constraints.min_assets:
            yield Gauge(self, "min_assets", held, floor="min_assets", is_count=True)
        sizes, at = book.weights * book.target.sign(), is_held & (self.min_held[0] > 0)
        is_implied = book.constraints.min_held == 0
        yield Gauge(self, "min_held", sizes, floor="min_held", at=at, is_implied=is_implied)


def _could_hold_too_few(constraints: Fields) -> bool:
    """Whether `min_assets` asks for more than a net exposure other than zero ensures."""
    floor, cap = net_ends(constraints)
    return (constraints.min_assets or 0) > (floor > 0 or cap < 0)
