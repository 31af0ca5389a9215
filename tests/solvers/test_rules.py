"""HRP, risk parity, inverse volatility and given weights."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
TABLE = ts.synthetic_market(23, years=2).returns


def weights(solver, table=TABLE, **choices):
    return ts.optimize(table, ts.Strategy(solver=solver, covariance="sample", **choices)).weights


@pytest.mark.parametrize("linkage", ["single", "complete", "average", "ward"])
@pytest.mark.parametrize("assets", [2, 23, 500])
@pytest.mark.long
def test_hrp_matches_pyportfolioopt(linkage, assets):
    pypfopt = pytest.importorskip("pypfopt")
    if assets == 500 and linkage != "single":
        assets = 7
    table = ts.synthetic_market(assets, years=3).returns
    theirs = pd.Series(pypfopt.HRPOpt(table).optimize(linkage))
    np.testing.assert_allclose(weights(ts.HRP(linkage), table), theirs[table.columns], rtol=1e-10)


def test_other_rules_and_diversification_match_skfolio():
    optimization = pytest.importorskip("skfolio.optimization")
    budgets = pd.Series(np.arange(1.0, 24), TABLE.columns)
    tight = {"solver_params": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}}
    pairs = [
        (weights(ts.InverseVolatility()), optimization.InverseVolatility()),
        (weights(ts.RiskParity()), optimization.RiskBudgeting(**tight)),
        (
            weights(ts.RiskParity(budgets[::-1])),
            optimization.RiskBudgeting(risk_budget=budgets.to_numpy(), **tight),
        ),
        (
            weights(ts.Exact(), objective="diversification", constraints=ts.Constraints()),
            optimization.MaximumDiversification(),
        ),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs.fit(TABLE).weights_, atol=2e-5)


@pytest.mark.parametrize("seed", range(8))
def test_risk_follows_any_budgets(seed):
    rng = np.random.default_rng(seed)
    assets = 500 if seed == 0 else 30
    table = ts.synthetic_market(assets, years=3, seed=seed).returns * rng.choice(
        [-1, 0.01, 1, 3], assets
    )
    budgets = pd.Series(
        10.0 ** rng.uniform(-6, 0, assets) * (rng.random(assets) > 0.1), table.columns
    )
    found = ts.optimize(table, ts.Strategy(solver=ts.RiskParity(budgets)))
    shares = found.weights * (found.cov @ found.weights)
    np.testing.assert_allclose(
        shares / shares.sum(), budgets / budgets.sum(), rtol=1e-8, atol=1e-14
    )
    np.testing.assert_allclose(found.risk_contributions, shares / shares.sum(), atol=1e-13)
    assert found.status == "ok" and np.isnan(found.gap) and not found.in_search_box


def test_clusters_get_equal_risk_and_share_it():
    found = ts.optimize(TABLE, ts.Strategy(solver=ts.RiskParity(), clustering="kmeans"))
    by_cluster = found.risk_contributions.groupby(found.clusters)
    np.testing.assert_allclose(by_cluster.sum(), 1 / by_cluster.ngroups)


def test_a_rule_is_ok_when_every_mean_is_negative():
    found = ts.optimize(TABLE - 0.01, ts.Strategy(solver=ts.HRP()))
    assert found.status == "ok" and found.value < 0
    assert "search box" not in str(found)


def test_limits_move_a_rule_to_the_nearest_weights():
    cp = pytest.importorskip("cvxpy")
    free = weights(ts.HRP())
    w = cp.Variable(23)
    limits = [w >= 0, w <= 0.06, w.sum() == 1, w[:3].sum() >= 0.17]
    cp.Problem(cp.Minimize(1e4 * cp.sum_squares(w - free.to_numpy())), limits).solve(cp.CLARABEL)
    capped = ts.Constraints(max_weight=0.06, groups={"g": (TABLE.columns[:3], 0.17, None)})
    np.testing.assert_allclose(weights(ts.HRP(), constraints=capped), w.value, atol=1e-6)
    np.testing.assert_allclose(weights(ts.HRP(), constraints=ts.Constraints(net=0.5)), free / 2)
    few = weights(ts.HRP(), constraints=ts.Constraints(max_assets=5))
    largest = free.nlargest(5)
    np.testing.assert_allclose(few[largest.index], largest + (1 - largest.sum()) / 5)
    with pytest.raises(ts.InputError, match="infeasible"):
        weights(ts.HRP(), constraints=ts.Constraints(max_volatility=0.001))


LONG_SHORT = ts.Weights({"TECH1": 0.9, "BANK1": 0.5, "TECH2": -0.6})


def volatility(held):
    return np.sqrt(252 * held @ TABLE.cov() @ held)


@pytest.mark.parametrize("rule", [ts.HRP(), ts.RiskParity(), ts.InverseVolatility(), LONG_SHORT])
def test_a_rule_with_cash_scales_down_to_a_volatility_cap(rule):
    free = weights(rule)
    cap = volatility(free) / 4
    limits = {"min_weight": -1, "net": (0, 1)}
    # The cap on weights binds only before the scaling.
    capped = ts.Constraints(**limits, max_volatility=cap, max_weight=free.max() / 2)
    np.testing.assert_allclose(weights(rule, constraints=capped), free / 4, atol=1e-12)
    loose = ts.Constraints(**limits, max_volatility=5 * cap)
    np.testing.assert_allclose(weights(rule, constraints=loose), free, atol=1e-15)


def test_clusters_keep_their_shares_of_risk_under_a_volatility_cap():
    limits = ts.Constraints(net=(0, 1), max_volatility=0.03)
    strategy = ts.Strategy(solver=ts.RiskParity(), clustering="kmeans", constraints=limits)
    found = ts.optimize(TABLE, strategy)
    by_cluster = found.risk_contributions.groupby(found.clusters)
    np.testing.assert_allclose(by_cluster.sum(), 1 / by_cluster.ngroups)
    totals = found.weights.groupby(found.clusters).sum()
    assert totals @ found.cov @ totals == pytest.approx(0.03**2)


@pytest.mark.parametrize(
    ("given", "net", "expected"),
    [
        ((1.5, -0.5), (0, 1), (0.9, -0.3)),
        ((1, -1), 0, (0.6, -0.6)),
        ((0.5, -1.5), (-1, -0.2), (0.3, -0.9)),
        ((1.5, -0.5), (0.8, 1), (1.0, -0.2)),  # to (1.2, -0.4) at the floor, and then the nearest
        ((1.5, -0.5), 1, (1.1, -0.1)),
    ],
)
def test_given_weights_scale_down_to_a_gross_cap_as_far_as_the_net_allows(given, net, expected):
    pair = TABLE.iloc[:, :2]
    limits = ts.Constraints(min_weight=-2, max_weight=2, max_gross=1.2, net=net)
    found = weights(ts.Weights(dict(zip(pair, given, strict=True))), pair, constraints=limits)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_what_scaling_leaves_over_a_cap_is_moved_to_the_nearest_weights():
    cp = pytest.importorskip("cvxpy")
    free = weights(ts.InverseVolatility())
    cap = 0.55 * volatility(free)
    w = cp.Variable(23)
    root = np.linalg.cholesky(252 * TABLE.cov()).T
    limits = [w >= 0, w.sum() >= 0.6, cp.norm(root @ w) <= cap]
    cp.Problem(cp.Minimize(cp.norm(w - 0.6 * free.to_numpy())), limits).solve(cp.CLARABEL)
    floored = ts.Constraints(net=(0.6, 1), max_volatility=cap)
    found = weights(ts.InverseVolatility(), constraints=floored)
    np.testing.assert_allclose(found, w.value, atol=2e-5)


@pytest.mark.parametrize("rule", [ts.HRP(), ts.RiskParity(), ts.InverseVolatility()], ids=str)
def test_a_rule_in_a_batch_is_the_rule_alone(rule):
    strategy = ts.Strategy(solver=rule)
    markets = {"wide": returns(9), "narrow": returns(5)}
    result = ts.sweep(markets, strategy, schedule=SCHEDULE, seeds=2)
    for name, table in markets.items():
        for date, row in result.weights(name, "strategy", 1).iterrows():
            np.testing.assert_array_equal(row, ts.optimize(table[:date], strategy).weights)
    with pytest.raises(ts.InputError, match="leave out any asset without risk"):
        ts.optimize(ts.Market(returns(5).assign(CASH=1e-4), keep="CASH"), strategy)


@pytest.mark.parametrize(
    ("choices", "named"),
    [
        ({"solver": ts.HRP(), "objective": "cvar"}, "objective"),
        ({"solver": ts.HRP(), "l2": 0.1}, "l2"),
        ({"solver": ts.HRP(), "cost_horizon": 3}, "cost_horizon"),
        ({"solver": ts.Weights(0.1), "resample": True}, "resample"),
        ({"solver": ts.Weights(0.1), "clustering": "kmeans"}, "clustering"),
    ],
)
def test_what_a_rule_would_ignore_is_refused(choices, named):
    with pytest.raises(ts.InputError, match=f"drop.*{named}|{named}.*drop"):
        ts.sweep(returns(), ts.Strategy(**choices), schedule=SCHEDULE, cost_bps=5)


def swept(source, table=None, **options):
    table = returns() if table is None else table
    return ts.sweep(table, ts.Strategy(solver=ts.Weights(source)), schedule=SCHEDULE, **options)


def test_given_weights_earn_what_the_strategy_that_made_them_did():
    limits = ts.Constraints(min_weight=-0.3, net=0.7)
    terms = {"cost_bps": 20, "borrow_bps": 100}
    made = ts.sweep(returns(), ts.Strategy(constraints=limits), schedule=SCHEDULE, **terms)
    again = swept(made.weights("market", "strategy", 0).iloc[::-1, ::-1], **terms)
    pd.testing.assert_frame_equal(again.summary, made.summary)


def test_a_function_and_an_estimator_see_each_window_alone():
    optimization = pytest.importorskip("skfolio.optimization")
    expected = ts.sweep(
        returns(),
        ts.Strategy(solver=ts.InverseVolatility(), covariance="sample"),
        schedule=SCHEDULE,
    )
    for source in (
        lambda window: (1 / window.std() / (1 / window.std()).sum())[::-1],
        optimization.InverseVolatility().fit(returns()),
    ):
        pd.testing.assert_frame_equal(
            *(r.weights("market", "strategy") for r in (swept(source), expected))
        )


def test_nothing_about_given_weights_is_lost_in_silence():
    table = returns()
    late = pd.DataFrame({"TECH1": [0.5]}, pd.DatetimeIndex(["2015-08-01"]))
    with pytest.warns(ts.InputWarning, match="1 of 3 decisions had no portfolio"):
        assert swept(late).weights("market", "strategy", 0)["TECH1"].tolist() == [0, 0.5, 0.5]
    blanks = pd.DataFrame({"TECH1": [0.5, None], "BANK1": [None, 0.5]}, table.index[[0, 150]])
    with pytest.warns(ts.InputWarning, match="blanks after weights of 'TECH1'"):
        swept(blanks)
    with pytest.warns(ts.InputWarning) as said:
        swept({"TECH1": 0.5, "BANK1": 0.5}, table.assign(TECH1=0.0))
    assert any("holds 'TECH1' on 3 decisions that can't" in str(each.message) for each in said)
    for source, message in [
        ({"TECH1": 0.5, "TYPO": 0.5}, "'TYPO', which no market holds"),
        (lambda window: {"TECH1": 0.5, "TYPO": 0.5}, "'TYPO', which the market lacks"),
        ({"TECH1": 60}, "10% is 0.1"),
        (lambda window: [60, 40, 0, 0, 0, 0], "fractions"),
        (lambda window: [1], "a finite number for each"),
        (lambda window: [1, np.nan, 0, 0, 0, 0], "NaN for some"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            swept(source)


class Unsolved(Exception):
    """Like CVXPY's SolverError, it is no ValueError."""


def fails_in_august(window):
    if window.index[-1].month == 8:
        raise Unsolved("no solution")
    return {"TECH1": 0.7, "BANK1": -0.2}


class FailsInAugust:
    def fit(self, window):
        self.weights_ = fails_in_august(window)


@pytest.mark.parametrize("source", [fails_in_august, FailsInAugust()], ids=["def", "fit"])
def test_a_window_on_which_the_source_raises_takes_the_fallback(source):
    table = returns()
    results = {}
    for fallback in ("hold", "cash"):
        with pytest.warns(ts.InputWarning) as said:
            results[fallback] = swept(source, fallback=fallback).weights("market", "strategy", 0)
        assert "first on 2015-08-31 (Unsolved: no solution)" in str(said[0].message)
    first, second, _ = results["hold"].index
    grown = (1 + table[first:second].iloc[1:]).prod() * results["hold"].loc[first]
    np.testing.assert_allclose(results["hold"].loc[second], grown / (0.5 + grown.sum()))
    assert results["cash"]["BANK1"].tolist() == [-0.2, 0, -0.2]
    with pytest.warns(ts.InputWarning), pytest.raises(ts.InputError, match="on 2015-08-31"):
        swept(source, fallback="raise")


def test_a_source_that_never_works_raises_its_own_error():
    with pytest.raises(KeyError, match="TYPO"):
        swept(lambda window: window["TYPO"])
    with pytest.raises(Unsolved):
        weights(ts.Weights(fails_in_august), returns()[:"2015-08-31"])
