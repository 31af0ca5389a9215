"""python -m experiments.mandates: walk-forward decisions a second beside skfolio, on 50 stocks.

Each job is one strategy on expanding windows, with estimation and, on our side, a backtest with
costs. skfolio runs as a plain loop on arrays and as a loop on two processes; the quicker counts.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from skfolio.cluster import HierarchicalClustering, LinkageMethod
from skfolio.moments import BaseMu
from skfolio.optimization import HierarchicalRiskParity, MeanRisk, ObjectiveFunction, RiskBudgeting
from skfolio.prior import EmpiricalPrior
from skfolio.seriation import HierarchicalSeriation

import torchswarm as ts
from experiments.common import race, shared, show

VOLATILITY = 0.2
BETA = 0.05


class Given(BaseMu):
    def __init__(self, mu: np.ndarray) -> None:
        self.mu = mu

    def fit(self, X: Any, y: Any = None) -> "Given":
        self.mu_ = self.mu
        return self


def jobs(returns: pd.DataFrame) -> dict[str, tuple[ts.Strategy, Callable[[Any], Any]]]:
    """Our strategy, and skfolio's model for a date."""
    forecasts = 0.08 + 0.1 * np.log1p(returns).rolling(252).sum()  # shrunk momentum
    index = returns.mean(axis=1)
    betas = returns.rolling(252).cov(index).div(index.rolling(252).var(), axis=0)

    def prior(date: Any) -> EmpiricalPrior:
        return EmpiricalPrior(Given(forecasts.loc[date].to_numpy() / 252))

    def capped(date: Any) -> MeanRisk:
        return MeanRisk(
            objective_function=ObjectiveFunction.MAXIMIZE_RETURN,
            prior_estimator=prior(date),
            max_variance=VOLATILITY**2 / 252,
        )

    def neutral(date: Any) -> MeanRisk:
        beta = betas.loc[date].to_numpy()
        return MeanRisk(
            objective_function=ObjectiveFunction.MAXIMIZE_UTILITY,
            risk_aversion=5,  # it has no half
            prior_estimator=prior(date),
            budget=0,
            min_weights=-0.1,
            max_weights=0.1,
            left_inequality=np.stack([beta, -beta]),
            right_inequality=np.array([BETA, BETA]),
        )

    def hrp(date: Any) -> HierarchicalRiskParity:
        tree = HierarchicalClustering(max_clusters=2, linkage_method=LinkageMethod.SINGLE)
        order = HierarchicalSeriation(
            hierarchical_clustering_estimator=tree, optimal_ordering=False
        )
        return HierarchicalRiskParity(seriation_estimator=order)

    ours = partial(ts.Strategy, covariance="sample")
    exposures = {"beta": (betas, -BETA, BETA)}
    hedged = ts.Constraints(net=0, min_weight=-0.1, max_weight=0.1, exposures=exposures)
    calm = ts.Constraints(max_volatility=VOLATILITY)
    return {
        "forecasts, volatility cap": (
            ours(mean=forecasts, objective="return", constraints=calm),
            capped,
        ),
        "market-neutral": (
            ours(mean=forecasts, objective=ts.Utility(10), constraints=hedged),
            neutral,
        ),
        "risk parity": (ours(solver=ts.RiskParity()), lambda date: RiskBudgeting()),
        "HRP": (ours(solver=ts.HRP()), hrp),
    }


def our_run(market: ts.Market, strategy: ts.Strategy, every: Any) -> pd.DataFrame:
    schedule = ts.WalkForward(every=every)
    result = ts.sweep(market, strategy, schedule=schedule, cost_bps=5, fallback="raise")
    return result.weights("market", "strategy", 0)


def _fitted(model: Any, window: np.ndarray) -> np.ndarray:
    return model.fit(window).weights_


def peers_run(
    returns: pd.DataFrame, model: Callable[[Any], Any], dates: pd.Index, processes: int
) -> np.ndarray:
    values = returns.to_numpy()
    stops = returns.index.get_indexer(dates) + 1
    fits = (
        delayed(_fitted)(model(date), values[:stop])
        for date, stop in zip(dates, stops, strict=True)
    )
    return np.array(Parallel(processes)(fits))


def fifty_stocks() -> pd.DataFrame:
    """The daily returns of every ninth stock of the S&P 500."""
    prices = ts.read_prices(shared() / "data" / "markets" / "sp500.csv")
    return ts.to_returns(prices.iloc[:, ::9].iloc[:, :50])


def main() -> None:
    torch.set_num_threads(2)
    returns = fifty_stocks()
    market = ts.Market(returns, periods_per_year=252)
    rows = []
    for name, (strategy, model) in jobs(returns).items():
        for every in (1, "1W"):
            dates = our_run(market, strategy, every).index
            runs = {"ours": partial(our_run, market, strategy, every)}
            runs |= {count: partial(peers_run, returns, model, dates, count) for count in (1, 2)}
            found = race(runs, 5 if every == 1 else 3)
            seconds, weights = found.pop("ours")
            theirs, their_weights = min(found.values(), key=lambda run: run[0])
            rows.append(
                {
                    "job": name,
                    "decisions": len(dates),
                    "ours a second": len(dates) / seconds,
                    "skfolio a second": len(dates) / theirs,
                    "our lead": theirs / seconds,
                    "largest difference in a weight": np.abs(weights - their_weights).max().max(),
                }
            )
    show("Walk-forward on 50 stocks, monthly and weekly", rows)


if __name__ == "__main__":
    main()
