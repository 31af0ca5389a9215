"""Caps on risk where a search or a rule chooses: holding limits, a swarm, and fixed formulas."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts

pytest.importorskip("cvxpy")

import cvxpy as cp

from tests.solvers.pairings import CAPS, PPY, Model, Risk
from tests.solvers.test_edges import CDAR, CVAR, ULCER, least, long, small

DRAWDOWN, VOLATILITY = Risk("drawdown"), Risk("volatility")
FEW = {"max_assets": 2}
CHUNKY = {"max_assets": 3, "min_assets": 3, "min_held": 0.2}
SOLVERS = {"exact": ts.Exact(), "default": ts.Swarm()}


def supports(p, holding):
    """The floors and caps on the weights, for each choice of as many assets as may be held."""
    for names in combinations(range(p.assets), holding["max_assets"]):
        held = np.isin(np.arange(p.assets), names) * 1.0
        yield holding.get("min_held", 0.0) * held, held


def best_support(p, holding):
    found = [p.optimum(*bounds) for bounds in supports(p, holding)]
    assert all(each.status != "unsure" for each in found)
    solved = [each for each in found if each.status == "ok"]
    return (max if p.maximises else min)(solved, key=lambda each: each.value)


def least_on_a_support(p, risk, holding):
    models = (Model(p, *bounds) for bounds in supports(p, holding))
    return min(p.loss(risk, model.minimise(model.loss(risk) / risk.size)) for model in models)


@cache
def enumerated(kind, risk, holding):
    """A pairing whose cap, if it has one, rules out the best holdings without it."""
    p, holding = (
        small(kind, 1, assets=7, rows=40, aversion=4.0 * ("utility" in kind)),
        dict(holding),
    )
    if risk is not None:
        edge = least_on_a_support(p, risk, holding)
        free = p.loss(risk, best_support(p, holding).weights)
        assert free > 1.01 * edge
        p = replace(p, caps={risk: (edge + free) / 2})
    return p, best_support(p, holding)


def run(p, solver, objective=None, **limits):
    limits |= {CAPS[risk.name]: cap for risk, cap in p.caps.items() if risk.name in CAPS}
    caps = {risk.public(): cap for risk, cap in p.caps.items() if risk.name not in CAPS}
    strategy = ts.Strategy(
        objective=objective or p.objective(),
        constraints=ts.Constraints(**limits, max_risk=caps or None),
        covariance="sample",
        solver=solver,
    )
    table = pd.DataFrame(p.returns, pd.bdate_range("2020-01-01", periods=p.rows))
    market = ts.Market(table.add_prefix("A"), periods_per_year=PPY)
    return ts.optimize(market, strategy)


def assert_holds(weights, holding):
    held = weights[weights != 0]
    assert holding.get("min_assets", 1) <= len(held) <= holding["max_assets"]
    assert held.min() >= holding.get("min_held", 0.0) - 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kind", "risk", "holding"),
    [
        ("sharpe", CVAR, FEW),
        long("ratio ulcer", None, FEW),
        long("ulcer", None, CHUNKY),
        long("ratio CVaR", None, CHUNKY),
        long("return", ULCER, CHUNKY),
        long("variance", CDAR, FEW),
        long("return", DRAWDOWN, FEW),
        long("ratio CDaR", CVAR, FEW),
        long("ratio CVaR", VOLATILITY, FEW),
        long("sortino", CVAR, FEW),
    ],
    ids=str,
)
def test_holding_limits_give_the_best_of_all_supports(kind, risk, holding, solver):
    p, best = enumerated(kind, risk, tuple(holding.items()))
    found = run(p, SOLVERS[solver], **holding)
    assert found.status == "ok"
    assert p.breach(found.weights) <= 1e-9
    assert_holds(found.weights, holding)
    assert found.value == pytest.approx(p.value(found.weights), rel=1e-9)
    assert found.value == pytest.approx(best.value, rel=1e-6)
    assert solver == "default" or found.gap < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("risk", [CVAR, ULCER], ids=str)
def test_a_cap_that_only_more_holdings_could_meet_is_proven_infeasible(risk, solver):
    p = small("sharpe", 1, assets=7, rows=40)
    edge = least_on_a_support(p, risk, FEW)
    assert least(p, risk) < 0.999 * edge
    with pytest.raises(ts.InputError, match="infeasible"):
        run(replace(p, caps={risk: 0.999 * edge}), SOLVERS[solver], **FEW)
    over = replace(p, caps={risk: 1.001 * edge})
    found = run(over, SOLVERS[solver], **FEW)
    assert over.breach(found.weights) <= 1e-9
    assert_holds(found.weights, FEW)


def annual_mean(returns):
    return PPY * returns.mean(-1)


def near_the_least(kind, risk, share=0.3):
    p = small(kind, 1, assets=7, rows=40)
    edge = least(p, risk)
    return replace(p, caps={risk: edge + share * (p.loss(risk, p.optimum().weights) - edge)})


@pytest.mark.long
@pytest.mark.parametrize("risk", [CVAR, DRAWDOWN], ids=str)
def test_an_own_objective_keeps_to_a_cap_and_nears_the_optimum(risk):
    p = near_the_least("return", risk)
    found, best = run(p, ts.Swarm(), annual_mean), p.optimum()
    assert found.status == "ok"
    assert p.breach(found.weights) <= 1e-9
    assert found.value == pytest.approx(p.value(found.weights), rel=1e-9)
    assert 0.99 * best.value <= found.value <= best.value * (1 + 1e-6)


@pytest.mark.parametrize(
    ("objective", "polish", "risk"),
    [
        ("sharpe", False, CVAR),
        long(annual_mean, False, DRAWDOWN),
        long("var", True, ULCER),
        long("calmar", True, CVAR),
    ],
)
def test_a_swarm_keeps_to_a_cap_that_few_portfolios_meet(objective, polish, risk):
    p = near_the_least("return", risk, share=0.01)
    found = run(p, ts.Swarm(particles=8, iterations=10, polish=polish), objective)
    assert found.status == "ok"
    assert p.breach(found.weights) <= 1e-9


@pytest.mark.parametrize("risk", [CVAR, ULCER, long(CDAR), long(DRAWDOWN)], ids=str)
def test_equal_weights_over_a_cap_move_to_the_nearest_within_it(risk):
    p, equal = small("sharpe", 1, assets=7, rows=40), np.full(7, 1 / 7)
    p = replace(p, caps={risk: (least(p, risk) + p.loss(risk, equal)) / 2})
    model = Model(p)
    nearest = model.minimise(cp.norm(model.w - equal))
    found = run(p, ts.Weights(1 / 7))
    assert found.status == "ok"
    assert p.breach(found.weights) <= 1e-9
    np.testing.assert_allclose(found.weights, nearest, atol=1e-5)


@pytest.mark.parametrize("risk", [ULCER, DRAWDOWN], ids=str)
def test_equal_weights_that_may_hold_cash_are_scaled_down_to_a_cap(risk):
    p, half = small("sharpe", 1, assets=7, rows=40), np.full(7, 1 / 14)
    found = run(replace(p, caps={risk: p.loss(risk, half)}), ts.Weights(1 / 7), net=(0, 1))
    np.testing.assert_allclose(found.weights, half, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("risk", [CVAR, ULCER], ids=str)
def test_an_own_objective_keeps_to_a_cap_under_holding_limits(risk):
    p, best = enumerated("return", risk, tuple(FEW.items()))
    found = run(p, ts.Swarm(), annual_mean, **FEW)
    assert found.status == "ok"
    assert p.breach(found.weights) <= 1e-9
    assert_holds(found.weights, FEW)
    assert 0.95 * best.value <= found.value <= best.value * (1 + 1e-6)
