"""Purged cross-validation, against skfolio's splits, `optimize` on a split's rows and a loop."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from skfolio.model_selection import CombinatorialPurgedCV, cross_val_predict
from skfolio.optimization import MeanRisk

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, assert_same
from torchswarm.backtest import Splits

CV = ts.PurgedCV(groups=5, tests=2, purge=3, embargo=2)
MARKET = ts.synthetic_market(6, years=1.5)
RETURNS = MARKET.returns + 0.001
BENCHMARK = MARKET.benchmarks.iloc[:, :1]
NAMES = "market", "strategy"
STORED = Path(__file__).parent / "stored_paths"


def peer(schedule):
    return CombinatorialPurgedCV(*vars(schedule).values())


def market_of(returns, **more):
    more = {"benchmarks": BENCHMARK.loc[returns.index], "risk_free": 0.01} | more
    return ts.Market(returns, periods_per_year=252, **more)


@pytest.mark.parametrize("seed", range(30))
def test_the_splits_and_paths_are_skfolios(seed):
    rng = np.random.default_rng(seed)
    groups = int(rng.integers(3, 9))
    rows = int(rng.integers(30, 60) * groups + rng.integers(groups))
    schedule = ts.PurgedCV(groups, int(rng.integers(2, groups)), *rng.integers(0, 8, 2).tolist())
    ours, theirs = Splits.of(schedule, rows), peer(schedule)
    for at, (train, tests) in enumerate(theirs.split(np.zeros((rows, 2)))):
        np.testing.assert_array_equal(ours.kept.rows(at), train)
        for group, test in zip(ours.tested[at], tests, strict=True):
            np.testing.assert_array_equal(np.arange(*ours.edges[group : group + 2]), test)
    assert at + 1 == len(ours)
    np.testing.assert_array_equal(ours.on_paths(np.arange(at + 1)[None]).T, theirs.recombined_paths)


def test_a_purge_may_reach_past_a_whole_group():
    splits = Splits.of(ts.PurgedCV(10, 1, purge=12, embargo=11), 100)
    assert splits.kept.rows(4).tolist() == [*range(28), *range(73, 100)]
    result = ts.sweep(RETURNS[:100], EXACT, schedule=ts.PurgedCV(10, 1, 12, 11))
    alone = ts.optimize(ts.Market(RETURNS.iloc[splits.kept.rows(4)], periods_per_year=252), EXACT)
    np.testing.assert_allclose(result.weights(*NAMES, 0).loc[4], alone.weights, atol=1e-9)


def test_the_weights_on_each_path_are_those_of_cross_val_predict():
    strategy = replace(EXACT, objective="variance", covariance="sample")
    weights = ts.sweep(RETURNS, strategy, schedule=CV).weights(*NAMES, 0).to_numpy()
    theirs = [
        [each.weights for each in path]
        for path in cross_val_predict(MeanRisk(scale_objective=1e5), RETURNS, cv=peer(CV))
    ]
    np.testing.assert_allclose(weights[peer(CV).recombined_paths.T], theirs, atol=1e-5)


LONG_SHORT = ts.Constraints(min_weight=-0.3, max_weight=0.6, net=(0.5, 1))
STRATEGIES = {
    **{name: replace(EXACT, covariance=name) for name in ("sample", "james-stein", "ledoit-wolf")},
    "shorts and cash": replace(EXACT, objective=ts.Utility(20), constraints=LONG_SHORT),
    "tracking": replace(EXACT, objective="tracking"),
    "cvar": replace(EXACT, objective="cvar"),
    "factors": replace(EXACT, covariance=ts.Factors(2), mean="bayes-stein"),
    "factor returns": replace(EXACT, covariance=ts.Factors(BENCHMARK)),
    "clusters": replace(EXACT, clustering=ts.Hierarchical(clusters=3, min_size=1)),
    "nested": replace(EXACT, clustering=ts.KMeans(clusters=2), allocation="nested"),
    "hrp": ts.Strategy(solver=ts.HRP(risk="cvar")),
    "robust": replace(EXACT, objective=ts.Utility(5), uncertainty=ts.Ellipsoid()),
    "holdings": replace(EXACT, constraints=ts.Constraints(max_assets=2), log_returns=True),
    "function": ts.Strategy(solver=ts.Weights(lambda window: window.var() / window.var().sum())),
    "probabilities": replace(
        EXACT,
        objective="cvar",
        probabilities=pd.Series(np.arange(len(RETURNS)) + 9.0, RETURNS.index),
    ),
}


@pytest.mark.filterwarnings("ignore:probabilities has .* dates on which the market has no row")
@pytest.mark.parametrize("name", STRATEGIES)
def test_a_split_decides_as_optimize_does_on_its_rows(name):
    strategy = STRATEGIES[name]
    result = ts.sweep(market_of(RETURNS), strategy, schedule=CV)
    weights, decided = result.weights(*NAMES, 0), result.decisions(*NAMES, 0)
    for at, (train, _) in list(enumerate(peer(CV).split(RETURNS)))[::3]:
        # On days in a row, so that no series is compounded over the gaps.
        days = RETURNS.index[: len(train)]
        own = RETURNS.iloc[train].set_axis(days)
        benchmark = BENCHMARK.iloc[train].set_axis(days)
        if name == "factor returns":
            strategy = replace(strategy, covariance=ts.Factors(benchmark))
        if name == "probabilities":
            strategy = replace(strategy, probabilities=pd.Series(train + 9.0, days))
        alone = ts.optimize(market_of(own, benchmarks=benchmark), strategy)
        np.testing.assert_allclose(weights.loc[at], alone.weights, atol=1e-7)
        assert decided["value"][at] == pytest.approx(alone.value, rel=1e-7)


@pytest.mark.parametrize("assets", [3, pytest.param(500, marks=pytest.mark.long)])
def test_shared_sums_serve_few_assets_and_many(assets):
    returns = ts.synthetic_market(assets, years=8 if assets == 3 else 3).returns
    strategy = replace(EXACT, objective="variance")
    weights = ts.sweep(returns, strategy, schedule=CV).weights(*NAMES, 0)
    train, _ = list(peer(CV).split(returns))[5]
    alone = ts.optimize(ts.Market(returns.iloc[train], periods_per_year=252), strategy)
    np.testing.assert_allclose(weights.loc[5], alone.weights, atol=1e-9)


@pytest.mark.parametrize("name", ["james-stein", "tracking", "nested", "cvar"])
def test_no_row_that_is_tested_or_purged_moves_a_bit_of_the_weights(name):
    wanted = ts.sweep(market_of(RETURNS), STRATEGIES[name], schedule=CV).weights(*NAMES, 0)
    for at in (0, 5, 9):
        train, _ = list(peer(CV).split(RETURNS))[at]
        changed = RETURNS * 3 + 0.01
        changed.iloc[train] = RETURNS.iloc[train]
        found = ts.sweep(market_of(changed), STRATEGIES[name], schedule=CV).weights(*NAMES, 0)
        np.testing.assert_array_equal(found.loc[at], wanted.loc[at])
        assert not np.allclose(found.drop(at), wanted.drop(at))


def test_each_path_is_a_plain_backtest_with_costs_shorts_and_cash():
    bps = pd.DataFrame(5.0, RETURNS.index[[0, 200]], RETURNS.columns).mul([1, 4], axis=0)
    market = market_of(RETURNS)
    result = ts.sweep(market, STRATEGIES["shorts and cash"], schedule=CV, cost_bps=bps)
    weights, found = result.weights(*NAMES, 0).to_numpy(), result.returns(*NAMES, 0)
    assert weights.min() < -0.01 and weights.sum(1).min() < 0.99
    assert found.shape == (len(RETURNS), 4) and found.columns.name == "path"
    size, rate = len(RETURNS) // 5, market.rate.iloc[0]
    traded = np.zeros(10)
    for path, splits in enumerate(peer(CV).recombined_paths.T):
        held, earned = np.zeros(6), []
        for row, returns in enumerate(RETURNS.to_numpy()):
            paid = 0
            if row % size == 0 and row // size < 5:
                split = splits[row // size]
                turnover, held = np.abs(weights[split] - held).sum(), weights[split]
                paid = turnover * (20e-4 if row > 200 else 5e-4)
                traded[split] += turnover / 2
            growth = 1 + held @ returns + (1 - held.sum()) * rate
            held = held * (1 + returns) / growth
            earned.append(growth * (1 - paid) - 1)
        np.testing.assert_allclose(found[path], earned, rtol=0, atol=1e-13)
        excess = np.array(earned) - rate
        row = result.summary.iloc[path]
        assert row["path"] == path and not row["in_sample"]
        assert row["sharpe"] == pytest.approx(excess.mean() / excess.std(ddof=1) * 252**0.5)
    np.testing.assert_allclose(result.decisions(*NAMES, 0)["turnover"], traded)
    np.testing.assert_allclose(result.returns(*NAMES, "mean"), found, atol=1e-14)


def test_a_split_without_a_portfolio_goes_to_cash_and_holds_nothing_that_saw_its_rows():
    def first_unless_it_saw_row_0(window):
        return None if window.index[0] == RETURNS.index[0] else {RETURNS.columns[0]: 1}

    strategy = ts.Strategy(solver=ts.Weights(first_unless_it_saw_row_0))
    with pytest.warns(UserWarning, match="6 of 10 decisions had no portfolio .* 'cash' fallback"):
        result = ts.sweep(RETURNS, strategy, schedule=CV)
    assert result.weights(*NAMES, 0).sum(axis=1).tolist() == [1] * 4 + [0] * 6
    assert not result.returns(*NAMES, 0)[3].iloc[80:290].any()
    with pytest.raises(ts.InputError, match="on split 4, with seed 0"):
        ts.sweep(RETURNS, strategy, schedule=CV, fallback="raise")


def test_an_asset_needs_every_row_that_a_split_learns_from():
    returns = RETURNS.copy()
    returns.iloc[:60, 0] = returns.iloc[-30:, 1] = np.nan
    returns.iloc[:, 2] = 1e-4
    returns.iloc[100:200, 3] = 0
    with pytest.warns(UserWarning, match="whatever min_history= says, which favours survivors"):
        result = ts.sweep(returns, EXACT, schedule=CV)
    reasons, tested = result.excluded("market"), peer(CV).test_set_index
    assert list(reasons.iloc[:, 0] == "") == [0 in groups for groups in tested]
    assert list(reasons.iloc[:, 1] == "") == [4 in groups for groups in tested]
    assert set(reasons.iloc[:, 2]) == {"constant returns"}
    assert reasons.iloc[[3, 4], 3].tolist() == ["stale price", ""]
    assert not result.weights(*NAMES, 0)[reasons != ""].any(axis=None)
    assert result.returns(*NAMES, 0).notna().all(axis=None)
    cash = ts.Market(returns.iloc[:, [2, 4, 5]], keep=[returns.columns[2]])
    kept = ts.sweep(cash, replace(EXACT, objective="variance"), schedule=CV)
    np.testing.assert_allclose(kept.weights(*NAMES, 0).iloc[:, 0], 1, atol=1e-6)


DATED = RETURNS.iloc[[0, 100]] * 0 + 0.05
EXPOSURE = dict.fromkeys(RETURNS, 1.0), 0, DATED.iloc[:, 0] + 1
REFUSED = {
    "objective='cdar' reads the rows in order": {"objective": "cdar"},
    "objective='calmar' reads": {"objective": "calmar"},
    r"max_risk\['ulcer'\] reads": {"constraints": ts.Constraints(max_risk={"ulcer": 0.1})},
    "solver=HERC.* reads": {"solver": ts.HERC(risk="cdar")},
    "mean=EWMA.* reads": {"mean": ts.EWMA(3)},
    "covariance=EWMA.* reads": {"covariance": ts.EWMA(3)},
    "probabilities reads": {"probabilities": ts.EWMA(3)},
    "resample reads": {"resample": True},
    "max_turnover depends on what is held": {"constraints": ts.Constraints(max_turnover=0.5)},
    "cost_horizon depends": {"cost_horizon": 3},
    "solver=.* depends": {"solver": ts.Weights(lambda window, holdings: holdings)},
    "mean changes with the date": {"mean": DATED},
    "max_weight changes": {"constraints": ts.Constraints(max_weight=DATED * 10)},
    "floor or cap changes": {"constraints": ts.Constraints(exposures={"all": EXPOSURE})},
    "source of Weights changes": {"solver": ts.Weights(DATED)},
    "clustering changes": {"clustering": DATED.astype(str)},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_needs_an_unbroken_history_is_refused_by_name(cause):
    with pytest.raises(ts.InputError, match=f"{cause}.*PurgedCV.*walk forward"):
        ts.sweep(RETURNS, ts.Strategy(**REFUSED[cause]), schedule=CV, cost_bps=5)


def test_a_dated_market_and_results_that_follow_one_book_are_refused(tmp_path):
    result = ts.sweep(RETURNS, EXACT, schedule=CV)
    for call in (
        lambda: ts.sweep(RETURNS, schedule=CV, impact=ts.Impact(1e7, amount=1e6)),
        lambda: ts.sweep(ts.Market(RETURNS, universe=RETURNS.notna()), schedule=CV),
        lambda: result.holdings(*NAMES),
        lambda: result.attribution(*NAMES),
        lambda: result.phases(*NAMES),
        lambda: result.returns(*NAMES, in_sample=True),
        lambda: result.report(tmp_path / "a.html", strategy="strategy"),
    ):
        with pytest.raises(ts.InputError, match=r"PurgedCV.*walk forward"):
            call()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ((1, 1), "groups"),
        ((4, 4), "tests"),
        ((4, 2, -1), "purge"),
        ((4, 2, 0, 0.5), "embargo"),
        ((60, 30), "over the limit of 5,000"),
        ((4, 2, 200), "leave a split 0 of the 391 rows"),
    ],
)
def test_malformed_schedules_are_refused(settings, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.sweep(RETURNS, schedule=ts.PurgedCV(*settings))


@pytest.fixture(scope="module")
def contest():
    strategies = {"exact": EXACT, "<swarm>": QUICK, "few": STRATEGIES["holdings"]}
    return ts.sweep(market_of(RETURNS), strategies, seeds=[7, 3], schedule=CV, cost_bps=5)


def test_the_comparison_shows_the_spread_and_counts_no_path_as_a_try(contest):
    comparison = contest.compare(draws=200)
    assert comparison.trials == 3 and comparison.verdict["settings"].item() == 3
    assert np.isnan(comparison.verdict["chosen_sharpe"].item())
    for name, own in contest.summary.groupby("strategy"):
        row = comparison.table.loc["market", name]
        wanted = own["sharpe"].quantile([0, 0.05, 0.5, 1])
        np.testing.assert_allclose(list(row[["worst_path", "q05", "median", "best_path"]]), wanted)
        assert (row["seeds"], row["paths"], row["seeds_agree"]) == (2, 4, name != "<swarm>")
        typical = own.set_index(["seed", "path"]).loc[row["typical_seed"], row["typical_path"]]
        assert typical["sharpe"] == own["sharpe"].sort_values().iloc[3]
        entry = next(each for each in comparison.entries["market"] if each.name == name)
        returns = contest.returns("market", name)[row["typical_seed"], row["typical_path"]]
        np.testing.assert_array_equal(entry.returns, returns)
    assert "trains on later data" in repr(comparison) and "worst path" in repr(comparison)
    dots = contest.plot("paths").axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(dots, contest.summary["sharpe"][:8])
    with pytest.raises(ts.InputError, match="sweep under PurgedCV"):
        ts.sweep(RETURNS, EXACT, schedule=None).plot("paths")


def test_reports_say_that_it_is_cross_validated(contest, tmp_path):
    for page in (contest.report(tmp_path / "a.html").read_text(), contest._repr_html_()):
        assert "trains on later data" in page and "cross-validated" in page
        assert "out-of-sample" not in page and "<swarm>" not in page


@pytest.mark.parametrize("kind", ["heatmap", "equity", "drawdown", "paths", "differences"])
def test_a_grids_figures_say_so_too(kind):
    result = ts.sweep(MARKET, ts.grid(EXACT, max_weight=[0.3, 0.6]), schedule=CV)
    words = " ".join(each.get_text() for each in result.plot(kind).findobj(Text))
    assert "cross-validated" in words and "out-of-sample" not in words


def stored_call(out=None, caps=(0.1, 0.3, 0.6), **more):
    settings = ts.grid(replace(EXACT, objective="variance"), max_weight=caps, cost_bps=[0, 9])
    markets = {"a": RETURNS[:90], "b": RETURNS.iloc[100:175, :4]}
    with pytest.warns(UserWarning, match="settings are impossible"):
        return ts.sweep(markets, settings, schedule=ts.PurgedCV(4, 2, 2), out=out, **more)


def test_a_stored_grid_widens_resumes_and_agrees_with_one_in_memory(tmp_path):
    stored_call(tmp_path, caps=[0.1, 0.3], chunk_size=1)
    stored, wanted = stored_call(tmp_path, seeds=2), stored_call(seeds=2)
    assert wanted.summary.groupby(["market", "strategy", "seed"])["path"].agg(tuple).nunique() == 1
    for found in (stored, ts.load(tmp_path)):
        pd.testing.assert_frame_equal(found.summary, wanted.summary, check_exact=True)
        name = "a", "max_weight=0.3, cost_bps=9"
        pd.testing.assert_frame_equal(found.returns(*name), wanted.returns(*name), check_freq=False)
        pd.testing.assert_frame_equal(found.weights(*name), wanted.weights(*name))
    on_disk = pd.read_parquet(tmp_path / "returns").query(f"strategy == '{name[1]}'")
    by_path = on_disk.query("market == 'a' and seed == 1").pivot(index="date", columns="path")
    np.testing.assert_array_equal(by_path["net_return"], wanted.returns(*name, 1))
    assert "trains on later data" in stored.report(tmp_path / "a.html").read_text()


def test_chunks_and_files_change_no_bit_of_a_swarm(tmp_path):
    call = {"seeds": 3, "schedule": CV}
    assert_same(
        ts.sweep(RETURNS, QUICK, **call, out=tmp_path, chunk_size=1),
        ts.sweep(RETURNS, QUICK, **call),
    )


def test_a_frozen_run_opens(tmp_path):
    found = ts.load(shutil.copytree(STORED, tmp_path / "run"))
    wanted = ts.sweep(found.markets, EXACT, schedule=ts.PurgedCV(4, 2, 2, 1), cost_bps=5)
    assert found.schedule == wanted.schedule and found.complete
    pd.testing.assert_frame_equal(found.summary, wanted.summary, rtol=1e-6)
    np.testing.assert_allclose(found.returns(*NAMES), wanted.returns(*NAMES), atol=1e-10)
