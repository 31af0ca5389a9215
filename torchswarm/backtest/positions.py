"""One backtest period by period: what it held, and where each return came from."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from torchswarm.backtest.account import Account, Legs, costs_of_trades
from torchswarm.backtest.costs import Rates
from torchswarm.backtest.history import History
from torchswarm.runtime.devices import CPU

COSTS = {"trading": "trading costs", "fee": "fixed fees", "impact": "market impact"}
BORROWING = "borrowing costs"
CASH = "cash"
RUIN = "ruin"


@dataclass(frozen=True, eq=False)
class Positions:
    """Over the T periods from the first trade on, as fractions of the wealth at their starts.

    Attributes:
        holdings: [T, N], after any trade.
        before: [W, N], the same just before each trade.
        decisions: [T], the one that is in force.
        of_assets: [T, N], their parts of the return.
        of_others: the other parts [T], by name. Cash has one, and so has each kind of cost.
        paid: [T], the share of wealth that a trade at the start took.
    """

    holdings: np.ndarray
    before: np.ndarray
    decisions: np.ndarray
    of_assets: np.ndarray
    of_others: dict[str, np.ndarray]
    paid: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, history: History, edges: np.ndarray, rates: Rates) -> Self:
        """As `backtest` holds the `weights` [W, N]."""
        legs = Legs.of(history, edges, CPU, fees=True)
        account = Account(legs, 1, rates.untradable)
        account.trade(torch.tensor(weights[None], device=CPU))
        value, traded_to, before = (each[0].numpy() for each in account.record())
        decisions = np.arange(len(weights)).repeat(np.diff(edges))
        opening = np.roll(value, 1)
        opening[legs.starts] = 1
        returns = account.track(rates).returns[0].numpy()
        is_ruined = np.logical_or.accumulate(returns <= -1)
        is_over = np.r_[False, is_ruined[:-1]]

        assert legs.borrowed is not None
        growth = np.concatenate(legs.borrowed) * history.periods_per_year
        holdings = traded_to[decisions] * growth / np.where(is_over, np.inf, opening)[:, None]
        earning = history[edges[0] : edges[-1]]
        of_assets = holdings * np.nan_to_num(earning.returns)
        cash = (1 - holdings.sum(1)) * earning.rate * ~is_over
        borrowing = np.zeros_like(cash)
        if rates.borrowing is not None:
            fees = np.broadcast_to(rates.borrowing[0].numpy(), weights.shape)[decisions]
            borrowing = (holdings.clip(max=0) * fees).sum(1) / history.periods_per_year

        # A trade's costs are taken from all positions, and so forgo the period's return too.
        grown = (1 + of_assets.sum(1) + cash + borrowing) * ~is_over
        shares = {kind: np.zeros_like(cash) for kind in COSTS}
        sizes = torch.from_numpy(np.abs(traded_to - before))[None]
        for kind, share in costs_of_trades(sizes, rates).items():
            shares[kind][legs.starts] = share[0].numpy()
        others = {CASH: cash} | {COSTS[kind]: 0.0 - share * grown for kind, share in shares.items()}
        others[BORROWING] = borrowing
        if is_ruined.any():  # no more than everything can be lost
            others[RUIN] = (returns - of_assets.sum(1) - sum(others.values())) * is_ruined
        return cls(holdings, before, decisions, of_assets, others, np.sum([*shares.values()], 0))
