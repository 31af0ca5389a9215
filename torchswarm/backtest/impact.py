"""Market impact, which grows faster than the trade: the square-root law."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchswarm.backtest.history import History
from torchswarm.by_asset import ByAsset, Decisions, Quantity
from torchswarm.checks import number, store
from torchswarm.errors import parameter, warn

VOLUMES = Quantity("volumes", low=0, unnamed=0.0, may_lack=True, goes_stale=True)
VOLATILITY = Quantity("volatility", low=0, goes_stale=True)
_LIKE_ANNUAL = 0.1  # a typical daily volatility
_ROWS = 63
_DAYS = 252  # a year
_DAILY = range(200, 367)  # rows a year


@dataclass(frozen=True)
class Impact:
    """What it costs a fund of some size to move prices.

    Trading a fraction z of the fund in an asset costs this fraction of the fund:

        coefficient x volatility x |z|^1.5 x sqrt(amount / volume)

    A backtest charges that to every strategy and to equal weights. An objective weighs it as it
    does `cost_bps`. Each decision takes the last volume and volatility that it knows.

    Args:
        volumes: money traded a day: a table of dates x assets, as `read_volumes` gives, or by
            asset. An asset whose volume is missing or 0 can't be traded at that decision.
        amount: the fund's size in the same money, which stays as it is. A grid may give it.
        coefficient: the cost of trading a whole day's volume, in days' volatilities.
        volatility: daily, given likewise. By default it is that of the last 63 rows.

    Raises:
        InputError: if a value is negative, or the amount is not above 0.

    Example:
        >>> market = ts.synthetic_market(years=3)
        >>> settings = ts.grid(ts.Strategy(), amount=[1e7, 1e9])
        >>> result = ts.sweep(market, settings, impact=ts.Impact(volumes=5e7))
        >>> bool(result.summary["sharpe"].is_monotonic_decreasing)
        True
    """

    volumes: Any
    amount: float | None = None
    coefficient: float = 1.0
    volatility: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.volumes, ByAsset):
            volumes = VOLUMES.read_unless_number(self.volumes)
            if isinstance(volumes, ByAsset):  # a blank must not keep the last value, as others do
                volumes = ByAsset(VOLUMES, volumes.given.fillna(0), volumes.period)
            store(self, volumes=volumes)
        if not isinstance(self.volatility, ByAsset | None):
            store(self, volatility=VOLATILITY.read_unless_number(self.volatility))
            _warn_if_annual(_by_asset(self.volatility))
        if self.amount is not None:
            store(self, amount=number("amount", self.amount, 1e-9))
        store(self, coefficient=number("coefficient", self.coefficient, 0))


def untradable(impact: Impact, assets: Sequence[Hashable], decisions: Decisions) -> np.ndarray:
    """[W, N]"""
    return ~(_by_asset(impact.volumes).at(assets, decisions) > 0)


def impact_rates(
    impact: Impact, assets: Sequence[Hashable], decisions: Decisions, history: History
) -> np.ndarray:
    """[W, N]: what multiplies the 1.5th power of a trade, or infinity if there can be none."""
    assert impact.amount is not None
    volumes = _by_asset(impact.volumes).at(assets, decisions)
    if impact.volatility is not None:
        volatility = _by_asset(impact.volatility).at(assets, decisions)
    else:
        volatility = history.volatility(decisions.positions, _ROWS)
        if round(history.periods_per_year) not in _DAILY:
            volatility = volatility * np.sqrt(history.periods_per_year / _DAYS)
    has_volume = volumes > 0
    days_of_volume = impact.amount / np.where(has_volume, volumes, 1)
    # Only an asset that can't be held may lack a volatility.
    rates = impact.coefficient * np.nan_to_num(volatility) * np.sqrt(days_of_volume)
    return np.where(has_volume, rates, np.inf)


def _by_asset(values: float | ByAsset) -> ByAsset:
    return values if isinstance(values, ByAsset) else ByAsset(VOLUMES, values)


def _warn_if_annual(volatility: ByAsset) -> None:
    if (typical := np.median(volatility.numbers)) > _LIKE_ANNUAL:
        warn(
            parameter("volatility") + f" is typically {typical:.3g}, but it is read as a fraction "
            "a day; divide an annual one by 16, or a percentage by 100"
        )
