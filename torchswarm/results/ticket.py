"""The trades that take the shares that are held to a portfolio's weights."""

from typing import Any

import numpy as np
import pandas as pd

from torchswarm.backtest.costs import BASIS_POINTS, TRADING
from torchswarm.by_asset import Decisions, Quantity
from torchswarm.checks import number
from torchswarm.errors import InputError, Message, parameter, warn
from torchswarm.problem.mandate import Mandate
from torchswarm.results.orders import LARGEST_AMOUNT, by_asset, latest_prices
from torchswarm.text import some

_LOT = Quantity("lot", low=1e-9, unnamed=1.0, hint=" (in shares)")


def shares_held(shares: Any) -> pd.Series:
    """Without the assets of which there are none."""
    held = by_asset("shares", shares)
    if len(unusable := held.index[~np.isfinite(held)]):
        raise InputError(parameter("shares") + f" has no number for {some(unusable)}; give one")
    return held[held != 0]


def wealth_of(values: np.ndarray, cash: Any) -> float:
    wealth = number("cash", cash, -LARGEST_AMOUNT, LARGEST_AMOUNT) + float(values.sum())
    if not 0 < wealth <= LARGEST_AMOUNT:
        raise InputError(
            parameter("shares") + " and " + parameter("cash") + f" are worth {wealth:,.2f} in all, "
            f"and must be worth from 0 to {LARGEST_AMOUNT:g}; count the proceeds of shorts as cash"
        )
    return wealth


def ticket(
    mandate: Mandate, weights: pd.Series, shares: Any, prices: Any, cash: Any, lot: Any, bps: Any
) -> pd.DataFrame:
    """As `Portfolio.trades` describes it."""
    from torchswarm.solvers.integer.ticket import Rounding  # SciPy's solvers are slow to import

    given = shares_held(shares)
    others = [label for label in given.index if label not in weights.index]
    assets = pd.Index([*weights.index, *others], name="asset", tupleize_cols=False)
    held, target = (np.array([x.get(label, 0.0) for label in assets]) for x in (given, weights))
    listed = (held != 0) | (target != 0)
    price = np.zeros(len(assets))
    price[listed] = latest_prices(prices, assets[listed])
    decisions = mandate.universe.decisions
    lot_size = _by_asset(_LOT, lot, assets, listed, decisions)
    cost = _by_asset(TRADING, bps, assets, listed, decisions) / BASIS_POINTS
    wealth = wealth_of(held * price, cash)

    ours, unit = slice(len(weights)), price / wealth
    spent = float((cost * np.abs(held) * unit)[ours.stop :].sum())
    fractions = target, held * unit, lot_size * unit * (target != 0), cost
    rounding = Rounding(mandate, spent, *(each[ours] for each in fractions))
    lots = rounding.lots()
    traded = np.where(target == 0, -held, np.pad(lots, (0, len(others))) * lot_size) + 0.0
    paid = cost * np.abs(traded) * price
    after = held + traded
    _warn_of_misses(
        rounding.breaches(lots), pd.Series(target, assets)[(after == 0) & (target != 0)]
    )
    counts = {"held": held, "shares": traded, "after": after}
    if not any((each % 1).any() for each in counts.values()):
        counts = {name: each.astype(np.int64) for name, each in counts.items()}
    amounts = {"price": price, "value": traded * price, "cost": paid}
    reached = {"weight": after * price / (wealth - paid.sum()), "target": target}
    return pd.DataFrame(counts | amounts | reached, assets)[listed]


def _by_asset(
    quantity: Quantity, given: Any, assets: pd.Index, needed: np.ndarray, decisions: Decisions
) -> np.ndarray:
    values = quantity.read(given)
    values.check_labels([assets])
    values.warn_of_units()
    values.check_complete(assets, decisions, needed[None])
    return np.nan_to_num(values.at(assets, decisions)[0])


def _warn_of_misses(breaches: dict[str, float], unbought: pd.Series) -> None:
    remedy = "use a smaller " + parameter("lot")
    if breaches:
        listed = Message(", ").join(name + f" by {by:.3g}" for name, by in breaches.items())
        warn(
            "no whole lots near the weights were found that keep every limit, and these trades "
            "pass "
            + listed
            + "; "
            + remedy
            + ", or optimise from the very holdings that are traded"
        )
    if len(unbought):
        warn(
            f"{len(unbought)} holdings, {unbought.abs().sum():.1%} of the portfolio, round to no "
            f"shares: {some(unbought.index, 20)}; " + remedy
        )
