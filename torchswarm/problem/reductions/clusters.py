"""From assets to a batch's coordinates, each an asset or an equally weighted cluster."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.measures import NO_TRADE
from torchswarm.problem.covariance import Covariance
from torchswarm.problem.reductions.segments import Kinks, Segments
from torchswarm.problem.terms.costs import Fees, TradingCosts
from torchswarm.problem.terms.trades import Trades
from torchswarm.problem.terms.uncertainty import Box
from torchswarm.problem.terms.volatility import Volatility

BUDGET = 1.0  # what the weights sum to, unless a limit says otherwise


@dataclass(frozen=True)
class Layout:
    """What a limit may read about M problems on N assets, laid out over n coordinates."""

    members: Tensor  # [M, N], each asset's coordinate, or -1
    sizes: Tensor  # [M, n], assets in each coordinate
    in_order: bool  # whether each asset is the coordinate of its own number
    mean: Tensor  # [M, n], in excess of `risk_free`
    cov: Covariance
    tracking: Volatility | None
    risk_free: Tensor | float  # [M]
    clusters: Tensor | None  # [M, N]
    holdings: Tensor | None  # [M, N]
    traded_width: int | None  # if coordinates are clusters: at least the number of usable assets
    box: Box | None = None  # as in `Batch`
    doubt: Volatility | None = None

    def total(self, by_asset: Tensor) -> Tensor:
        """The sum [M, n] of values [M, N] over each coordinate's assets."""
        if self.in_order:
            return pad(by_asset.to(self.sizes), (0, self.sizes.shape[1] - by_asset.shape[1]))
        present = by_asset.to(self.sizes).where(self.members >= 0, 0)
        return torch.zeros_like(self.sizes).scatter_add(1, self.members.clamp(min=0), present)

    def average(self, by_asset: Tensor) -> Tensor:
        """The mean [M, n] of loadings [M, N] over each coordinate's assets."""
        return self.total(by_asset) / self.sizes.clamp(min=1)

    def bounds(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds [M, n] on coordinates that keep each of their assets within its own."""
        return self._tightest(lower, -inf, "amax"), self._tightest(upper, inf, "amin")

    @cached_property
    def zero_kinks(self) -> Kinks:
        """Where each coordinate turns from short to long."""
        return Kinks(None, torch.zeros_like(self.sizes))

    @cached_property
    def holding_kinks(self) -> Kinks:
        """For each usable asset, the weight of its coordinate at which it is not traded."""
        assert self.holdings is not None
        if self.traded_width is None:
            return Kinks(None, self.total(self.holdings))
        members = self._of_traded(self.members, padding=-1)
        coordinate = members.clamp(min=0)
        weight = self._of_traded(self.holdings) * self.sizes.gather(1, coordinate)
        return Kinks(coordinate, torch.where(members >= 0, weight, inf))

    def turnover(self, segments: Segments, prices: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Buys plus sells as a slope [M, J] on the segments, and their amount [M] at zero.

        With `prices` [M, N], each asset's trade is weighted by its own.
        """
        assert self.holdings is not None
        kinks = self.holding_kinks
        selling = self.holdings.abs() if prices is None else self.holdings.abs() * prices
        # Unlike a plain sum, a running one rounds alike however much padding follows.
        selling_all = selling.cumsum(1)[:, -1]
        if kinks.coordinate is None:
            price = segments.spread(self.sizes if prices is None else self.total(prices))
            return price.where(segments.left >= segments.spread(kinks.weight), -price), selling_all
        traded = kinks.coordinate.where(kinks.weight.isfinite(), -1)
        own = segments.owner[..., None] == traded[:, None]
        buying = own & (segments.left[..., None] >= kinks.weight[:, None])
        direction = 2 * buying.to(torch.int8) - own.to(torch.int8)
        if prices is None:
            net_buying = direction.sum(2, dtype=torch.int16)
        else:
            net_buying = (direction * self._of_traded(prices)[:, None]).sum(2)
        return net_buying / segments.spread(self.sizes).clamp(min=1), selling_all

    def costs(
        self, segments: Segments, trading: Tensor | None, borrowing: Tensor | None
    ) -> TradingCosts | None:
        """From the costs [M, N] of a unit that is traded, and of one that is short."""
        slope = selling_all = None
        if trading is not None:
            slope, selling_all = self.turnover(segments, trading)
        if borrowing is not None:
            fee = segments.spread(self.average(borrowing)) * (segments.left < 0)
            slope = -fee if slope is None else slope - fee
        return None if slope is None else TradingCosts(segments, slope, selling_all)

    def with_fees(
        self, costs: TradingCosts | None, segments: Segments, fee: Tensor
    ) -> TradingCosts:
        """`costs`, and a `fee` [M, N] for each asset that is traded. None is in a cluster."""
        assert self.holdings is not None
        costs = costs or TradingCosts(segments, torch.zeros_like(segments.left), None)
        at_zero = self.outside(fee * (self.holdings.abs() > NO_TRADE))
        return costs.replaced(
            at_zero=at_zero if costs.at_zero is None else at_zero + costs.at_zero,
            fees=Fees(self.total(fee), self.total(self.holdings)),
            steepest=costs.slope.abs().amax(1) + fee.amax(1),
        )

    def with_trades(
        self, costs: TradingCosts | None, segments: Segments, trades: Trades, of_selling: Tensor
    ) -> TradingCosts:
        """`costs`, with the `trades`, and with that [M, N] `of_selling` what can't be held."""
        costs = costs or TradingCosts(segments, torch.zeros_like(segments.left), None)
        at_zero = self.outside(of_selling)
        at_zero = at_zero if costs.at_zero is None else at_zero + costs.at_zero
        return costs.replaced(at_zero=at_zero, trades=trades)

    def trades(self, impact: Tensor, reach: Tensor) -> Trades:
        """From the holdings, with `impact` [M, N]. No coordinate's size passes its `reach`."""
        assert self.holdings is not None
        coordinate = share = None
        if self.traded_width is not None:
            members = self._of_traded(self.members, padding=-1)
            coordinate = members.clamp(min=0)
            share = (members >= 0) / self.sizes.gather(1, coordinate)
            reach = reach.gather(1, coordinate) * share
        held, impact = self.by_trade(self.holdings), self.by_trade(impact)
        room = 2 * reach + held.abs()
        room = room.where(room > 0, 1)
        return Trades(self.sizes.shape[1], coordinate, share, held, impact, room, 0 * impact)

    def by_trade(self, by_asset: Tensor) -> Tensor:
        """Values [M, N] for each of the `trades`, and 0 for padding."""
        if self.traded_width is None:
            return self.total(by_asset)
        return self._of_traded(by_asset.where(self.members >= 0, 0))

    def outside(self, by_asset: Tensor) -> Tensor:
        """The sum [M] of values [M, N] over the assets that can't be held."""
        return by_asset.where(self.members < 0, 0).cumsum(1)[:, -1]

    def _of_traded(self, by_asset: Tensor, padding: float = 0) -> Tensor:
        """[M, N] -> [M, traded_width], with the usable assets first."""
        assert self.traded_width is not None
        spare = (0, max(0, self.traded_width - self.members.shape[1]))
        order = usable_first(pad(self.members >= 0, spare))[:, : self.traded_width]
        return pad(by_asset, spare, value=padding).gather(1, order)

    def _tightest(self, bound: Tensor, loosest: float, reduce: str) -> Tensor:
        if self.in_order:
            return self.total(bound)
        each = torch.full_like(self.sizes, loosest).scatter_reduce(
            1, self.members.clamp(min=0), bound.where(self.members >= 0, loosest), reduce
        )
        return torch.where(self.sizes > 0, each * self.sizes, 0)


def usable_first(usable: Tensor) -> Tensor:
    """Positions [M, K] that put the True entries of `usable` first, in their own order."""
    return (~usable).to(torch.int8).argsort(dim=1, stable=True)
