"""Holdings that drift between decisions and pay to trade, for many seeds at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchswarm.backtest.costs import Rates
from torchswarm.backtest.history import History
from torchswarm.measures import IMPACT_POWER, NO_TRADE
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import row_products
from torchswarm.runtime.transfers import sent, sent_like

_ROUNDING = 1e-9  # weights that sum to within this of 1 leave no cash

# NumPy's on a CPU, where a trade's small operations cost a third as much, and a tensor elsewhere.
Array = Any


@dataclass(frozen=True, eq=False)
class Track:
    """Net `returns` [S, T], and each decision's `weights` [S, W, N] and `turnover` [S, W]."""

    returns: Tensor
    weights: Tensor
    turnover: Tensor

    def since(self, row: int, edges: np.ndarray) -> "Track":
        """From `row` on, with the decisions that are then in force."""
        first = int(edges.searchsorted(row, "right")) - 1
        returns = returns_since(self.returns, row - int(edges[0]))
        return Track(returns, self.weights[:, first:], self.turnover[:, first:])


def returns_since(returns: Tensor, skipped: int) -> Tensor:
    """`returns` [..., T] without the first rows. A total loss among those shows in the next."""
    if not skipped:
        return returns
    later = returns[..., skipped:].clone()
    later[..., 0].masked_fill_((returns[..., :skipped] <= -1).any(-1), -1)
    return later


@dataclass(frozen=True, eq=False)
class Legs:
    """What a unit grows to between trades. Decision `d` earns on `edges[d]:edges[d + 1]`.

    What is not invested earns the rate. At an asset's first missing return the position turns
    into cash at its last price, free of cost, and stays cash until the next trade. A trade
    that comes `lag` rows after its decision leaves in cash what it meant for an asset that has
    delisted meanwhile.
    """

    device: torch.device
    over_cash: Sequence[Array]  # W of [L, N]: each asset's growth less that of cash
    cash: Sequence[Array]  # W of [L]
    kept: Array  # [W, N]: the growth of what is still held at the end of a leg
    kept_when_deciding: Array  # the same `lag` rows earlier
    delisted: Array  # [W, N]: between a decision and its trade
    delisted_when_deciding: Array  # the same, as far as the next decision knows
    starts: Array  # [W], counted from the first
    lag: int
    # For fees on shorts, W of [L, N]: what is held as each period opens, times its share of a year.
    borrowed: Sequence[Array] | None

    @classmethod
    def of(
        cls,
        history: History,
        edges: np.ndarray,
        device: torch.device,
        lag: int = 0,
        *,
        fees: bool = False,
    ) -> Self:
        earning = history[edges[0] : edges[-1]]
        rows = edges - edges[0]
        gone = np.isnan(earning.returns)
        has_gaps = gone.any()
        growth = np.add(1, earning.returns, order="C")
        cash = 1 + earning.rate
        legs = [slice(start, stop) for start, stop in pairwise(rows.tolist())]
        for leg in legs:
            if has_gaps:
                gone[leg] = np.logical_or.accumulate(gone[leg])
                growth[leg] = np.where(gone[leg], cash[leg, None], growth[leg])
            for each in (growth[leg], cash[leg]):
                np.multiply.accumulate(each, out=each)
        ends = rows[1:] - 1
        kept = (np.where(gone[at], 0, growth[at]) for at in (ends, (ends - lag).clip(min=0)))
        delisted = (
            _delisted(history.returns, edges[:-1] - lag, until)
            for until in (edges[:-1], np.minimum(edges[:-1], edges[1:] - lag))
        )
        at_end, when_deciding, at_trade, known, starts = (
            _placed(each, device) for each in (*kept, *delisted, rows[:-1])
        )

        def by_leg(values: np.ndarray) -> list[Array]:
            placed = _placed(values, device)
            return [placed[leg] for leg in legs]

        borrowed = None
        if fees:
            opening = np.roll(growth, 1, 0)
            opening[rows[:-1]] = 1
            borrowed = by_leg(np.where(gone, 0, opening) / history.periods_per_year)
        growth -= cash[:, None]
        earned = by_leg(growth), by_leg(cash)
        return cls(device, *earned, at_end, when_deciding, at_trade, known, starts, lag, borrowed)


def _delisted(returns: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """[W, N]: the assets that end rows `starts[w]:stops[w]` without a return, or lose all there."""
    delisted = np.zeros((len(starts), returns.shape[1]), bool)
    for at in np.flatnonzero(starts < stops):
        rows = returns[starts[at] : stops[at]]
        delisted[at] = np.isnan(rows[-1]) | (rows <= -1).any(0)
    return delisted


class Account:
    """Portfolios that start in cash, and trade at the start of each of the `legs`.

    An order for an asset that is `untradable` [W, N] is not filled, and cash makes up for it. No
    order is given while every weight that the decision knows is within the `band` of its target.
    """

    def __init__(
        self, legs: Legs, portfolios: int, untradable: np.ndarray | None = None, band: float = 0.0
    ) -> None:
        self._legs = legs
        self._band = band
        self._untradable = None if untradable is None else _placed(untradable, legs.device)
        self._xp = _library(legs.kept)
        self._record: list[tuple[Array, Array, Array]] = []
        self._held = self._known = _placed(np.zeros((portfolios, legs.kept.shape[1])), legs.device)

    @property
    def holdings(self) -> Tensor:
        """[S, N], just before the next trade."""
        return _tensor(self._held)

    @property
    def known(self) -> Tensor:
        """The same when that trade is decided, which is the lag earlier."""
        return _tensor(self._known)

    def trade(self, targets: Tensor, hold: np.ndarray | None = None) -> None:
        """Make the next D trades [S, D, N], except where `hold` [S, D]."""
        holds = None if hold is None or not hold.any() else _placed(hold, self._legs.device)
        is_unconditional = holds is None and self._untradable is None and not self._band
        if is_unconditional and targets.shape[1] == len(self._legs.cash):
            self._invest_all(targets)
            return
        placed = _placed(targets, self._legs.device)
        for at in range(placed.shape[1]):
            self._invest(placed[:, at], None if holds is None else holds[:, at, None])

    def _invest(self, target: Array, hold: Array | None) -> None:
        """Trade to `target` [S, N], except where `hold` [S, 1], and drift until the next trade."""
        legs = self._legs
        where = self._xp.where
        leg = len(self._record)
        weights = where(legs.delisted[leg], 0, target) if legs.lag else target
        if self._band:
            is_near = (abs(target - self._known) <= self._band).all(1)
            stays = (is_near & (self._known != 0).any(1) & (target != 0).any(1))[:, None]
            hold = stays if hold is None else stays | hold
        if self._untradable is not None:
            hold = self._untradable[leg] if hold is None else self._untradable[leg] | hold
        if hold is not None:
            weights = where(hold, self._held, weights)
        value = _products(weights, legs.over_cash[leg]) + legs.cash[leg]
        self._record.append((value, weights[:, None], self._held[:, None]))
        self._held = _drifted(weights, legs.kept[leg], value[:, -1:])
        seen = value.shape[1] - legs.lag  # rows before the next decision
        if not legs.lag:
            self._known = self._held
        elif seen > 0:
            self._known = _drifted(weights, legs.kept_when_deciding[leg], value[:, seen - 1 : seen])
        else:  # this trade is still to come
            ordered = target if hold is None else where(hold, self._known, target)
            self._known = where(legs.delisted_when_deciding[leg], 0, ordered)

    def _invest_all(self, targets: Tensor) -> None:
        """Make all the trades [S, W, N] at once, where none depends on what is held."""
        legs = self._legs
        xp = self._xp
        weights = _placed(targets, legs.device)
        if legs.lag:
            weights = xp.where(legs.delisted, 0, weights)
        value = _by_period(weights, legs.over_cash) + xp.concatenate(legs.cash)
        drifted = _drifted(weights[:, :-1], legs.kept[:-1], value[:, legs.starts[1:] - 1, None])
        self._record.append((value, weights, xp.concatenate([self._held[:, None], drifted], 1)))

    def record(self) -> tuple[Tensor, Tensor, Tensor]:
        """The value [S, T] of a unit at the last trade, and weights [S, W, N] after and before."""
        value, weights, held = (
            _tensor(self._xp.concatenate(each, 1)) for each in zip(*self._record, strict=True)
        )
        return value, weights, held

    def track(self, rates: Rates, rows: Tensor | slice = slice(None)) -> Track:
        """The outcome of some `rows`: G runs of them, each of which pays its own `rates`.

        Costs are paid by all positions in proportion, so they change no weight.
        """
        legs = self._legs
        value, weights, held = self.record()
        value = value[rows]
        traded = held.sub_(weights).abs_()
        turnover = traded.sum(-1)[rows]
        is_flat = rates.trading.shape[2] == 1 and rates.fee is None and rates.impact is None
        sizes = turnover[..., None] if is_flat else traded[rows]
        paid = reduce(torch.add, costs_of_trades(sizes, rates).values())

        starts = _tensor(legs.starts)
        opening = value.roll(1, -1).index_fill_(1, starts, 1)
        if rates.borrowing is not None:
            assert legs.borrowed is not None
            fees = _priced(weights[rows].clamp(max=0), rates.borrowing)
            value = value + _tensor(_by_period(_placed(fees, legs.device), legs.borrowed))
        factor = value / opening
        factor[:, starts] *= (1 - paid).clamp(min=0)
        # A leveraged portfolio that loses everything stays at zero.
        ruin = factor <= 0
        over = ruin.cumsum(-1) > ruin
        return Track(factor.clamp_(min=0).sub_(1).masked_fill_(over, 0), weights[rows], turnover)


def backtest(weights: Tensor, history: History, edges: np.ndarray, cost: float | Rates) -> Track:
    """Hold `weights[:, d]` of [S, W, N] through rows `edges[d]:edges[d + 1]`."""
    rates = cost if isinstance(cost, Rates) else Rates.flat(cost)
    legs = Legs.of(history, edges, weights.device, fees=rates.borrowing is not None)
    account = Account(legs, len(weights), rates.untradable)
    account.trade(weights)
    return account.track(rates)


def costs_of_trades(sizes: Tensor, rates: Rates) -> dict[str, Tensor]:
    """By kind, the shares of wealth [G x S, W] that trades of those `sizes` [G x S, W, N] take."""
    is_flat = rates.trading.shape[2] == 1
    traded = sizes.sum(-1, keepdim=True) if is_flat else sizes
    costs = {"trading": _priced(traded, rates.trading)}
    if rates.fee is not None:
        costs["fee"] = _priced((sizes > NO_TRADE).to(sizes), rates.fee)
    if rates.impact is not None:
        costs["impact"] = _priced(sizes**IMPACT_POWER, rates.impact.nan_to_num(0, 0))
    return {kind: each.sum(-1) for kind, each in costs.items()}


def constant_mix(weights: Tensor, history: History) -> Tensor:
    """[S, T] returns of `weights` [S, N] restored freely each period, as objectives assume."""
    cash = 1 - weights.sum(1, keepdim=True)
    interest = cash.where(cash.abs() > _ROUNDING, 0) * weights.new_tensor(history.rate)
    return row_products(weights, weights.new_tensor(history.returns).nan_to_num()) + interest


def _priced(amounts: Tensor, rates: Tensor) -> Tensor:
    """Amounts [G x S, W, N] times their `rates` [G, W or 1, N or 1]."""
    by_setting = amounts.unflatten(0, (len(rates), -1))
    return (by_setting * sent_like(rates, amounts)[:, None]).flatten(0, 1)


def _drifted(weights: Array, kept: Array, value: Array) -> Array:
    """A portfolio whose `value` is gone holds nothing."""
    return weights * kept / _library(value).where(value <= 0, np.inf, value)


def _by_period(amounts: Array, by_leg: Sequence[Array]) -> Array:
    """[S, T]: each decision's `amounts` [S, W, N] times the rows [L, N] of its leg."""
    products = list(map(_products, amounts.swapaxes(0, 1), by_leg))
    return _library(amounts).concatenate(products, 1)


def _products(left: Array, right: Array) -> Array:
    """`row_products`, of either kind of array."""
    if isinstance(left, Tensor):
        return row_products(left, right)
    return np.einsum("sn,ln->sl", np.ascontiguousarray(left), np.ascontiguousarray(right))


def _placed(values: Tensor | np.ndarray, device: torch.device) -> Array:
    if device != CPU:
        return sent(values, device)
    return values.numpy(force=True) if isinstance(values, Tensor) else values


def _tensor(values: Array) -> Tensor:
    """Contiguous, since a sum rounds by the layout."""
    return (values if isinstance(values, Tensor) else torch.from_numpy(values)).contiguous()


def _library(values: Array) -> Any:
    return torch if isinstance(values, Tensor) else np
