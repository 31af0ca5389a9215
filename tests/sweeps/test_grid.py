"""A grid gives what each of its settings would alone, and does no work twice."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import OAS

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, returns, two_markets
from torchswarm import clustering
from torchswarm.estimation.running import RunningScatter
from torchswarm.sweeps import chunk

pytestmark = pytest.mark.filterwarnings("ignore:.*(had no portfolio|are left out)")
TURNOVER = ts.Strategy(constraints=ts.Constraints(max_turnover=0.1))
UTILITY = replace(EXACT, objective=ts.Utility(1), cost_horizon=3)


def sweep(settings, markets=None, **more):
    return ts.sweep(
        returns() if markets is None else markets, settings, **{"schedule": SCHEDULE} | more
    )


def alone(base, point, markets, **more):
    """The plain sweep of one point, put together without the grid's help."""
    point = dict(point)

    def take(*names):
        return {name: point.pop(name) for name in names if name in point}

    schedule = replace(SCHEDULE, **take("train", "every", "window", "offset", "lag"))
    costs = take("cost_bps")
    if limits := take("max_weight", "max_turnover", "max_assets", "max_cluster_weight"):
        point["constraints"] = replace(base.constraints or ts.Constraints(), **limits)
    if "risk_aversion" in point:
        point["objective"] = ts.Utility(point.pop("risk_aversion"))
    if "iterations" in point:
        point["solver"] = replace(base.solver, **take("iterations"))
    if "clusters" in point:
        point["clustering"] = replace(base.clustering, **take("clusters"))
    return sweep(replace(base, **point), markets, schedule=schedule, **more | costs)


def assert_each_is_its_own_sweep(result, base, markets, **more):
    summary = result.summary.set_index(["market", "strategy", "seed"])
    for name, point in result.settings.to_dict("index").items():
        own = alone(base, point, markets, **more)
        for market in own.markets:
            ours, theirs = result.weights(market, name), own.weights(market, "strategy")
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
            earned = result.returns(market, name)
            assert earned.equals(own.returns(market, "strategy").loc[earned.index])
            equal = result.baseline_returns(market, name)
            assert equal.equals(own.baseline_returns(market).loc[earned.index])
            total = summary.loc[(market, name, 0), "cumulative_return"]
            assert total == pytest.approx((1 + earned[0]).prod() - 1)


GRIDS = {
    "caps": (
        EXACT,
        {"max_weight": [0.3, 0.5], "covariance": ["sample", "james-stein"], "offset": [0, 7]},
    ),
    "schedules": (EXACT, {"train": [4, "30W"], "every": [1, "30D"], "lag": [0, 2]}),
    "turnover": (TURNOVER, {"max_turnover": [0.05, None], "train": [4, 6], "lag": [0, 3]}),
    "costs": (UTILITY, {"risk_aversion": [0.5, 40], "cost_bps": [0, 10, 80]}),
    "paid only": (TURNOVER, {"cost_bps": [0, 25], "window": ["rolling", "expanding"]}),
    "swarms": (QUICK, {"iterations": [3, 6], "offset": [0, 3], "cost_bps": [0, 5]}),
    "holdings": (
        ts.Strategy(solver=ts.Swarm(particles=8, iterations=5)),
        {"max_assets": [2, 3, 7]},
    ),
    "resampled": (replace(EXACT, resample=True), {"max_weight": [0.3, 0.5], "offset": [0, 4]}),
    "clusters": (
        replace(EXACT, clustering=ts.Hierarchical(min_size=1)),
        {"clusters": [2, 3], "allocation": ["equal", "assets"], "max_cluster_weight": [0.6, 0.9]},
    ),
}


@pytest.mark.filterwarnings("ignore:under lag the holdings drift")
@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.long
def test_each_setting_is_its_own_sweep_to_the_last_bit(name):
    base, axes = GRIDS[name]
    result = sweep(ts.grid(base, **axes), two_markets(), seeds=2, cost_bps=3)
    assert_each_is_its_own_sweep(result, base, two_markets(), seeds=2, cost_bps=3)
    assert (result.summary.groupby("market")["periods"].nunique() == 1).all()
    cut = sweep(
        ts.grid(base, **axes), two_markets(), seeds=2, cost_bps=3, chunk_size=11, memory_mb=1
    )
    pd.testing.assert_frame_equal(cut.summary, result.summary, check_exact=True)


def test_scenario_objectives_share_their_windows():
    base = replace(QUICK, objective="sortino")
    result = sweep(ts.grid(base, max_weight=[0.3, 0.6], lag=[0, 1]))
    for name, point in result.settings.to_dict("index").items():
        own = alone(base, point, None).weights("market", "strategy")
        pd.testing.assert_frame_equal(result.weights("market", name), own, atol=1e-5)


def test_a_ragged_grid_of_500_assets():
    table = ts.synthetic_market(500, years=1).returns.copy()
    table.iloc[:60, :40] = np.nan
    table.iloc[200:, 40:60] = np.nan
    market = {"market": ts.Market(table, min_history=3)}
    base = replace(EXACT, objective="variance")
    result = sweep(ts.grid(base, max_weight=[0.02, 0.1], offset=[0, 9]), market, memory_mb=8)
    assert_each_is_its_own_sweep(result, base, market)
    assert len(result.excluded("market")) == 2 * len(
        result.excluded("market", "max_weight=0.1, offset=9")
    )


def test_the_summary_has_a_column_for_each_axis():
    settings = ts.grid(
        EXACT, clustering=[None, "kmeans"], max_weight=np.array([0.5, 1.0]), covariance=[OAS()]
    )
    summary = sweep(settings, seeds=2).summary
    assert list(summary.columns[:6]) == [
        "market",
        "strategy",
        "clustering",
        "max_weight",
        "covariance",
        "seed",
    ]
    assert summary["strategy"][2] == "clustering=None, max_weight=1, covariance=OAS()"
    assert summary["clustering"].tolist() == [None] * 4 + ["kmeans"] * 4
    assert summary["max_weight"].tolist() == [0.5, 0.5, 1, 1] * 2


def test_a_dict_of_bases_is_an_axis_and_a_field_goes_to_those_that_have_it():
    bases = {
        name: ts.Strategy.paper(name, particles=4, iterations=2) for name in ("swarm", "kmeans")
    }
    result = sweep(ts.grid(bases | {"stretched": QUICK}, clusters=[2], stretch_after=[3]))
    swarm, kmeans, stretched = result.strategies.values()
    assert result.settings["base"].tolist() == ["swarm", "kmeans", "stretched"]
    assert (swarm["clustering"], kmeans["clustering"]["clusters"]) == (None, 2)
    assert stretched["solver"]["stretching"]["after"] == 3


def test_values_that_read_alike_get_names_of_their_own():
    objectives = [lambda weights: weights[..., 0], lambda weights: weights[..., 1]]
    first, second = ts.grid(QUICK, objective=objectives).axes["objective"]
    assert first != second and first.startswith("lambda ")


def test_equal_weights_follow_each_schedule_and_cost_on_the_common_dates():
    result = sweep(ts.grid(EXACT, max_weight=[0.5, 1], train=[3, 6], cost_bps=[0, 50]))
    baselines = result.baselines
    assert baselines[["train", "cost_bps"]].values.tolist() == [[3, 0], [3, 50], [6, 0], [6, 50]]
    assert set(baselines["periods"]) == set(result.summary["periods"])
    latest = sweep(EXACT, cost_bps=50).baselines
    assert baselines["sharpe"].iloc[-1] == latest["sharpe"].item()


def test_splits_are_scored_after_the_last_of_them():
    dates = returns().index[[120, 180]].date
    result = sweep(ts.grid(EXACT, split=dates), schedule=ts.Holdout(dates[0]))
    assert result.summary["periods"].tolist() == [len(returns()) - 181] * 2
    assert result.summary["rmse"].notna().all()


def test_no_window_is_estimated_clustered_or_solved_twice(monkeypatch):
    fitted, clustered, solved = [], [], []
    fit, cluster, decide = RunningScatter.of, clustering.cluster, chunk.decide
    monkeypatch.setattr(
        RunningScatter, "of", lambda *a, **k: fitted.append(len(a[1])) or fit(*a, **k)
    )
    monkeypatch.setattr(clustering, "cluster", lambda *a: clustered.extend(a[3]) or cluster(*a))
    monkeypatch.setattr(chunk, "decide", lambda *a: solved.append(len(a[0])) or decide(*a))
    base = replace(EXACT, objective=ts.Utility(1), clustering="hierarchical", allocation="assets")
    axes = {
        "covariance": ["sample", "single-index"],
        "risk_aversion": [1, 5],
        "max_weight": [0.4, 1],
    }
    sweep(ts.grid(base, **axes, train=[4, 6], every=[1, 2], lag=[0, 1], cost_bps=[0, 9]), seeds=3)
    windows = len(set(fitted))
    assert (len(fitted), len(clustered), solved) == (2 * windows, windows, [8 * windows])


def test_turnover_steps_through_dates_with_all_settings_and_markets_at_once(monkeypatch):
    solved = []
    decide = chunk.Chain.decide
    monkeypatch.setattr(chunk.Chain, "decide", lambda *a: solved.append(len(a[1])) or decide(*a))
    settings = ts.grid(
        TURNOVER, max_weight=[0.4, 1], covariance=["sample", "single-index"], offset=[0, 5]
    )
    sweep(settings, two_markets())
    assert solved == [16, 16, 16, 8, 8]


@pytest.mark.parametrize(
    ("base", "axes", "reason"),
    [
        (EXACT, {"max_weight": [0.01, 0.5]}, "reach only 0.06"),
        (
            replace(EXACT, constraints=ts.Constraints(min_weight=0.1)),
            {"max_weight": [0.05, 0.5]},
            "above",
        ),
        (EXACT, {"objective": ["var", "sharpe"]}, "is not one"),
        (EXACT, {"train": [60, 6]}, "nothing to test on"),
        (replace(EXACT, objective="variance", cost_horizon=3), {"cost_bps": [5, 0]}, "ignores"),
    ],
)
def test_an_impossible_corner_is_reported_and_spoils_nothing(base, axes, reason):
    with pytest.warns(ts.InputWarning, match=f"1 of 2 settings are impossible.*{reason}"):
        result = sweep(ts.grid(base, **axes))
    corner, sound = result.summary.to_dict("records")
    assert reason in corner["impossible"] and np.isnan(corner["sharpe"]) and not sound["impossible"]
    assert result.impossible["strategy"].tolist() == [corner["strategy"]]
    ((axis, values),) = axes.items()
    assert sound["sharpe"] == alone(base, {axis: values[1]}, None).summary["sharpe"].item()
    assert result.compare().verdict["best"].item() == sound["strategy"]
    with pytest.raises(ts.InputError, match=f"could not run.*{reason}"):
        result.weights("market", corner["strategy"])


def test_a_market_that_no_setting_suits_leaves_the_others_alone(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        result = sweep(ts.grid(EXACT, max_weight=[0.12, 0.15], offset=[0, 1]), two_markets())
    comparison = result.compare()
    assert comparison.verdict["settings"].tolist() == [4, 0]
    assert comparison.by("offset").index.get_level_values(0).unique().tolist() == ["wide"]
    assert "None of the 0 settings" in repr(comparison) and len(comparison.table)
    assert "could not run" in result.report(tmp_path / "grid.html").read_text()


def test_a_window_without_a_portfolio_names_its_setting():
    with pytest.raises(ts.InputError, match="for 'min_return=50' in 'market' on"):
        sweep(ts.grid(EXACT, min_return=[-1, 50]), fallback="raise")


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "needs an axis"),
        ({"max_wieght": [0.5]}, "did you mean max_weight"),
        ({"max_weight": 0.5}, "wrap it"),
        ({"max_weight": {"A": 0.5}}, "wrap it"),
        ({"covariance": "sample"}, "wrap it"),
        ({"max_weight": []}, "no values"),
        ({"max_weight": [1, 1.0]}, "twice"),
        ({"max_weight": [0.5, "half"]}, "finite number"),
        ({"covariance": ["sample", "smaple"]}, "not a covariance estimator"),
        ({"clustering": [None, "kmaens"]}, "kmaens"),
        ({"offset": [0, -1]}, "offset"),
        ({"cost_bps": [0, 1e6]}, "cost_bps"),
        ({"risk_aversion": [1, 2]}, "needs objective=Utility"),
        ({"particles": [8]}, "needs solver=Swarm"),
        ({"offset": range(10**12)}, "over the limit"),
        ({"offset": range(400), "lag": range(400)}, "over the limit"),
        ({"max_weight": [0.01, 0.02]}, "limits clash"),
        ({"max_weight": [{"NOBODY": 0.5}, 1]}, "no market holds"),
        ({"split": ["2020"]}, "pass Holdout"),
    ],
)
def test_a_bad_grid_is_refused(axes, message):
    with pytest.raises(ts.InputError, match=message):
        sweep(ts.grid(EXACT, **axes))
