"""Holding limits: against optima that SCIP proves, and Gurobi's on the OR-Library problems.

python -m experiments.holdings
"""

import json
import time

import numpy as np
from pyscipopt import Model, quicksum

import torchswarm as ts
from experiments import orlib
from experiments.common import daily_returns, shared, show, timed

SEEDS = 200
TIME_LIMIT = 150
# market, every nth column, first row, most assets, least held, cap
MORE_CASES = [
    ("china_a50", 1, 0, 6, 0.05, 0.3),
    ("omxc20", 1, 0, 4, 0.1, 0.4),
    ("sp500", 6, 750, 8, 0.05, 0.25),
    ("sp500", 3, 0, 10, 0.02, 0.2),
    ("sp500", 2, 0, 10, 0.02, 0.2),
    ("sp500", -250, 0, 8, 0.05, 0.25),  # the last 250 columns
]


def scip_sharpe(mean: np.ndarray, cov: np.ndarray, limits: ts.Constraints) -> tuple[float, bool]:
    """The best Sharpe and whether it is proven: least y'Cy with mean'y = 1, for y = k w."""
    model, assets = Model(), range(len(mean))
    model.hideOutput()
    model.setParam("limits/time", TIME_LIMIT)
    largest = 1 / 0.05  # of k; no optimum here earns under 5% a year
    k, risk = model.addVar(ub=largest), model.addVar()
    y, held = [model.addVar() for _ in assets], [model.addVar(vtype="B") for _ in assets]
    for weight, chosen in zip(y, held, strict=True):
        model.addCons(weight <= limits.max_weight * k)
        model.addCons(weight <= limits.max_weight * largest * chosen)
        model.addCons(weight >= limits.min_held * (k - largest * (1 - chosen)))
    model.addCons(quicksum(y) == k)
    model.addCons(quicksum(held) <= limits.max_assets)
    model.addCons(quicksum(mean[i] * y[i] for i in assets) == 1)
    model.addCons(quicksum(cov[i, j] * y[i] * y[j] for i in assets for j in assets) <= risk)
    model.setObjective(risk)
    model.optimize()
    w = np.array([model.getVal(each) for each in y])
    return mean @ w / np.sqrt(w @ cov @ w), model.getStatus() == "optimal"


def proven_cases() -> None:
    known = json.loads((shared() / "reference" / "cardinality_optima.json").read_text())
    cases = [
        (
            each["market"],
            each["every_nth_column"],
            0,
            each["max_assets"],
            each["min_held"],
            each["max_weight"],
        )
        for each in known
    ]
    rows = []
    for market, nth, first, most, least, cap in cases + MORE_CASES:
        returns = daily_returns(market)[
            first:, slice(nth, None) if nth < 0 else slice(None, None, nth)
        ]
        mean, cov = returns.mean(0) * 252, np.cov(returns.T) * 252
        limits = ts.Constraints(max_assets=most, min_held=least, max_weight=cap)
        start = time.perf_counter()
        best, proven = scip_sharpe(mean, cov, limits)
        theirs = time.perf_counter() - start
        # Copies, not seeds, so that no work is shared between them in the timing.
        copies = np.tile(mean, (100, 1)), cov
        seconds, _ = timed(lambda c=copies, limits=limits: ts.solve(*c, constraints=limits), 1)
        short = 100 * (
            1 - ts.solve(mean, cov, constraints=limits, seeds=SEEDS).value.numpy() / best
        )
        rows.append(
            {
                "market": market,
                "assets": len(mean),
                "most": most,
                "proven": proven,
                "Sharpe": f"{best:.6f}",
            }
            | {"% within 0.01%": 100 * (short < 0.01).mean(), "worst % short": short.max()}
            | {"SCIP s": theirs, "our ms": 10 * seconds, "x SCIP": theirs * 100 / seconds}
        )
    show(f"Maximum Sharpe under holding limits, {SEEDS} seeds", rows)


def or_library() -> None:
    limits, rows = ts.Constraints(min_assets=10, max_assets=10, min_held=0.01), []
    for number in range(1, 5):
        (mean, cov), short = orlib.problem(number), []
        for share, minimum in orlib.gurobi_minima(number):
            found = ts.solve(
                (1 - share) * mean,
                cov,
                objective=ts.Utility(2 * share),
                constraints=limits,
                seeds=20,
            )
            short.append((-found.value.numpy() - minimum) / abs(minimum))
        matched = 100 * (np.array(short) <= 1e-4).mean()
        rows.append({"file": f"port{number}", "assets": len(mean), "% matched or beaten": matched})
    show("Exactly 10 assets, 50 points x 20 seeds, within Gurobi's gap of 1e-4", rows)


if __name__ == "__main__":
    or_library()
    proven_cases()
