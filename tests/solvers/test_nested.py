"""Nested allocation, against skfolio and against its two stages done by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, assert_same, returns

TABLE = returns(12)
SECTORS = dict(zip(TABLE, "aaaaabbbcccd", strict=True))
NESTED = ts.Strategy(
    clustering=SECTORS, allocation="nested", covariance="sample", constraints=ts.Constraints()
)
KEY = "market", "strategy"


def by_hand(strategy, table=TABLE, inner=None, outer=None, sectors=SECTORS):
    plain = replace(strategy, clustering=None, allocation="equal")
    sectors = pd.Series(sectors)[table.columns]
    shares = pd.Series(1.0, table.columns)
    for _, own in sectors.groupby(sectors):
        if len(own) > 1:
            within = replace(plain, constraints=inner or plain.constraints)
            shares[own.index] = ts.optimize(table[own.index], within).weights
    portfolios = (table * shares).T.groupby(sectors).sum().T
    across = ts.optimize(portfolios, replace(plain, constraints=outer or plain.constraints)).weights
    return shares * sectors.map(across)


def downside(weights, returns):
    return returns.mean(-1) - 20 * returns.clamp(max=0).square().mean(-1)


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"objective": "variance"},
        {"objective": ts.Utility(30)},
        {"objective": "diversification"},
        {"objective": "cvar", "covariance": "single-index"},
        {"objective": ts.Ratio("cdar"), "covariance": "single-index"},
        {"objective": downside, "covariance": "single-index"},
        {"constraints": None},
        {"solver": ts.RiskParity()},
        {"solver": ts.HERC(risk="cvar")},
    ],
)
def test_it_is_its_two_stages(choices):
    strategy = replace(NESTED, **choices)
    portfolio = ts.optimize(TABLE, strategy)
    tolerance = 2e-3 if choices.get("objective") is downside else 1e-6
    np.testing.assert_allclose(portfolio.weights, by_hand(strategy), atol=tolerance)
    assert portfolio.status == "ok" and np.isnan(portfolio.gap)


@pytest.mark.parametrize("assets", [3, 30, pytest.param(500, marks=pytest.mark.long)])
@pytest.mark.parametrize("risk", ["variance", "cvar"])
def test_it_matches_skfolio_on_its_clusters(assets, risk):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk, NestedClustersOptimization

    table = ts.synthetic_market(assets, years=3).returns
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}
    how = {"solver": "HIGHS"} if risk == "cvar" else {"solver_params": tight}
    stage = MeanRisk(risk_measure=skfolio.RiskMeasure[risk.upper()], **how)
    theirs = NestedClustersOptimization(stage, stage, cv="ignore").fit(table.to_numpy())
    labels = dict(zip(table, theirs.clustering_estimator_.labels_.tolist(), strict=True))
    objective, covariance = (risk, "sample") if risk == "variance" else (ts.CVaR(), "single-index")
    ours = replace(NESTED, clustering=labels, objective=objective, covariance=covariance)
    np.testing.assert_allclose(ts.optimize(table, ours).weights, theirs.weights_, atol=2e-5)


def test_shorts_are_within_clusters_and_cash_is_across_them():
    strategy = replace(NESTED, objective=ts.Utility(200))
    limits = ts.Constraints(min_weight=-1, max_weight=5, net=(0, 1))
    inner, outer = replace(limits, net=1), ts.Constraints(net=(0, 1))
    table = TABLE.assign(TECH2=1.5 * TABLE["BANK2"] + 0.2 * TABLE["TECH2"] - 0.002)  # a hedge
    found = ts.optimize(table, replace(strategy, constraints=limits)).weights
    np.testing.assert_allclose(found, by_hand(strategy, table, inner, outer), atol=1e-7)
    assert found.min() < -1e-3 and found.sum() < 0.9


def test_the_second_stage_sees_the_assets_own_weights():
    """With one asset a cluster it is the whole problem. With pairs, the penalty is on shares."""
    singles = replace(NESTED, clustering={name: name for name in TABLE}, l2=0.3)
    plain = ts.optimize(TABLE, replace(singles, clustering=None, allocation="equal"))
    np.testing.assert_allclose(ts.optimize(TABLE, singles).weights, plain.weights, atol=1e-9)
    portfolio = ts.optimize(TABLE, replace(NESTED, objective="variance", l2=0.05))
    w, sectors = portfolio.weights, pd.Series(SECTORS)
    matrix = 252 * TABLE.cov() + 0.05 * np.eye(12)
    assert portfolio.value == pytest.approx(w @ matrix @ w)
    slopes = (w * (matrix @ w)).groupby(sectors).sum() / w.groupby(sectors).sum()
    np.testing.assert_allclose(slopes, portfolio.value)  # no cluster's weight should change


def test_a_box_of_uncertainty_lowers_the_means_of_both_stages():
    means = 252 * TABLE.mean()
    doubt = pd.Series(np.linspace(0, 0.3, 12), TABLE.columns)
    doubted = ts.optimize(TABLE, replace(NESTED, mean=means, uncertainty=doubt)).weights
    lowered = ts.optimize(TABLE, replace(NESTED, mean=means - doubt)).weights
    np.testing.assert_allclose(doubted, lowered, atol=1e-6)


def test_it_tracks_a_benchmark_that_is_one_of_its_clusters():
    index = TABLE.iloc[:, 5:8] @ [0.5, 0.3, 0.2]
    market = ts.Market(TABLE, benchmarks=index.to_frame("index"))
    strategy = replace(NESTED, objective="tracking", covariance="single-index")
    found = ts.optimize(market, strategy).weights
    np.testing.assert_allclose(found, [0] * 5 + [0.5, 0.3, 0.2] + [0] * 4, atol=1e-5)


def test_limits_hold_on_the_final_weights():
    group = list(TABLE)[:2]
    limits = ts.Constraints(max_weight=0.2, max_assets=6, groups={"two": (group, 0.3, None)})
    portfolio = ts.optimize(TABLE, replace(NESTED, constraints=limits))
    w = portfolio.weights
    assert w.max() < 0.2 + 1e-9 and (w > 0).sum() <= 6 and w[group].sum() > 0.3 - 1e-9
    assert w.sum() == pytest.approx(1) and portfolio.limits["price"].isna().all()
    assert portfolio.value == pytest.approx((TABLE @ w).mean() / (TABLE @ w).std() * 252**0.5)
    with pytest.raises(ts.InputError, match="max_volatility"):
        ts.optimize(TABLE, replace(NESTED, constraints=ts.Constraints(max_volatility=0.01)))


def test_an_asset_that_is_ruled_out_sways_nothing():
    top = ts.optimize(TABLE, NESTED).weights.iloc[:5].idxmax()
    found = ts.optimize(TABLE, replace(NESTED, constraints=ts.Constraints(max_weight={top: 0})))
    expected = by_hand(NESTED, TABLE.drop(columns=top))
    np.testing.assert_allclose(found.weights.drop(top), expected, atol=1e-7)


@pytest.mark.parametrize("clustering", ["hierarchical", "kmeans", "dbscan"])
@pytest.mark.filterwarnings("ignore:.*these assets are left out")
def test_a_sweep_gives_each_windows_own(clustering):
    table = TABLE.copy()
    table.iloc[180:, :2] = np.nan
    strategy = replace(NESTED, clustering=clustering)
    result = ts.sweep({"market": table, "other": returns(5)}, strategy, schedule=SCHEDULE, seeds=2)
    for date, row in result.weights(*KEY, 1).iterrows():
        alone = ts.optimize(table.loc[:date].dropna(axis=1), strategy).weights
        np.testing.assert_allclose(row, alone.reindex(row.index, fill_value=0), atol=1e-9)


def test_each_seed_has_its_own_swarms_in_any_chunk(tmp_path):
    strategy = replace(ts.Strategy.paper("kmeans", particles=8, iterations=6), allocation="nested")
    together = ts.sweep(TABLE, strategy, schedule=SCHEDULE, seeds=3)
    apart = ts.sweep(TABLE, strategy, schedule=SCHEDULE, seeds=3, chunk_size=1, out=tmp_path / "a")
    assert_same(apart, together)
    assert not together.weights(*KEY, 0).equals(together.weights(*KEY, 1))
    assert "nested" in ts.load(tmp_path / "a").report(tmp_path / "a.html").read_text()
    assert "nested" in ts.optimize(TABLE, strategy).report(tmp_path / "b.html").read_text()


def test_a_limit_on_turnover_holds_from_date_to_date():
    strategy = replace(NESTED, constraints=ts.Constraints(max_turnover=0.05))
    decisions = ts.sweep(TABLE, strategy, schedule=SCHEDULE).decisions(*KEY, 0)
    np.testing.assert_allclose(decisions["turnover"].iloc[1:], 0.05)
    first = ts.sweep(TABLE, strategy, schedule=SCHEDULE).weights(*KEY, 0).iloc[0]
    np.testing.assert_allclose(first, by_hand(NESTED, TABLE.loc[: first.name]), atol=1e-7)


def test_resampling_averages_nested_portfolios():
    portfolio = ts.optimize(TABLE, replace(NESTED, constraints=None, resample=True), resamples=3)
    assert portfolio.status == "ok" and portfolio.draws.std().max() > 0.01
    assert portfolio.weights.sum() == pytest.approx(1) and np.isnan(portfolio.gap)


def test_where_nothing_gains_it_says_so_and_takes_the_least_variance():
    with pytest.warns(ts.InputWarning, match="risk-free"):
        portfolio = ts.optimize(TABLE - 0.01, NESTED)
    expected = by_hand(replace(NESTED, objective="variance"))
    np.testing.assert_allclose(portfolio.weights, expected, atol=1e-7)
    assert portfolio.status == "no excess return"


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("net", lambda: replace(NESTED, constraints=ts.Constraints(min_weight=-1, net=0))),
        ("custom", lambda: replace(NESTED, constraints=ts.Constraints(custom={"a": lambda w: w}))),
        ("solver", lambda: replace(NESTED, solver=ts.Weights({"TECH1": 1}))),
        ("cost_horizon", lambda: ts.optimize(TABLE, NESTED, cost_bps=5)),
        (
            "cost_horizon",
            lambda: ts.sweep(TABLE, replace(NESTED, cost_horizon=1), cost_bps=5, schedule=SCHEDULE),
        ),
        ("frontier", lambda: ts.frontier(TABLE, NESTED)),
    ],
)
def test_what_needs_the_whole_book_is_refused_by_name(name, call):
    with pytest.raises(ts.InputError, match=f"nested.*{name}|{name}.*nested"):
        call()
