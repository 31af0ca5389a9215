import tracemalloc

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, quick, returns, two_markets
from torchswarm.results.comparison.seeds import contest, quantiles

STRATEGIES = {"rough": QUICK, "calm": quick(objective="variance"), "exact": EXACT}
NAN, INF = np.nan, np.inf


def run(markets=None, strategies=STRATEGIES, **changes):
    settings = {"seeds": 7, "schedule": SCHEDULE, "cost_bps": 3} | changes
    return ts.sweep(two_markets() if markets is None else markets, strategies, **settings)


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.fixture(scope="module")
def comparison(result):
    return result.compare()


def test_wins_ties_and_missing_scores_by_hand():
    scores = [[1, 2, 0], [3, 3 + 1e-9, 0], [NAN, -5, NAN], [NAN, NAN, NAN], [INF, 1, INF]]
    wins, ties = contest(np.array(scores))
    assert wins.tolist() == [0, 0.4, 0]
    assert ties.tolist() == [0.4, 0.2, 0.2]


def test_quantiles_skip_nan_and_keep_infinity():
    assert quantiles(pd.Series([3, NAN, 1, INF, 2]), [0, 0.5, 0.9]).tolist() == [1, 2.5, INF]
    assert np.isnan(quantiles(pd.Series([NAN]), [0.5])).all()


def test_the_table_agrees_with_pandas_on_the_summary(result, comparison):
    for market, summary in result.summary.groupby("market"):
        table, by_seed = comparison.table.loc[market], summary.set_index(["strategy", "seed"])
        sharpe = by_seed["sharpe"].unstack(0)
        for name in STRATEGIES:
            row = table.loc[name]
            expected = sharpe[name].quantile([0.05, 0.25, 0.5, 0.75, 0.95])
            assert row["q05":"q95"].tolist() == pytest.approx(expected.tolist())
            assert row["wins"] == pytest.approx((sharpe.idxmax(axis=1) == name).mean())
            equal = table.loc["equal weight", "median"]
            assert row["beats_equal"] == pytest.approx((sharpe[name] > equal).mean())
            assert sharpe.loc[row["typical_seed"], name] == pytest.approx(row["median"])
            assert row["difference"] == pytest.approx(row["median"] - equal)
            assert comparison.metrics.loc[(market, name), "max_drawdown"] == pytest.approx(
                by_seed.loc[name, "max_drawdown"].median()
            )


def test_baselines_follow_the_strategies(result, comparison):
    assert comparison.table.loc["wide", "kind"].to_dict() == dict.fromkeys(
        STRATEGIES, "strategy"
    ) | {"equal weight": "equal weight", "synthetic index": "benchmark"}
    baselines = comparison.table[comparison.table["kind"] != "strategy"]
    assert baselines["median"].tolist() == result.baselines["sharpe"].tolist()
    assert comparison.table.groupby("market")["synthetic"].all().to_dict() == {
        "wide": True,
        "narrow": False,
    }


def test_weight_spread_is_the_share_that_differs_from_the_mean(result, comparison):
    weights = result.weights("wide", "rough")
    away = (weights - weights.groupby("date").transform("mean")).abs().sum(axis=1) / 2
    spread = comparison.table.loc["wide", "weight_spread"]
    assert spread["rough"] == pytest.approx(away.mean()) and away.mean() > 0.01
    assert spread["exact"] < 1e-12


def test_less_is_better_for_a_risk(result):
    volatility = result.summary.query("market == 'wide'").pivot_table(
        "volatility", "seed", "strategy"
    )
    wins = result.compare("volatility").table.loc["wide", "wins"]
    assert wins["calm"] == (volatility.idxmin(axis=1) == "calm").mean() > 0.5


def test_twins_tie_and_do_not_differ():
    comparison = run(returns(), {"a": QUICK, "b": QUICK}).compare()
    assert comparison.table[["wins", "ties"]].iloc[:2].to_numpy().tolist() == [[0, 1], [0, 1]]
    assert comparison.differences.loc["market", "a", "b"].tolist()[:4] == [0, 0, 0, 1]


@pytest.mark.filterwarnings("ignore:.*decisions had no portfolio")
def test_a_strategy_that_stays_in_cash_never_wins():
    never = quick(constraints=ts.Constraints(min_return=50.0))
    falling = returns() - 0.01
    table = run(falling, {"cash": never, "loser": QUICK}, fallback="cash").compare().table
    cash, loser = table.loc["market", "cash"], table.loc["market", "loser"]
    assert loser["median"] < 0 and loser["wins"] == 1
    assert (cash["wins"], cash["undefined"], cash["beats_equal"]) == (0, 7, 0)
    assert cash[["median", "low", "deflated_sharpe"]].isna().all()


def test_a_short_benchmark_is_compared_on_its_own_dates():
    frame = returns()
    index = frame.mean(axis=1).iloc[:-40]
    market = ts.Market(frame, 0.05, {"index": index})
    result = run(market, {"exact": EXACT}, seeds=1)
    row = result.compare().differences.loc["market", "exact", "index"]
    both = (
        pd.concat([result.returns("market", "exact", 0), index], axis=1, join="inner") - 0.05 / 252
    )
    ours, theirs = both.mean() / both.std() * 252**0.5
    assert (row["difference"], row["periods"]) == (pytest.approx(ours - theirs), len(both))


def test_more_trials_deflate_more_and_a_higher_level_widens(result, comparison):
    stricter, table = (
        result.compare(trials=500, level=0.99).table.dropna(),
        comparison.table.dropna(),
    )
    assert len(table) == 6
    assert (stricter["deflated_sharpe"] < table["deflated_sharpe"]).all()
    assert (stricter["low"] < table["low"]).all()


def test_a_resampled_strategy_also_gets_its_averaged_portfolio():
    result = run(returns(), {"boot": quick(resample=True)}, seeds=3, cost_bps=0)
    averaged = result.returns("market", "boot", "mean")
    row = result.compare().table.loc["market", "boot, averaged"]
    assert row["median"] == pytest.approx(averaged.mean() / averaged.std() * 252**0.5)


def test_a_stored_run_in_other_chunks_concludes_the_same(comparison, tmp_path):
    run(seeds=9, out=tmp_path, chunk_size=20)
    stored = run(
        out=tmp_path
    ).compare()  # the folder holds two seeds that this call did not ask for
    pd.testing.assert_frame_equal(stored.table, comparison.table)
    pd.testing.assert_frame_equal(stored.differences, comparison.differences)


def test_only_one_part_of_the_weights_is_held_at_a_time(tmp_path):
    monthly = ts.WalkForward(train=1)
    run(returns(60), QUICK, seeds=400, schedule=monthly, out=tmp_path, chunk_size=11 * 40)
    stored = ts.load(tmp_path)
    stored.compare(draws=100)  # what pandas imports on first use is no part of it
    tracemalloc.start()
    stored.compare(draws=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.weights("market", "strategy").to_numpy().nbytes / 2


def test_more_seeds_than_fit_are_refused_at_once(result, monkeypatch):
    monkeypatch.setattr("torchswarm.runtime.memory.MAX_RESULTS_GIB", 1e-6)
    with pytest.raises(ts.InputError, match=r"comparing 7 seeds .* DuckDB"):
        result.compare()


def test_names_of_any_kind_and_an_in_sample_label():
    markets = {("eu", 1): returns(), 7: returns(4)}
    comparison = run(markets, {0.1: QUICK, ("a", 2): EXACT}, schedule=None).compare()
    assert comparison.table.index[1] == (("eu", 1), ("a", 2))
    assert comparison.differences.index[-1] == (7, ("a", 2), "equal weight")
    assert comparison.table["in_sample"].all() and "in-sample" in repr(comparison)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"metric": "beta"}, "choose one that ranks"),
        ({"metric": "mae"}, "needs a benchmark or a Holdout"),
        ({"level": 95}, "level is 95"),
        ({"trials": 2}, "at least 3"),
        ({"block": 0}, "block is 0"),
        ({"draws": 10}, "from 100"),
    ],
)
def test_bad_settings_are_refused(result, settings, message):
    with pytest.raises(ts.InputError, match=message):
        result.compare(**settings)
