"""A made-up market for demos and tests."""

import numpy as np
import pandas as pd

from torchswarm.checks import count, number
from torchswarm.data.market import Market
from torchswarm.errors import parameter
from torchswarm.runtime.memory import check_fits

_SECTORS = ("TECH", "BANK", "ENERGY", "HEALTH", "RETAIL")
_COPIES = 3  # of the returns, while they are made and checked


def synthetic_market(assets: int = 20, years: float = 5, seed: int = 0) -> Market:
    """Seeded daily returns from a factor model, labelled synthetic. They describe no real market.

    Each asset is a market factor, one of five sector factors and its own noise, all heavy-tailed.
    The benchmark is the market factor, and the risk-free rate is 2%.

    Args:
        assets: how many.
        years: the length of the history, from 2015 on.
        seed: of the random numbers.

    Returns:
        A `Market`.

    Raises:
        InputError: if a number is out of range, or the returns would not fit in memory.

    Example:
        >>> ts.synthetic_market(assets=8, years=2)
        Market(synthetic, 8 assets, 522 periods, 252 a year)
    """
    assets = count("assets", assets)
    seed = count("seed", seed, 0)
    years = number("years", years, 0.02, 200)
    first = np.datetime64("2015-01-01")
    days = np.arange(first, first + int(years * 365.25))
    dates = pd.DatetimeIndex(days[np.is_busday(days)], name="Date").as_unit("us")
    subject = f"{len(dates):,} days of {assets:,} " + parameter("assets")
    check_fits(8 * _COPIES * len(dates) * assets, subject, "ask for fewer", by_machine=True)
    random = np.random.default_rng(seed)

    def shocks(columns: int, annual_volatility: float | np.ndarray) -> np.ndarray:
        unit = random.standard_t(6, (len(dates), columns)) / np.sqrt(6 / 4)
        return unit * annual_volatility / np.sqrt(252)

    sector = np.arange(assets) % len(_SECTORS)
    beta = random.uniform(0.6, 1.3, assets)
    alpha = random.normal(0.02, 0.04, assets) / 252
    index = 0.08 / 252 + shocks(1, 0.14)
    own = shocks(assets, random.uniform(0.10, 0.20, assets))
    returns = alpha + beta * index + shocks(len(_SECTORS), 0.15)[:, sector] + own
    labels = [f"{_SECTORS[s]}{i // len(_SECTORS) + 1}" for i, s in enumerate(sector)]
    benchmark = pd.Series(index[:, 0], dates, name="synthetic index")
    return Market(pd.DataFrame(returns, dates, labels), 0.02, benchmark, synthetic=True)
