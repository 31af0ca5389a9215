"""A weekly long-short book on 461 real stocks: python -m experiments.capacity [curve] [peer]

`curve` takes a signal to a capacity curve. `peer` runs the same policy in cvxportfolio, to compare
both the returns and the speed. The stocks are those that survived to 2018, without dividends.
"""

import sys
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import torchswarm as ts
from experiments.common import shared, show, timed

AMOUNTS = [1e7, 3e7, 1e8, 3e8, 1e9, 3e9, 1e10, 3e10]
WEEK, TRAIN, FACTORS, AVERSION, COST_BPS = 5, 260, 15, 10, 2
A_WEEK = 12 * WEEK / 252  # in months
SCHEDULE = ts.WalkForward(f"{TRAIN}D", f"{WEEK}D", "rolling")
LIMITS = ts.Constraints(min_weight=-0.02, max_weight=0.02, net=0, max_gross=2)


def inputs() -> tuple[pd.DataFrame, pd.DataFrame, list[pd.DataFrame]]:
    """Returns, a month's average volumes, and forecasts for this week and the next four."""
    folder = shared() / "data" / "volumes"
    prices = ts.read_prices(folder / "sp500_2013_close.csv.gz")
    volumes = ts.read_volumes(folder / "sp500_2013_shares.csv.gz", prices=prices)

    def ranked(values: pd.DataFrame) -> pd.DataFrame:
        return values.rank(axis=1, pct=True) - 0.5

    momentum = 0.1 * ranked(prices.shift(21) / prices.shift(252))
    reversal = -0.2 * ranked(prices / prices.shift(WEEK))
    forecasts = [momentum + reversal / 3**week for week in range(5)]
    return ts.to_returns(prices), volumes.rolling(21).mean(), forecasts


def strategy(mean: Any, cost_horizon: float | None) -> ts.Strategy:
    choices = {"objective": ts.Utility(AVERSION), "covariance": ts.Factors(FACTORS)}
    return ts.Strategy(mean=mean, constraints=LIMITS, cost_horizon=cost_horizon, **choices)


def backtest(returns: pd.DataFrame, volumes: pd.DataFrame, strategies: Any) -> ts.SweepResult:
    market = ts.Market(returns, periods_per_year=252)
    settings = ts.grid(strategies, amount=AMOUNTS)
    costs = {"cost_bps": COST_BPS, "impact": ts.Impact(volumes)}
    return ts.sweep(market, settings, schedule=SCHEDULE, **costs)


def curve() -> None:
    returns, volumes, forecasts = inputs()
    strategies = {
        "ignores costs": strategy(forecasts[0], None),
        "one week": strategy(forecasts[0], A_WEEK),
        "plans five": strategy(ts.Plan(forecasts), A_WEEK),
    }
    started = time.perf_counter()
    result = backtest(returns, volumes, strategies)
    print(f"{time.perf_counter() - started:.1f} s", result.seconds)
    for metric in ("annual_return", "sharpe", "turnover"):
        table = result.summary.pivot(index="amount", columns="base", values=metric)
        show(metric, table.reset_index().to_dict("records"))
    rows = []
    for amount in AMOUNTS:
        own = [
            result.returns("market", f"base={name}, amount={amount:.12g}", 0) for name in strategies
        ]
        leads = {"weighing costs": own[1] - own[0], "planning": own[2] - own[1]}
        rows.append({"amount": amount} | {name: x.mean() / x.sem() for name, x in leads.items()})
    show("t statistics of the daily gain from each", rows)


def peer() -> None:
    """cvxportfolio is handed its risk model and volatilities, and runs on both cores.

    We run twice: on the same model, and estimating it as well.
    """
    import cvxportfolio as cvx

    returns, volumes, (forecast, *_) = inputs()
    seconds, result = timed(lambda: backtest(returns, volumes, strategy(forecast, A_WEEK)))
    names = list(result.settings.index)
    dates = result.weights("market", names[0], 0).index
    lasts = returns.index.get_indexer(dates)

    def weekly(daily: Any) -> Any:
        """By the decision that earns them."""
        weeks = dates[dates.searchsorted(daily.index) - 1]
        return (1 + daily).groupby(weeks).prod() - 1

    earned = weekly(returns.iloc[lasts[0] + 1 :]).assign(cash=0.0)
    earned = earned.reindex([returns.index[0], *dates, returns.index[-1]], fill_value=0.0)
    volatility = returns.rolling(63).std().loc[dates]
    loadings, specific = _principal_components(returns, lasts)
    by_asset = loadings.stack().unstack(1)
    given = ts.Factors(loadings=by_asset, factor_cov=252 * np.eye(FACTORS), specific=252 * specific)
    handed = replace(strategy(forecast, A_WEEK), covariance=given)
    seconds_if_handed, _ = timed(lambda: backtest(returns, volumes, handed))

    def run(amounts: list[float], traded: pd.DataFrame, **options: Any) -> list[Any]:
        traded = traded.reindex(earned.index).ffill().bfill()
        costs = {"a": COST_BPS / 1e4, "b": 1, "sigma": volatility}
        share = WEEK / 252
        risk = cvx.FactorModelCovariance(F=loadings, d=specific)
        goal = cvx.ReturnsForecast(forecast.loc[dates] * share) - AVERSION / 2 * WEEK * risk
        limits = [cvx.DollarNeutral(), cvx.LeverageLimit(2), cvx.MinWeights(-0.02)]
        policy = cvx.SinglePeriodOptimization(
            goal - cvx.TransactionCost(volume_hat=traded, **costs),
            [*limits, cvx.MaxWeights(0.02)],
            **options,
        )
        data = cvx.UserProvidedMarketData(
            earned, traded, cash_key="cash", min_history=pd.Timedelta(0)
        )
        simulator = cvx.MarketSimulator(market_data=data, costs=[cvx.TransactionCost(**costs)])
        cash = [pd.Series(0.0, earned.columns).mask(earned.columns == "cash", x) for x in amounts]
        return simulator.backtest_many([policy] * len(amounts), dates[0], h=cash)

    rows = []
    decisions = len(dates) * len(AMOUNTS)
    for options in ({"solver": "CLARABEL"}, {"solver": "CLARABEL", "ignore_dpp": True}):
        started = time.perf_counter()
        run(AMOUNTS, volumes.loc[dates], **options)
        theirs = time.perf_counter() - started
        leads = {"lead, same model": theirs / seconds_if_handed, "estimating": theirs / seconds}
        rows.append({"options": options, "its decisions/s": decisions / theirs} | leads)
    show(f"{decisions:,} decisions", rows)

    # Its fund grows with its returns. Volumes that grow alike keep the two funds of one size.
    ours = weekly(result.returns("market", names[4], 0))
    wealth = (1 + ours).cumprod().shift(fill_value=1)
    (its,) = run([AMOUNTS[4]], volumes.loc[dates].mul(wealth, axis=0), **options)
    weights = its.w_plus.iloc[: len(dates), :-1] - result.weights("market", names[4], 0)
    apart = {
        "first weights": weights.iloc[0].abs().max(),
        "any weight": weights.abs().max(axis=None),
    }
    apart |= {"a week's return": (its.returns - ours).abs().max(), "typical return": ours.std()}
    show("The largest differences, at 1e9", [apart])


def _principal_components(returns: pd.DataFrame, lasts: np.ndarray) -> tuple[Any, pd.DataFrame]:
    """Daily loadings by (date, factor) and specific variances, by NumPy alone."""
    loadings, specific = {}, {}
    for last in lasts:
        window = returns.iloc[last + 1 - TRAIN : last + 1]
        _, sizes, directions = np.linalg.svd(window - window.mean(), full_matrices=False)
        own = (sizes[:, None] * directions)[:FACTORS] / (TRAIN - 1) ** 0.5
        loadings[window.index[-1]] = pd.DataFrame(own, columns=returns.columns)
        specific[window.index[-1]] = window.var() - (own**2).sum(0)
    return pd.concat(loadings), pd.DataFrame(specific).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    for name in sys.argv[1:] or ("curve", "peer"):
        {"curve": curve, "peer": peer}[name]()
