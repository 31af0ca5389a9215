"""Large books against Clarabel on the factor form. The books are synthetic.

python -m experiments.large_books [solves] [memory] [random]

Clarabel's time is that of its own solve at its default tolerances, without CVXPY's set-up, and with
the quicker of two ways to state impact. Ours is that of the whole call, with its proof.
"""

import resource
import subprocess
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from cvxpy import SolverError

import torchswarm as ts
from experiments.common import show, timed
from tests.solvers.books import AMOUNT, Book, factor_model, random_book


def desk_book(assets: int, factors: int, steps: int = 1, *, with_impact: bool) -> Book:
    """Neutral in money and to the market, with ten sector bands, costs and a turnover limit."""
    rng = np.random.default_rng(assets)
    model = factor_model(rng, assets, factors)
    means = rng.normal(0, 0.03, assets) * 0.7 ** np.arange(steps)[:, None]
    holdings = rng.normal(0, 1.5 / assets, assets).clip(-5 / assets, 5 / assets)
    sectors = {str(at): ts.Group(range(at, assets, 10), -0.02, 0.02) for at in range(10)}
    limits = {"min_weight": -10 / assets, "max_weight": 10 / assets, "net": 0, "max_gross": 2}
    limits |= {"max_turnover": 0.5, "groups": sectors}
    limits["exposures"] = {"beta": (pd.Series(model[0][:, 0]), 0, 0)}
    volumes = rng.lognormal(np.log(AMOUNT * 30 / assets), 1, assets) if with_impact else None
    return Book(
        means, *model, ts.Utility(10), limits, holdings - holdings.mean(), 0.005, 0, volumes
    )


def ours(book: Book, engine: str = "auto") -> Callable[[], tuple[float, float]]:
    """A call that gives the value and the gap."""
    model = ts.Factors(loadings=book.loadings, factor_cov=book.factor_cov, specific=book.specific)
    choices = {"objective": book.objective, "constraints": ts.Constraints(**book.limits)}
    costs = {"holdings": book.holdings, "cost": book.cost, "impact": book.impact_rates}
    mean = book.means[0] if len(book.means) == 1 else ts.Plan(list(book.means))

    def run() -> tuple[float, float]:
        found = ts.solve(mean, model, solver=ts.Exact(), engine=engine, **choices, **costs)
        return found.value.item(), found.gap.item()

    return run


def clarabel(book: Book) -> tuple[float, float]:
    """Its seconds, and the value."""
    found = []
    for has_power_cones in (False, True)[: 1 + (book.volumes is not None)]:
        problem, _ = replace(book, has_power_cones=has_power_cones).problem()
        with suppress(SolverError):
            problem.solve("CLARABEL")
            found.append((problem.solver_stats.solve_time, problem.value))
    return min(found)


def solves() -> None:
    rows = []
    for assets, factors, steps in ((2000, 50, 1), (10_000, 100, 1), (461, 20, 5)):
        for with_impact in (False, True):
            book = desk_book(assets, factors, steps, with_impact=with_impact)
            peer, best = clarabel(book)
            row: dict[str, Any] = {"assets": assets, "factors": factors, "steps": steps}
            row |= {"impact": with_impact, "Clarabel s": peer}
            for engine in ("auto", "torch"):
                seconds, (value, gap) = timed(ours(book, engine), 5)
                row |= {f"{engine} s": seconds, f"{engine} lead": peer / seconds}
                row |= {f"{engine} ahead": (value - best) / abs(best), f"{engine} gap": gap}
            rows.append(row)
    show("One book", rows)


def memory() -> None:
    """Each size has a process of its own, whose peak includes PyTorch."""
    rows = []
    for assets in (2000, 20_000, 50_000):
        command = [sys.executable, "-m", __spec__.name, "--one", str(assets)]
        figures = map(float, subprocess.check_output(command, text=True).split())
        rows.append(
            {"assets": assets} | dict(zip(("solve s", "optimize s", "GiB"), figures, strict=True))
        )
    show("50 factors with impact; optimize also finds them in 500 rows", rows)


def _one(assets: int) -> None:
    book = desk_book(assets, 50, with_impact=True)
    rng = np.random.default_rng(0)
    common = rng.multivariate_normal(np.zeros(50), book.factor_cov / 252, 500) @ book.loadings.T
    common += rng.normal(size=common.shape) * book.volatility
    market = ts.Market(pd.DataFrame(common, pd.bdate_range("2020", periods=500)))
    strategy = ts.Strategy(
        objective=book.objective,
        mean=pd.Series(book.means[0]),
        covariance=ts.Factors(50),
        constraints=ts.Constraints(**book.limits),
    )
    given = {"holdings": pd.Series(book.holdings), "cost_bps": 50}
    impact = ts.Impact(pd.Series(book.volumes), AMOUNT)
    whole, _ = timed(lambda: ts.optimize(market, strategy, impact=impact, **given))
    print(
        timed(ours(book), 5)[0], whole, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    )


def random(count: int = 600) -> None:
    """Random objectives, limits, costs and plans, on 3 to 600 assets."""
    statuses, errors, gaps = Counter[tuple[str, str]](), [0.0], [0.0]
    for seed in range(count):
        book = random_book(seed)
        best = book.optimum()
        for engine in ("auto", "torch"):
            try:
                found = book.optimize(engine=engine)
            except ts.InputError:
                statuses["no optimum" if best is None else "an optimum", "refused"] += 1
                continue
            statuses["no optimum" if best is None else "an optimum", found.status] += 1
            if best is not None and found.status == "ok":
                errors.append((best[0] - found.value) / abs(best[0]))
                gaps.append(found.gap)
    show("Statuses", [{"Clarabel": a, "ours": b, "solves": n} for (a, b), n in statuses.items()])
    show("The worst", [{"behind": max(errors), "ahead": -min(errors), "gap": np.max(gaps)}])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--one"]:
        _one(int(sys.argv[2]))
    else:
        for name in sys.argv[1:] or ("solves", "memory", "random"):
            {"solves": solves, "memory": memory, "random": random}[name]()
