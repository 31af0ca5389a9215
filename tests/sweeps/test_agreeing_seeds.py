"""Seeds that can't differ are solved once, and whatever shows them says so."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchswarm as ts
from tests.sweeps.support import QUICK, SCHEDULE, assert_same, returns, two_markets
from torchswarm.solvers import driver
from torchswarm.solvers.search import engines
from torchswarm.sweeps import ledger

SMALL = ts.Swarm(particles=8, iterations=6)
DEFAULT = ts.Strategy(solver=SMALL)
STEPPED = replace(DEFAULT, constraints=ts.Constraints(max_turnover=0.2), cost_horizon=3)
CONVEX = {
    "box": DEFAULT,
    "clustered": replace(DEFAULT, clustering="kmeans", objective="variance"),
    "loose count": replace(DEFAULT, constraints=ts.Constraints(max_assets=50)),
}


def sweep(*arguments, **options):
    return ts.sweep(*arguments, **{"schedule": SCHEDULE, "cost_bps": 3} | options)


@pytest.fixture
def swarms(monkeypatch):
    """How many swarms each call of an engine ran."""
    counts = []
    real = engines.run

    def counted(*given):
        result = real(*given)
        counts.append(result.steps.numel())
        return result

    monkeypatch.setattr(engines, "run", counted)
    return counts


@pytest.mark.parametrize("stored", [False, True])
def test_one_backtest_gives_every_seed_what_its_own_swarm_would(
    monkeypatch, swarms, tmp_path, stored
):
    swarmed = sweep(two_markets(), CONVEX, seeds=[4, 2, 9], engine="numba")
    assert sum(swarms) == 3 * 3 * (5 + 3)
    swarms.clear()
    backtests = []
    real = ledger.Account
    monkeypatch.setattr(
        ledger, "Account", lambda *given: backtests.append(given[1]) or real(*given)
    )
    options = {"seeds": [4, 2, 9], "chunk_size": 6, "out": tmp_path if stored else None}
    assert_same(sweep(two_markets(), CONVEX, **options), swarmed)
    assert (swarms, backtests) == ([], [1] * 3 * 2)


def test_stepped_dates_are_solved_once_too(swarms):
    many = sweep(two_markets(), STEPPED, seeds=5)
    exact = sweep(two_markets(), replace(STEPPED, solver=ts.Exact()))
    assert not swarms
    assert many.weights("wide", "strategy", 4).equals(exact.weights("wide", "strategy", 0))


def test_holdings_that_are_proven_need_no_swarm(swarms):
    few = replace(DEFAULT, constraints=ts.Constraints(min_assets=6, min_held=0.12))
    many = sweep(returns(), few, seeds=3)
    exact = sweep(returns(), replace(few, solver=ts.Exact()))
    assert not swarms
    assert many.weights("market", "strategy", 2).equals(exact.weights("market", "strategy", 0))


@pytest.mark.parametrize(
    "strategy",
    [
        QUICK,
        ts.Strategy.paper(particles=8, iterations=6),
        replace(DEFAULT, objective="calmar", constraints=ts.Constraints(max_assets=3)),
        replace(QUICK, objective="var"),
    ],
    ids=["bare", "paper", "holding limits", "scenarios"],
)
def test_swarms_run_where_they_can_change_the_answer(swarms, strategy):
    sweep(returns(), strategy, seeds=2)
    assert sum(swarms) == 2 * 3


def test_resampled_seeds_differ_without_a_swarm(swarms):
    result = sweep(returns(), replace(DEFAULT, resample=True), seeds=3)
    assert not swarms
    assert result.summary["sharpe"].nunique() == 3


def test_seeds_get_their_swarms_where_the_exact_solver_fails(monkeypatch):
    real = driver.relax

    def failing_once(*given):
        relaxation = real(*given)
        relaxation.status[0] = ts.Status.FAILED
        return relaxation

    monkeypatch.setattr(driver, "relax", failing_once)
    weights = sweep(returns(), DEFAULT, seeds=3).weights("market", "strategy")
    assert weights.groupby("date").nunique().max(axis=1).tolist() == [3, 1, 1]


def test_solve_runs_swarms_only_when_asked(swarms):
    problem = {"mean": [0.1, 0.05, 0.02], "cov": np.eye(3), "solver": SMALL, "seeds": 4}
    plain = ts.solve(**problem)
    assert (swarms, plain.used_seeds, plain.steps.tolist()) == ([], False, [[0] * 4])
    for asked in ({"trace": True}, {"engine": "numba"}):
        found = ts.solve(**problem, **asked)
        assert swarms.pop() == 4 and found.steps.tolist() == [[6] * 4]
        assert torch.equal(found.weights, plain.weights)
    plain.weights[0, 0] = 0  # each seed has its own copy
    assert plain.weights[0, 1].sum() == pytest.approx(1)


def test_a_portfolio_runs_its_swarm_when_its_history_is_read(swarms):
    eager = ts.optimize(returns(), DEFAULT, engine="numba")
    swarms.clear()
    lazy = pickle.loads(pickle.dumps(ts.optimize(returns(), DEFAULT)))
    assert not swarms
    assert lazy.history.equals(eager.history) and lazy.steps == eager.steps == 6
    assert swarms == [1]


def test_a_resampled_average_is_scored_without_a_swarm(swarms):
    portfolio = ts.optimize(returns(), replace(DEFAULT, resample=True), resamples=5)
    weights = portfolio.weights
    by_hand = weights @ portfolio.mean / np.sqrt(weights @ portfolio.cov @ weights)
    assert portfolio.value == pytest.approx(by_hand, rel=1e-14)
    assert not swarms


def test_tables_and_reports_say_that_the_seeds_agree(tmp_path):
    limited = replace(DEFAULT, constraints=ts.Constraints(max_weight=0.3))
    result = sweep(returns(), {"boxed": DEFAULT, "limited": limited}, seeds=3)
    comparison = result.compare()
    assert comparison.table["seeds_agree"].iloc[:2].all()
    assert "The seeds agree" in repr(comparison) and "wins" not in repr(comparison)
    page = result.report(tmp_path / "agree.html").read_text()
    for text in (page, result._repr_html_()):
        assert "The seeds agree: every seed" in text and "won" not in text.split("base64")[0]
        assert "The weights of boxed come from the paper" in text
    assert "Spread over seeds" not in page and "Distance from the optimum" not in page
    assert "boxed, limited are proven optimal" in page


def test_they_still_show_the_seeds_that_differ(tmp_path):
    result = sweep(returns(), {"exact": DEFAULT, "bare": QUICK}, seeds=3)
    assert result.compare().table["seeds_agree"].iloc[:2].tolist() == [True, False]
    page = result.report(tmp_path / "mixed.html").read_text()
    assert "The seeds agree for exact" in page and "All weights come from the paper" in page
    assert "Spread over seeds" in page and "Distance from the optimum" in page
