"""Each toy works in `solve`, `optimize` and stored sweeps, against an independent answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import torchswarm as ts
from tests import toys
from tests.solvers.oracle import random_moments
from tests.sweeps.support import SCHEDULE, assert_same, returns

LONG_ONLY = ts.Constraints()
SMALL = ts.Swarm(particles=16, iterations=30)


def test_an_objective_on_scenarios_reaches_its_linear_program():
    table = returns(5)
    rows = len(table)
    best = linprog(
        [0] * 5 + [1], np.c_[-table, -np.ones(rows)], np.zeros(rows), [[1] * 5 + [0]], [1]
    ).fun
    strategy = ts.Strategy(objective=toys.WorstLoss(), constraints=LONG_ONLY, solver=SMALL)
    portfolio = ts.optimize(table, strategy)
    assert portfolio.value == pytest.approx(best, rel=1e-4)
    assert portfolio.value == pytest.approx(-portfolio.returns.min())
    with pytest.raises(ts.InputError, match=r"WorstLoss.* is not one"):
        replace(strategy, solver=ts.Exact())


@pytest.mark.parametrize("engine", ["numba", "torch"])
def test_a_convex_objective_is_solved_exactly_and_by_every_engine(engine):
    # By hand: 0.12 - 0.04 w = 0.10 - 0.04 (1 - w).
    problem = {"mean": [0.12, 0.10], "cov": np.eye(2) * 0.04, "constraints": LONG_ONLY}
    for solver, within in ((ts.Exact(), 1e-8), (ts.Swarm(polish=False), 1e-3)):
        found = ts.solve(**problem, objective=toys.Kelly(), solver=solver, engine=engine)
        np.testing.assert_allclose(found.weights[0, 0], [0.75, 0.25], atol=within)
        assert found.value.item() == pytest.approx(0.1025)
        assert found.gap.item() < within


@pytest.mark.parametrize("assets", [8, 500])
def test_a_limit_binds_as_the_linear_program_says(assets):
    mean = np.sqrt(np.arange(assets)) / 100
    betas = np.arange(assets) / 10
    cap = betas.mean() / 2
    best = -linprog(-mean, [betas], [cap], [np.ones(assets)], [1], (0, 0.5)).fun
    limits = toys.WithBeta(max_beta=cap, max_weight=0.5)
    found = ts.solve(mean, np.eye(assets), objective=ts.Utility(0), constraints=limits)
    assert found.value.item() == pytest.approx(best, rel=1e-8)
    assert found.gap.item() < 1e-8


@pytest.mark.parametrize(
    "choices",
    [
        {"solver": replace(SMALL, polish=False)},
        {"objective": "cvar", "solver": SMALL},
        {"clustering": ts.Hierarchical(clusters=5, min_size=1)},
        {"constraints": toys.WithBeta(max_beta=0.3, max_assets=3), "solver": SMALL},
    ],
    ids=["bare", "scenarios", "clusters", "holding limits"],
)
def test_every_solver_honours_a_limit(choices):
    table = returns(8) + np.arange(8) / 1000  # the high betas are the attractive ones
    strategy = ts.Strategy(**{"constraints": toys.WithBeta(max_beta=0.3)} | choices)
    assert ts.optimize(table, strategy).weights @ (np.arange(8) / 10) == pytest.approx(0.3, 1e-2)
    with pytest.raises(ts.InputError, match="max_beta is -1"):
        toys.WithBeta(max_beta=-1)


def test_a_risk_model_and_a_solver_agree_with_hand_arithmetic():
    table = returns(5)
    by_hand = 1 / table.var() / (1 / table.var()).sum()
    base = ts.Strategy(objective="variance", constraints=LONG_ONLY)
    modelled = ts.optimize(table, replace(base, covariance=toys.Diagonal()))
    ruled = ts.optimize(table, replace(base, covariance="sample", solver=toys.InverseVariance()))
    np.testing.assert_allclose(modelled.weights, by_hand)
    np.testing.assert_allclose(ruled.weights, by_hand)
    best = ts.optimize(table, replace(base, covariance="sample")).value
    assert ruled.gap == pytest.approx(ruled.value / best - 1, rel=1e-6)
    assert (ruled.engine, ruled.steps, len(ruled.history)) == ("rule", 0, 0)


def test_the_verifier_does_not_trust_a_solver():
    mean, _ = random_moments(0, 3)
    limits = ts.Constraints(max_weight=0.5)
    found = ts.solve(
        mean + 1, np.diag([1, 9, 9]), constraints=limits, solver=toys.InverseVariance()
    )
    assert found.status.item() == ts.Status.FAILED
    assert not found.weights.any()


@pytest.mark.filterwarnings("ignore:.*are left out")
def test_a_mean_model_sees_each_windows_dates_and_labels():
    table = returns(5)
    table.iloc[:30, 0] = np.nan  # so that the window's columns are not the market's
    strategy = ts.Strategy(
        mean=toys.Favourite("HEALTH1", months=(8,)), objective=ts.Utility(0), constraints=LONG_ONLY
    )
    weights = ts.sweep(table, strategy, schedule=SCHEDULE).weights("market", "strategy", 0)
    expected = pd.Series([0.0, 1.0, 0.0], weights.index)
    pd.testing.assert_series_equal(weights["HEALTH1"], expected, check_names=False)


@pytest.mark.long
def test_all_of_them_are_stored_resumed_and_reported(tmp_path):
    def sweep(out, seeds, asset="TECH1"):
        strategies = {
            "objective": ts.Strategy(
                objective=toys.WorstLoss(), solver=replace(SMALL, polish=False)
            ),
            "limit": ts.Strategy(constraints=toys.WithBeta(max_beta=0.1)),
            "estimators": ts.Strategy(mean=toys.Favourite(asset), covariance=toys.Diagonal()),
            "solver": ts.Strategy(constraints=LONG_ONLY, solver=toys.InverseVariance()),
        }
        return ts.sweep(returns(5), strategies, seeds=seeds, schedule=SCHEDULE, out=out)

    sweep(tmp_path, 2)
    assert_same(sweep(tmp_path, 3), sweep(None, 3))
    with pytest.raises(ts.InputError, match=r"estimators.mean.asset was .TECH1."):
        sweep(tmp_path, 3, "BANK1")
    page = ts.load(tmp_path).report(tmp_path / "toys.html").read_text()
    assert all(name in page for name in ("WorstLoss", "Max beta", "Diagonal", "InverseVariance"))
