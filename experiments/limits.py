"""python -m experiments.limits: what a limit adds to the time of a solve, and of a sweep."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch

import torchswarm as ts
from experiments.common import moments, race, show, windows
from experiments.grids import TURNOVER, nifty

CAPPED = ts.Constraints(max_weight=0.1)
OBJECTIVES = ["sharpe", "variance", "cvar", "sortino", "cdar"]
SLACK = {
    "volatility": {"max_volatility": 1.0},
    "CVaR": {"max_risk": {"cvar": 0.2}},
    "drawdown": {"max_risk": {"drawdown": 0.8}},
    "gross": {"max_gross": 3.0},
    "turnover": {"max_turnover": 2.0},
    "holdings": {"max_assets": 49},
}


def slack_limits(problems: int) -> None:
    returns = np.stack(windows(50, problems, rows=500))
    held = np.full((problems, 50), 1 / 50)
    mean, cov = moments(list(returns))
    jobs = {name: {"returns": returns, "objective": name} for name in OBJECTIVES}
    jobs["sharpe, of moments"] = {"mean": mean, "cov": cov}
    rows = []
    for objective, given in jobs.items():
        solve = partial(ts.solve, **given, solver=ts.Exact(), device="cpu")
        runs = {"none": partial(solve, constraints=CAPPED)}
        for name, limit in SLACK.items():
            if "max_risk" in limit and "returns" not in given:
                continue
            holdings = {"holdings": held} if name == "turnover" else {}
            runs[name] = partial(solve, constraints=replace(CAPPED, **limit), **holdings)
        found = race(runs, 15 if problems == 1 else 5)
        seconds, free = found.pop("none")
        for name, (_, solution) in found.items():
            assert torch.allclose(solution.value, free.value, rtol=1e-6), f"{name} binds"
        ratios = {name: each / seconds for name, (each, _) in found.items()}
        rows.append({"objective": objective, "ms without": 1000 * seconds} | ratios)
    show(f"Time with a limit that does not bind, over time without: {problems} a call", rows)


def turnover() -> None:
    sweep = partial(ts.sweep, nifty(), schedule=ts.WalkForward(every="1W"), cost_bps=5)
    runs = {
        cap: lambda cap=cap: (
            sweep(ts.Strategy(constraints=replace(CAPPED, max_turnover=cap))).summary
        )
        for cap in (None, TURNOVER)
    }
    (free, _), (limited, _) = race(runs, 15).values()
    row = {"ms without": 1000 * free, "ms with": 1000 * limited, "ratio": limited / free}
    show("A weekly sweep of maximum Sharpe, with and without a limit on turnover", [row])


if __name__ == "__main__":
    torch.set_num_threads(2)
    warnings.simplefilter("ignore", ts.InputWarning)
    slack_limits(1)
    slack_limits(64)
    turnover()
