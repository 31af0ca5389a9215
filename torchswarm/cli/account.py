"""A broker's list of holdings, from which `optimize` starts and to which its ticket applies."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from torchswarm.cli import options
from torchswarm.cli.config import Values, by_label
from torchswarm.cli.files import Files
from torchswarm.cli.markets import Priced
from torchswarm.errors import InputError, warn
from torchswarm.problem.objectives import as_objective
from torchswarm.results.orders import latest_prices
from torchswarm.results.portfolio import Portfolio
from torchswarm.results.ticket import shares_held, wealth_of
from torchswarm.strategy import Strategy
from torchswarm.text import some


@dataclass(frozen=True, eq=False)
class Account:
    shares: pd.Series
    prices: pd.DataFrame
    cash: float
    lot: Any
    assets: pd.Index  # the market's

    @classmethod
    def read(cls, values: Values, priced: Priced, files: Files) -> Self | None:
        if "shares" not in values:
            for key in {"cash", "lot"} & values.keys():
                raise InputError(f"{options.flag(key)} would do nothing; it needs --shares")
            return None
        for key in {"holdings", "amount", "fractional"} & values.keys():
            raise InputError(f"--shares and --cash say what is held; drop {options.flag(key)}")
        if priced.prices is None:
            raise InputError(
                "--shares needs prices to value them, and --returns has none; drop one"
            )
        shares = files.values("shares", values["shares"], dict(values))
        if len(blank := shares.index[shares.isna()]):
            warn(f"--shares has no quantity for {some(blank)}, so it is left out; cash is --cash")
        lots = by_label("lot", values.get("lot", [1]))
        usual = lots.pop(None, 1)
        lot = dict.fromkeys(priced.prices.columns, usual) | lots if lots else usual
        held = shares_held(shares.dropna())
        # An asset that can be held has at most a holiday's gap, of which to_returns has warned.
        prices = priced.prices.ffill()
        return cls(held, prices, values.get("cash", 0.0), lot, priced.market.returns.columns)

    def arguments(self, strategy: Strategy, given: Values) -> Values:
        """Those of `optimize`. Costs that the strategy can't weigh are only paid."""
        worth = self.shares * latest_prices(self.prices, self.shares.index)
        wealth = wealth_of(np.asarray(worth), self.cash)
        given = given | {"holdings": (worth / wealth)[worth.index.isin(self.assets)]}
        if "impact" in given:
            given["impact"] = replace(given["impact"], amount=wealth)
        if not (strategy.solver.optimises and as_objective(strategy.objective).takes_costs):
            given.pop("cost_bps", None)
        return given

    def ticket(self, portfolio: Portfolio, cost_bps: Any) -> pd.DataFrame:
        return portfolio.trades(self.shares, self.prices, self.cash, self.lot, cost_bps)
