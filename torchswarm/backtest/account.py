"""Holdings that drift between decisions and pay to trade, for many seeds at once."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchswarm.runtime.products import row_products


@dataclass(frozen=True, eq=False)
class History:
    """A market without its labels: `returns` [T, N], per-period `rate` [T] and `benchmark` [T].

    NaN marks a period in which an asset or the benchmark has no return.
    """

    returns: np.ndarray
    rate: np.ndarray
    benchmark: np.ndarray | None
    periods_per_year: float

    def __getitem__(self, rows: slice | np.ndarray) -> "History":
        benchmark = None if self.benchmark is None else self.benchmark[rows]
        return History(self.returns[rows], self.rate[rows], benchmark, self.periods_per_year)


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


class Account:
    """One portfolio per seed, each starting in cash. Decision `d` earns on `edges[d]:edges[d + 1]`.

    What is not invested earns the rate. At an asset's first missing return the position turns
    into cash at its last price, free of cost, and stays cash until the next decision.

    Attributes:
        holdings: [S, N], just before the next trade.
        known: the same when that trade is decided, which is `lag` rows earlier.
    """

    def __init__(
        self, history: History, edges: np.ndarray, seeds: int, device: torch.device, lag: int = 0
    ) -> None:
        legs = [_growth(history[start:stop], lag) for start, stop in pairwise(edges)]
        growth, cash, kept = (
            torch.tensor(np.concatenate(pieces), device=device)
            for pieces in zip(*legs, strict=True)
        )
        lengths = np.diff(edges).tolist()
        over_cash = growth - cash[:, None]
        self._legs = zip(over_cash.split(lengths), cash.split(lengths), kept.split(2), strict=True)
        self._starts = torch.tensor(edges[:-1] - edges[0], device=device)
        self._record: list[tuple[Tensor, Tensor, Tensor]] = []
        self._lag = lag
        self.holdings = self.known = growth.new_zeros(seeds, growth.shape[1])

    def invest(self, target: Tensor, hold: Tensor | None = None) -> None:
        """Trade to `target` [S, N], except where `hold` [S, 1], and drift until the next trade."""
        weights = target if hold is None else torch.where(hold, self.holdings, target)
        over_cash, cash, (kept, kept_when_deciding) = next(self._legs)
        value = row_products(weights, over_cash) + cash
        self._record.append((value, weights, self.holdings))
        self.holdings = _drifted(weights, kept, value[:, -1:])
        seen = len(cash) - self._lag  # rows before the next decision
        if not self._lag:
            self.known = self.holdings
        elif seen > 0:
            self.known = _drifted(weights, kept_when_deciding, value[:, seen - 1 : seen])
        else:  # this trade is still to come
            self.known = target if hold is None else torch.where(hold, self.known, target)

    def track(self, cost: float | Tensor, rows: Tensor | slice = slice(None)) -> Track:
        """The outcome of some `rows`, when each unit bought or sold costs `cost` [rows, 1]."""
        values, bought, held = zip(*self._record, strict=True)
        value = torch.cat(values, 1)[rows]
        weights = torch.stack(bought, 1)
        turnover = torch.stack(held, 1).sub_(weights).abs_().sum(-1)[rows]
        factor = value / value.roll(1, -1)
        factor[:, self._starts] = value[:, self._starts] * (1 - cost * turnover).clamp(min=0)
        # A leveraged portfolio that loses everything stays at zero.
        ruin = factor <= 0
        over = ruin.cumsum(-1) > ruin
        return Track(factor.clamp_(min=0).sub_(1).masked_fill_(over, 0), weights[rows], turnover)


def backtest(weights: Tensor, history: History, edges: np.ndarray, cost: float | Tensor) -> Track:
    """Hold `weights[:, d]` of [S, W, N] through rows `edges[d]:edges[d + 1]`."""
    account = Account(history, edges, len(weights), weights.device)
    for decision in weights.unbind(1):
        account.invest(decision)
    return account.track(cost)


def constant_mix(weights: Tensor, history: History) -> Tensor:
    """[S, T] returns of `weights` [S, N] restored freely each period, as objectives assume."""
    return row_products(weights, weights.new_tensor(history.returns).nan_to_num())


def _drifted(weights: Tensor, kept: Tensor, value: Tensor) -> Tensor:
    return weights * kept / value.masked_fill(value <= 0, torch.inf)


def _growth(leg: History, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a unit grows to in each asset [L, N] and in cash [L], and what is still held [2, N].

    That is at the end, and `lag` rows before it.
    """
    gone = np.logical_or.accumulate(np.isnan(leg.returns))
    growth = (1 + np.where(gone, leg.rate[:, None], leg.returns)).cumprod(0)
    rows = [-1, max(len(growth) - 1 - lag, 0)]
    return growth, (1 + leg.rate).cumprod(), np.where(gone[rows], 0, growth[rows])
