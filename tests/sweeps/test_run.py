import itertools
import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, assert_same, quick, returns, two_markets
from torchswarm import clustering
from torchswarm.pipeline import decide, inputs, sizes, training

PAIR = ("market", "strategy")
LIMITED = quick(constraints=ts.Constraints(max_turnover=0.1))
STRATEGIES = {
    "plain": QUICK,
    "kmeans": quick(clustering="kmeans"),
    "limited": LIMITED,
    "costed": replace(EXACT, cost_horizon=3),
    "resampled": quick(resample=True),
    "cvar": quick(objective="cvar", clustering="hierarchical"),
}


def sweep(*arguments, **options):
    return ts.sweep(*arguments, **{"schedule": SCHEDULE} | options)


def spy(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


@pytest.fixture(scope="module")
def result():
    return sweep(two_markets(), STRATEGIES, seeds=[7, 3, 5], cost_bps=10)


def test_the_summary_has_one_row_for_each_market_strategy_and_seed(result):
    keys = list(result.summary.iloc[:, :3].itertuples(index=False, name=None))
    assert keys == list(itertools.product(["wide", "narrow"], STRATEGIES, [7, 3, 5]))
    assert not result.summary["in_sample"].any()
    assert result.summary.groupby("market")["beta"].count().to_dict() == {"wide": 18, "narrow": 0}
    assert all(seconds > 0 for seconds in result.seconds.values())
    assert (result.device, result.synthetic) == ("cpu", True)


def test_weights_first_earn_in_the_period_after_their_date(result):
    weights, net = result.weights("narrow", "plain", 3), result.returns("narrow", "plain", 3)
    assert weights.index.strftime("%m-%d").tolist() == ["06-30", "08-31", "10-30"]
    assert net.index.equals(returns(5).loc["2015-07-01":].index)
    assert 1 + net.iloc[0] == pytest.approx(
        0.999 * (1 + returns(5).loc["2015-07-01"] @ weights.iloc[0])
    )
    row = result.summary.set_index([*PAIR, "seed"]).loc["narrow", "plain", 3]
    assert row["sharpe"] == pytest.approx(net.mean() / net.std() * 252**0.5)


def test_each_decision_is_the_optimum_of_its_own_window():
    table = returns()
    rate = pd.Series(np.linspace(0, 0.1, len(table)), table.index)
    rolling = ts.WalkForward(6, 2, "rolling")
    weights = sweep(ts.Market(table, rate), EXACT, schedule=rolling).weights(*PAIR, 0)
    alone = ts.optimize(ts.Market(table.loc["2015-03":"2015-08"], rate), EXACT)
    assert weights.loc["2015-08-31"].to_numpy() == pytest.approx(alone.weights.to_numpy())


def test_chunks_and_company_change_no_bit(result):
    assert_same(
        sweep(two_markets(), STRATEGIES, seeds=[7, 3, 5], cost_bps=10, chunk_size=1), result
    )
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.filterwarnings("ignore:.*decisions had no portfolio")
@pytest.mark.filterwarnings("ignore:.*are left out", "ignore:.*status 'in breach'")
def test_later_data_changes_no_earlier_weight_or_cluster():
    table = returns(10)
    changed = table.copy()
    changed.loc["2015-09":] *= -3
    changed.loc["2015-09-15":, "TECH1"] = np.nan
    before = sweep(table, STRATEGIES, cost_bps=10)
    for later in (changed, table.loc[:"2015-09-10"]):
        after = sweep(later, STRATEGIES, cost_bps=10)
        for name in STRATEGIES:
            ours, theirs = (r.weights("market", name, 0).loc[:"2015-09"] for r in (before, after))
            assert ours.equals(theirs), name
        assert before.clusters("market", "kmeans")[:2].equals(
            after.clusters("market", "kmeans")[:2]
        )


def test_windows_are_estimated_and_clustered_once_for_all_chunks(monkeypatch):
    estimates = spy(monkeypatch, training, "moments_of")
    clusterings = spy(monkeypatch, clustering, "cluster")
    solves = spy(monkeypatch, decide, "solve_problems")
    sweep(returns(), quick(clustering="kmeans"), seeds=6, chunk_size=6)
    assert (len(estimates), len(clusterings), len(solves)) == (1, 1, 3)


def test_small_markets_share_a_batch_and_memory_splits_it(monkeypatch):
    solves = spy(monkeypatch, decide, "solve_problems")
    sweep(two_markets(), QUICK, seeds=50)
    assert [(len(problems), len(seeds)) for problems, seeds, *_ in solves] == [(5 + 3, 50)]
    solves.clear()
    sweep(two_markets(), QUICK, seeds=50, memory_mb=1)
    assert [len(seeds) for _, seeds, *_ in solves] == [25] * 4
    solves.clear()
    sweep(two_markets(), LIMITED, seeds=2)
    assert [len(problems) for problems, *_ in solves] == [4, 4, 4, 2, 2]


def test_a_users_objective_sees_its_own_markets_assets():
    def last_asset(weights, _):
        return weights[..., -1]

    strategy = ts.Strategy(objective=last_asset, solver=ts.Swarm(iterations=20, polish=False))
    weights = sweep(two_markets(), strategy, schedule=None).weights("narrow", "strategy", 0)
    assert weights.iloc[0, -1] > 0.8


def test_turnover_is_limited_from_the_drifted_holdings(result):
    weights, table = result.weights("narrow", "limited", 5), returns(5)
    drifted = weights.iloc[0] * (1 + table.loc["2015-07":"2015-08"]).prod()
    traded = (weights.iloc[1] - drifted / drifted.sum()).abs().sum()
    assert traded <= 0.1 + 1e-9
    assert result.decisions("narrow", "limited", 5)["turnover"][:2].tolist() == pytest.approx(
        [1, traded]
    )


def test_costs_enter_the_objective_only_with_a_horizon():
    strategies = {"blind": EXACT, "aware": replace(EXACT, cost_horizon=1)}
    free, costly = (sweep(returns(), strategies, cost_bps=bps) for bps in (0, 100))
    assert free.weights("market", "blind", 0).equals(costly.weights("market", "blind", 0))
    blind, aware = costly.summary["turnover"]
    assert aware < blind / 2


@pytest.fixture
def one_bad_window():
    """In July and August only two assets have returns, too few for the cap."""
    table = returns(4)
    table.loc["2015-07-15", ["TECH1", "BANK1"]] = np.nan
    strategy = replace(EXACT, objective="variance", constraints=ts.Constraints(max_weight=0.4))
    return lambda **options: sweep(
        {"bad": ts.Market(table, 0.05), "good": returns(4)},
        strategy,
        schedule=ts.WalkForward(2, 2, "rolling"),
        **options,
    )


@pytest.mark.filterwarnings("ignore:.*decisions had no portfolio")
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_a_bad_window_holds_what_is_there_and_spoils_nothing_else(one_bad_window):
    result = one_bad_window()
    decisions = result.decisions("bad", "strategy", 0)
    assert decisions["status"].tolist() == ["ok", "ok", "ok", "infeasible", "ok"]
    assert decisions["turnover"].iloc[3] == 0
    assert result.summary["fallbacks"].tolist() == [1, 0]
    bad, good = (result.weights(market, "strategy", 0) for market in ("bad", "good"))
    assert bad.drop("2015-08-31").equals(good.drop("2015-08-31"))
    assert (bad.loc["2015-08-31"] > 0).tolist() == [False, False, True, True]
    assert result.excluded("bad").loc["2015-08-31", "TECH1"] == "missing returns"


@pytest.mark.filterwarnings("ignore:.*decisions had no portfolio")
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_a_bad_window_can_go_to_cash_or_raise(one_bad_window):
    net = one_bad_window(fallback="cash").returns("bad", "strategy", 0)
    assert net.loc["2015-09":"2015-10"].to_numpy() == pytest.approx(0.05 / 252)
    with pytest.raises(ts.InputError, match="'bad' on 2015-08-31"):
        one_bad_window(fallback="raise")


@pytest.mark.filterwarnings("ignore:.*decisions had no portfolio")
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_windows_without_data_or_an_excess_return_are_counted():
    table = returns(10) - 0.02
    table.loc[:"2015-06"] = np.nan
    rolling = ts.WalkForward(2, 2, "rolling")
    summary = sweep(ts.Market(table, min_history=None), STRATEGIES, schedule=rolling).summary
    assert summary["fallbacks"].tolist() == [3] * 6
    assert summary["no_excess_return"].tolist() == [2, 2, 2, 2, 2, 0]


@pytest.mark.filterwarnings("ignore:.*decisions had no portfolio")
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_the_engine_is_named_though_the_last_window_had_no_data():
    table = returns()
    table.loc["2015-10-15"] = np.nan
    result = sweep(ts.Market(table, min_history=None), quick(resample=True), engine="torch")
    assert (result.engine, result.summary["fallbacks"][0]) == ("torch", 1)


def test_baselines_are_equal_weights_on_the_same_terms_and_the_benchmark(result):
    market = two_markets()["wide"]
    pinned = replace(EXACT, objective="variance", constraints=ts.Constraints(max_weight=1 / 9))
    expected = sweep(market, pinned, cost_bps=10).summary.iloc[0]
    baselines = result.baselines.set_index(["market", "baseline"])
    assert baselines.loc["wide", "equal weight"].to_dict() == pytest.approx(
        expected[baselines.columns].to_dict()
    )
    index = result.baseline_returns("wide")["synthetic index"]
    assert index.equals(market.benchmarks["synthetic index"].loc["2015-07":])
    assert baselines.loc["wide", "synthetic index"][["beta", "cumulative_return"]].tolist() == (
        pytest.approx([1, (1 + index).prod() - 1])
    )


def test_a_benchmark_that_ends_early_is_scored_on_what_it_covers():
    table = returns()
    benchmarks = {"some": table["TECH1"].loc[:"2015-07"], "none": table["BANK1"].loc[:"2015-03"]}
    baselines = sweep(ts.Market(table, benchmarks=benchmarks), QUICK).baselines
    assert baselines["periods"].tolist() == [132, 23, 0]
    assert baselines["sharpe"].notna().tolist() == [True, True, False]


def test_equal_weights_match_the_reference(shared):
    expected = json.loads((shared / "reference/equal_weight.json").read_text())
    table = ts.to_returns(ts.read_prices(shared / "data/markets/cac40.csv"))
    pinned = replace(EXACT, objective="variance", constraints=ts.Constraints(max_weight=1 / 40))
    held = sweep(table, pinned, schedule=None)
    assert held.summary["cumulative_return"][0] == pytest.approx(expected["buy_and_hold"])
    monthly = sweep(table, pinned, schedule=ts.WalkForward(train=1))
    growth = (1 + monthly.phases(*PAIR, 0)["cumulative_return"]).prod()
    assert growth - 1 == pytest.approx(expected["rebalanced_month_ends"])


def test_without_a_schedule_everything_says_in_sample():
    result = sweep(returns(), QUICK, schedule=None)
    assert result.in_sample
    assert result.summary["in_sample"].all()
    assert "in-sample" in repr(result)
    assert result.phases(*PAIR, 0).index.tolist() == ["in-sample"]
    assert len(result.returns(*PAIR, 0)) == len(returns())


def test_a_holdout_scores_both_phases_and_the_forecast():
    table = returns()
    result = sweep(table, QUICK, seeds=2, schedule=ts.Holdout("2015-09"))
    (weights,) = result.weights(*PAIR, 1).to_numpy()
    past, actual = (result.returns(*PAIR, 1, in_sample=flag) for flag in (True, False))
    growth = [(1 + rows).prod() @ weights - 1 for rows in (table[:"2015-09"], table["2015-10":])]
    assert result.phases(*PAIR, 1)["cumulative_return"].tolist() == pytest.approx(growth)
    assert result.summary["mae"][1] == pytest.approx((actual - past.mean()).abs().mean())
    assert (
        result.phases(*PAIR).loc["out-of-sample", "sharpe"].tolist()
        == result.summary["sharpe"].tolist()
    )
    assert result.baseline_returns("market", in_sample=True).index.equals(past.index)


def test_resampled_seeds_give_bands_and_an_average_that_is_backtested():
    result = sweep(returns(), replace(EXACT, resample=True), seeds=8)
    every, mean = result.weights(*PAIR), result.weights(*PAIR, "mean")
    assert mean.to_numpy() == pytest.approx(every.groupby("date").mean().to_numpy())
    bands = result.bands(*PAIR, level=0.5)
    low = every.groupby("date").quantile(0.25)
    assert bands["low"].to_numpy() == pytest.approx(low.to_numpy().ravel())
    assert (bands["high"] - bands["low"]).max() > 0.1
    first = result.returns(*PAIR, "mean").iloc[0]
    assert first == pytest.approx(result.returns(*PAIR).iloc[0].mean())


def test_changing_the_market_afterwards_changes_no_result():
    market = ts.Market(returns())
    result = sweep(market, QUICK)
    market.returns.iloc[:, 0] = 0.5
    assert result.phases(*PAIR, 0)["sharpe"]["out-of-sample"] == result.summary["sharpe"][0]


def test_progress_goes_to_stderr_and_only_on_request(capsys):
    sweep(returns(), QUICK)
    assert "swarms" not in capsys.readouterr().err
    sweep(returns(), QUICK, seeds=4, progress=True)
    shown = capsys.readouterr()
    assert "12 of 12 decisions" in shown.err
    assert not shown.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"markets": {}}, "no market"),
        ({"markets": [returns()]}, "dict"),
        ({"markets": {1: returns(), "1": returns()}}, "rename"),
        ({"markets": {"long": returns(), "short": returns()[:50]}}, "'short'.*train=6"),
        ({"strategies": {"a": "kmeans"}}, "Strategy"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, 2, 1]}, "repeats 1"),
        ({"seeds": 2.5}, "seeds"),
        ({"seeds": 10**12}, "split them"),
        ({"seeds": range(10**30)}, "split them"),
        ({"seeds": 3_000_000}, "out="),
        ({"fallback": "skip"}, "skip"),
        ({"schedule": ts.WalkForward}, "schedule"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"memory_mb": "2GB"}, "memory_mb"),
        ({"client": "cluster"}, "Client"),
        ({"out": 3}, "folder"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        sweep(**{"markets": returns(), "strategies": QUICK} | arguments)


@pytest.mark.parametrize(
    ("limit", "way_out"),
    [("MAX_ASSETS", "screen"), ("MAX_ROWS", "frequency"), ("MAX_ESTIMATES_GIB", "every")],
)
def test_a_market_beyond_a_limit_is_refused_with_the_way_out(monkeypatch, limit, way_out):
    monkeypatch.setattr(inputs if hasattr(inputs, limit) else sizes, limit, 0)
    with pytest.raises(ts.InputError, match=way_out):
        sweep(returns(), QUICK)


@pytest.mark.parametrize(
    ("key", "message"),
    [(("x", "plain", 3), "'wide'"), (("wide", "x", 3), "'plain'"), (("wide", "plain", 4), "7, 3")],
)
def test_an_unknown_name_lists_the_known_ones(result, key, message):
    with pytest.raises(ts.InputError, match=message):
        result.weights(*key)
