"""Holding limits, against SCIP, HiGHS and published optima. All parts take about half an hour.

python -m experiments.holdings [proofs buy_in tracking combined scenarios or_library]
"""

import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import torchswarm as ts
from experiments import orlib
from experiments.common import moments, shared, show, timed, windows
from experiments.holdings import published, scip
from experiments.holdings.scip import Answer, Problem
from tests.solvers.scenario_mandates import best_few, by_hand

PROCESSES = 2  # SCIP solves one problem on each core, as we do
TIME_LIMIT = 60
COPIES = 32  # of a problem in a timed batch. Unlike seeds, they share no work
SEEDS = 50
MANDATES = (
    {"max_assets": 5, "min_held": 0.05, "max_weight": 0.3},
    {"max_assets": 10, "min_held": 0.02, "max_weight": 0.2},
)


def by_scip(
    problems: Sequence[Problem], found: Sequence[ts.Solution], limits: object
) -> list[Answer]:
    """SCIP's answer to each, within a time limit for all or for each."""
    near = [each.weights[0, 0].numpy() for each in found]
    seconds = np.broadcast_to(limits, len(problems)).tolist()
    with ProcessPoolExecutor(PROCESSES, get_context("spawn")) as pool:
        return list(pool.map(scip.at_its_best, problems, seconds, near))


def proofs() -> None:
    rows = []
    few = ts.Constraints(**MANDATES[0])
    ts.solve(*moments(windows(60, 4)), objective="variance", constraints=few)  # loads the kernels
    for assets in (20, 50, 100, 250, 471):
        for objective in ("sharpe", "variance"):
            is_hard = assets > 100 and objective == "variance"
            means, covs = moments(windows(assets, 5 if is_hard else 50))
            start = time.perf_counter()
            solutions = [
                ts.solve(
                    means, covs, objective=objective, constraints=ts.Constraints(**limits),
                    solver=ts.Exact(),
                )
                for limits in MANDATES
            ]  # fmt: skip
            seconds = time.perf_counter() - start
            status = np.concatenate([each.status[:, 0] for each in solutions])
            gaps = np.concatenate([each.gap[:, 0] for each in solutions])
            row = {"assets": assets, "objective": objective, "problems": len(status)}
            row["% proven"] = 100 * (gaps < 1e-6).mean()
            row |= {"% no gain": 100 * (status == ts.Status.NO_EXCESS_RETURN).mean()}
            row |= {"largest gap": np.nanmax(gaps), "ms each": 1e3 * seconds / len(status)}
            if not is_hard:
                sample = range(2 if assets <= 100 else 1)
                problems = [
                    Problem(means[i], covs[i], objective, m) for i in sample for m in MANDATES
                ]
                row |= _beside_scip(problems, ts.Exact())
            rows.append(row)
    show("Exact() on real windows of 750 days. The last columns are on a sample of them", rows)


def _beside_scip(problems: list[Problem], solver: object) -> dict:
    batched = sum(timed(lambda p=p: p.solve(COPIES, solver=solver))[0] / COPIES for p in problems)
    alone, found = zip(*(timed(lambda p=p: p.solve(solver=solver)) for p in problems), strict=True)
    theirs = by_scip(problems, found, TIME_LIMIT)
    seconds = sum(each.seconds for each in theirs)
    short = [
        problem.shortfall(problem.solve(seeds=SEEDS, solver=solver).value.numpy(), answer.value)
        for problem, answer in zip(problems, theirs, strict=True)
    ]
    return {
        "SCIP proved": f"{sum(each.is_proven for each in theirs)} of {len(theirs)}",
        "% within 0.01%": 100 * (np.array(short) < 1e-4).mean(),
        "worst short": np.max(short),
        "SCIP s": seconds / len(problems),
        "our ms": 1e3 * batched / len(problems),
        "x SCIP": seconds / PROCESSES / batched,
        "x, one a call": seconds / sum(alone),
    }


def buy_in() -> None:
    instances = [published.buy_in(shared(), name) for name in published.BUY_IN]
    problems = [Problem(mean, cov, "variance", limits) for mean, cov, limits, _ in instances]
    seconds, found = zip(
        *(timed(lambda p=p: p.solve(solver=ts.Exact()), 1) for p in problems), strict=True
    )
    rows = []
    for at, theirs in enumerate(by_scip(problems, found, TIME_LIMIT)):
        known = instances[at][3]
        default = problems[at].solve()
        rows.append(
            {
                "instance": published.BUY_IN[at],
                "% over known": 100 * (found[at].value.item() / known - 1),
                "% gap": 100 * found[at].gap.item(),
                "seconds": seconds[at],
                "SCIP % over": 100 * (theirs.value / known - 1),
                "SCIP proved": theirs.is_proven,
                "SCIP s": theirs.seconds,
                "Swarm() % over": 100 * (default.value.item() / known - 1),
                "its % gap": 100 * default.gap.item(),
            }
        )
    show("Exact() on the published instances of minimum buy-in", rows)


def tracking() -> None:
    """With weights that sum to 1, tracking error is the volatility of returns over the index."""
    cases = [(number, names) for number in range(5, 0, -1) for names in (5, 10)]
    problems, found, rows = [], [], []
    for number, names in cases:
        stocks, index = published.index_tracking(shared(), number)
        market = ts.Market(pd.DataFrame(stocks), 0, pd.Series(index), periods_per_year=52)
        row = {"set": number, "stocks": stocks.shape[1], "names": names}
        for label, solver in (("", ts.Exact(node_limit=1000)), ("Exact() ", ts.Exact())):
            few = ts.Constraints(max_assets=names)
            strategy = ts.Strategy(objective="tracking", constraints=few, solver=solver)
            seconds, portfolio = timed(lambda m=market, s=strategy: ts.optimize(m, s), 1)
            row |= {f"{label}% error": 100 * portfolio.value, f"{label}% gap": 100 * portfolio.gap}
            row[f"{label}s"] = seconds
        active = 52 * np.cov((stocks - index[:, None]).T)
        given = np.ones(len(active)), active, "variance", {"max_assets": names}
        problems.append(Problem(*given, on_budget=52 * index.var()))
        found.append(problems[-1].solve())
        rows.append(row)
    limits = [100 * row["s"] for row in rows]
    for row, theirs in zip(rows, by_scip(problems, found, limits), strict=True):
        row |= {"SCIP % error": 100 * theirs.value**0.5, "proved": theirs.is_proven}
    show(
        "In-sample tracking error: 1,000 nodes, the default, and SCIP at 100 x the first",
        rows[::-1],
    )


def combined() -> None:
    by_kind: dict[str, list[Problem]] = {}
    for assets in (15, 30, 60):
        (mean,), (cov,) = moments(windows(assets, 1, seed=assets))
        for kind, (limits, holdings) in _mandates(mean, cov).items():
            # With its return fixed, the best Sharpe ratio is the least variance.
            for objective in ("variance", "sharpe")[: 1 if "target_return" in limits else 2]:
                by_kind.setdefault(kind, []).append(Problem(mean, cov, objective, limits, holdings))
    rows = [{"with": kind} | _beside_scip(each, ts.Swarm()) for kind, each in by_kind.items()]
    show(f"The default solver at 15, 30 and 60 assets, {SEEDS} seeds", rows)


def _mandates(mean: np.ndarray, cov: np.ndarray) -> dict[str, tuple[dict, np.ndarray | None]]:
    assets = len(mean)
    third = assets // 3
    held = np.isin(range(assets), np.linspace(0, assets - 1, 8).round()) / 8
    few = {"max_assets": 8, "min_held": 0.03, "max_weight": 0.3}
    groups = {"groups": {"a": (range(third), 0.2, 0.4), "b": (range(third, 2 * third), 0.25, 0.45)}}
    betas = {"exposures": {"beta": (dict(enumerate(cov.mean(1) / cov.mean())), 0.9, 1.0)}}
    target = {"min_assets": 8, "target_return": float(np.quantile(mean, 0.7))}
    shorts = {"min_weight": -0.2, "max_gross": 1.6}
    return {
        "groups": (few | groups, None),
        "an exposure": (few | betas, None),
        "exactly 8 and a target": (few | target, None),
        "turnover": (few | {"max_turnover": 0.5}, held),
        "shorts": (few | shorts, None),
        "all but the exposure": (few | groups | target | shorts | {"max_turnover": 1.5}, held),
    }


def scenarios() -> None:
    rows = []
    for objective in ("cvar", "drawdown"):
        short, ours, theirs = [], 0.0, 0.0
        for returns in windows(20, 8, rows=500):
            start = time.perf_counter()
            best = by_hand(objective, returns @ best_few(returns, objective, 5))
            theirs += time.perf_counter() - start
            given = {"returns": returns, "objective": objective}
            given["constraints"] = ts.Constraints(max_assets=5)
            ours += timed(lambda given=given: ts.solve(**given), 1)[0]
            short.append(ts.solve(**given, seeds=20).value.numpy() / best - 1)
        row = {"objective": objective, "% within 0.1%": 100 * (np.array(short) < 1e-3).mean()}
        rows.append(row | {"worst short": np.max(short), "our s": ours / 8, "HiGHS s": theirs / 8})
    show("The default solver on 5 of 20 stocks and 500 days: 8 windows x 20 seeds", rows)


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
    PARTS = (proofs, buy_in, tracking, combined, scenarios, or_library)
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
