"""Rules on the size of an order: the smallest and the largest trade, and whole lots."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

from torch import Tensor, inf

from torchswarm.measures import NO_TRADE
from torchswarm.problem.limits.base import Limit, Rules, Universe
from torchswarm.problem.limits.bounds import checked_bound, labels_in, per_asset
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge, fixed_gauge
from torchswarm.problem.reductions.clusters import Layout


@dataclass(frozen=True)
class SmallestTrade(Limit):
    """A trade is zero, or at least `size`."""

    size: Tensor  # [M, N]

    checks: ClassVar = {"min_trade": partial(checked_bound, low=0, high=1)}
    needs_holdings: ClassVar = True
    needs_own_weights: ClassVar = True
    is_convex: ClassVar = False
    is_discrete: ClassVar = True
    is_fixed: ClassVar = True
    survives_averaging: ClassVar = False

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        size = constraints.min_trade
        return None if size is None else cls(per_asset("min_trade", size, universe))

    @classmethod
    def labels(cls, constraints: Fields) -> Iterator[Hashable]:
        return labels_in(constraints.min_trade or 0.0)

    def with_rule(self, rules: Rules, layout: Layout) -> Rules:
        held = layout.holding_kinks.weight
        return rules._replace(holdings=held, min_trade=layout.total(self.size))

    def gauges(self, book: Book) -> Iterator[Gauge]:
        meant = book.target - book.holdings
        sizes = (book.weights - book.holdings) * meant.sign()
        at = book.usable & (meant.abs() > NO_TRADE) & (self.size[0] > 0)
        yield Gauge(self, "min_trade", sizes, floor="size", at=at)


@dataclass(frozen=True)
class LargestTrade(Limit):
    """No trade is larger than `size`, but for the first purchase."""

    size: Tensor  # [M, N]

    checks: ClassVar = {"max_trade": partial(checked_bound, low=0, high=inf)}
    needs_holdings: ClassVar = True
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        size = constraints.max_trade
        return None if size is None else cls(per_asset("max_trade", size, universe))

    @classmethod
    def labels(cls, constraints: Fields) -> Iterator[Hashable]:
        return labels_in(constraints.max_trade or 0.0)

    def largest_trades(self, holdings: Tensor) -> Tensor:
        return self.size.where(holdings.any(1, keepdim=True), inf)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        limit = self if book.holdings.any() else self.replaced(size=self.size + inf)
        at = book.among(self.labels(book.constraints))
        yield Gauge(limit, "max_trade", (book.weights - book.holdings).abs(), cap="size", at=at)


@dataclass(frozen=True)
class WholeLots(Limit):
    """A weight is a whole multiple of its `lot`, unless that is 0."""

    lot: Tensor  # [M, N]

    checks: ClassVar = {"lots": partial(checked_bound, low=0, high=1)}
    needs_own_weights: ClassVar = True
    is_convex: ClassVar = False
    is_discrete: ClassVar = True
    is_fixed: ClassVar = True
    survives_averaging: ClassVar = False

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        lots = constraints.lots
        return None if lots is None else cls(per_asset("lots", lots, universe))

    @classmethod
    def labels(cls, constraints: Fields) -> Iterator[Hashable]:
        return labels_in(constraints.lots or 0.0)

    def with_rule(self, rules: Rules, layout: Layout) -> Rules:
        return rules._replace(lot=layout.total(self.lot))

    def gauges(self, book: Book) -> Iterator[Gauge]:
        """Its level is how far the target is from whole lots."""
        lot = self.lot[0]
        apart = (book.target - (book.target / lot).round() * lot).where(lot > 0, 0).abs().max()
        yield fixed_gauge("lots", apart, -inf, 0)
