"""python -m experiments.evidence.dgu: Table 3 of DeMiguel, Garlappi and Uppal (2009).

Each cell is the monthly Sharpe ratio of deciding every month on the 120 before it, without costs.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import torchswarm as ts
from experiments.common import shared

FILES = {
    "S&P_sectors": "SPSectors.txt",
    "industry": "Industry.txt",
    "international": "international.txt",
    "SMB_HML": "F-F_Research_Data_Factors.txt",
    "FF-1-factor": "25_Portfolios_5x5_1Factor.txt",
    "FF-4-factor": "25_Portfolios_5x5_MOM.txt",
}
FIRST_MONTH = "196307"
MONTHS = 120
SCHEDULE = ts.WalkForward(MONTHS, window="rolling")


def published(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "dgu_table3_sharpe.csv", index_col=0)


def excess_returns(path: Path) -> pd.DataFrame:
    """A row of these files holds a date, the risk-free rate, and then the excess returns."""
    rows = [line.split() for line in path.read_text().splitlines()[1:]]
    months = {row[0][:6]: row[2:] for row in rows if row and row[0] >= FIRST_MONTH}
    return pd.DataFrame(months.values(), pd.to_datetime(list(months), format="%Y%m"), dtype=float)


def textbook_rows(returns: pd.DataFrame) -> pd.Series:
    """The rows as the product's own settings state them: fully invested, on sample moments."""
    least_risk = ts.Strategy(objective="variance", covariance="sample", solver=ts.Exact())
    utility = replace(least_risk, objective=ts.Utility(1), constraints=ts.Constraints())
    floor = 1 / (2 * returns.shape[1])
    strategies = {
        "MIN": replace(least_risk, constraints=ts.Constraints(min_weight=-5, max_weight=5)),
        "MIN-C": replace(least_risk, constraints=ts.Constraints()),
        "G-MIN-C": replace(least_risk, constraints=ts.Constraints(min_weight=floor)),
        "MV-C": utility,
        "BS-C": replace(utility, mean="bayes-stein"),
    }
    result = ts.sweep(returns, strategies, schedule=SCHEDULE, fallback="raise")
    sharpe = result.summary.set_index("strategy")["sharpe"]
    return pd.concat([result.baselines["sharpe"].set_axis(["EW"]), sharpe]) / 12**0.5


def authors_rows(returns: pd.DataFrame, *, may_hold_cash: bool = True) -> pd.Series:
    """The two mean-variance rows under the conventions that give the published figures.

    The estimates are those below. The optimum may hold cash, and its risky part is then scaled up
    to the whole capital. A month with no risky part stays in cash.
    """
    limits = ts.Constraints(net=(0, 1) if may_hold_cash else 1)
    utility = ts.Strategy(objective=ts.Utility(1), constraints=limits, solver=ts.Exact())
    strategies = {
        "MV-C": replace(utility, covariance=inflated_covariance),
        "BS-C": replace(utility, mean=jorion_mean, covariance=jorion_covariance),
    }
    optima = ts.sweep(returns, strategies, schedule=SCHEDULE, fallback="raise")
    scaled = {}
    for name in strategies:
        weights = optima.weights("market", name, 0)
        invested = weights.sum(axis=1)
        risky_part = weights.div(invested.where(invested > 1e-9, np.inf), axis=0)
        scaled[name] = ts.Strategy(solver=ts.Weights(risky_part))
    result = ts.sweep(returns, scaled, schedule=SCHEDULE, fallback="raise")
    return result.summary.set_index("strategy")["sharpe"] / 12**0.5


def inflated_covariance(window: pd.DataFrame) -> np.ndarray:
    """The annual sample covariance, scaled so that its inverse is unbiased."""
    rows, assets = window.shape
    return 12 * np.cov(window.T) * (rows - 1) / (rows - assets - 2)


def jorion_mean(window: pd.DataFrame) -> np.ndarray:
    target, _, prior_rows = _prior(window)
    shrinkage = prior_rows / (prior_rows + len(window))
    return (1 - shrinkage) * 12 * window.mean().to_numpy() + shrinkage * target


def jorion_covariance(window: pd.DataFrame) -> np.ndarray:
    """The predictive covariance, which adds the uncertainty of the mean."""
    _, least_variance, prior_rows = _prior(window)
    rows = len(window)
    of_target = prior_rows / (rows * (rows + 1 + prior_rows)) * least_variance
    return inflated_covariance(window) * (1 + 1 / (rows + prior_rows)) + of_target


def _prior(window: pd.DataFrame) -> tuple[float, float, float]:
    """The annual mean and variance of the least risky portfolio, and the prior's weight in rows."""
    mean = 12 * window.mean().to_numpy()
    inverse = np.linalg.inv(inflated_covariance(window))
    target = (inverse @ mean).sum() / inverse.sum()
    monthly_distance = (mean - target) @ inverse @ (mean - target) / 12
    return target, 1 / inverse.sum(), (len(mean) + 2) / monthly_distance


def main() -> None:
    data = shared() / "data" / "dgu2009"
    panels = {name: excess_returns(data / file) for name, file in FILES.items()}
    versions = {
        "textbook": textbook_rows,
        "their estimates": lambda returns: authors_rows(returns, may_hold_cash=False),
        "their estimates and budget": authors_rows,
    }
    found = {
        version: pd.DataFrame({name: rows(returns) for name, returns in panels.items()})
        for version, rows in versions.items()
    }
    order = found["textbook"].index
    table = pd.concat({"published": published(data).loc[order]} | found).swaplevel().loc[order]
    print(table.to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
