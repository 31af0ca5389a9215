"""A grid's verdict and tables, against pandas on its summary and returns."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, returns
from torchswarm.results.comparison.overfitting import spa_p_value

RATE = 0.03
QUARTERLY = ts.WalkForward(6, 3)
AXES = {"max_weight": [0.2, 0.4, 1], "objective": ["sharpe", "variance"], "offset": [0, 9, 20]}


def sharpe(earned):
    return (earned.mean() - RATE / 252) / earned.std() * 252**0.5


def swept(cost_bps):
    market = ts.Market(ts.synthetic_market(8, years=4).returns, RATE)
    return ts.sweep(market, ts.grid(EXACT, **AXES), schedule=QUARTERLY, cost_bps=cost_bps)


def returns_of(result):
    return pd.DataFrame({name: result.returns("market", name, 0) for name in result.strategies})


@pytest.fixture(scope="module")
def result():
    return swept(cost_bps=10)


@pytest.fixture(scope="module")
def comparison(result):
    return result.compare(draws=300)


@pytest.fixture(scope="module")
def earned(result):
    return returns_of(result)


def test_the_verdict_by_hand():
    """Without costs, which a switch between settings would add to. See test_rivals.py for those."""
    result = swept(cost_bps=0)
    comparison, earned = result.compare(draws=300), returns_of(result)
    verdict = comparison.verdict.loc["market"]
    equal = pd.DataFrame(
        {name: result.baseline_returns("market", name).iloc[:, 0] for name in earned}
    )
    assert verdict["best"] == sharpe(earned).idxmax()
    assert verdict["sharpe"] == pytest.approx(sharpe(earned).max())
    assert verdict["equal_sharpe"] == pytest.approx(sharpe(equal[verdict["best"]]))
    assert verdict["spa_p_value"] == spa_p_value(
        (earned - equal).values.T, block=None, draws=300, seed=0
    )
    year = (earned.index.to_period("M") - earned.index[0].to_period("M")).map(
        lambda gap: gap.n
    ) // 12
    picks = {at: sharpe(earned[year < at]).idxmax() for at in (1, 2, 3)}
    assert len(set(picks.values())) > 1
    for column, table in (("chosen_sharpe", earned), ("chosen_equal_sharpe", equal)):
        chosen = pd.concat(table.loc[year == at, name] for at, name in picks.items())
        assert verdict[column] == pytest.approx(sharpe(chosen))


@pytest.mark.parametrize(("metric", "best"), [("sharpe", "max"), ("volatility", "min")])
def test_the_effect_of_an_axis_by_hand(result, metric, best):
    table = result.summary.pivot(index=["objective", "offset"], columns="max_weight", values=metric)
    found = result.compare(metric).by("max_weight").loc["market"]
    np.testing.assert_allclose(found["mean"], table.mean())
    np.testing.assert_allclose(found["median"], table.median())
    np.testing.assert_allclose(found["best"], table.agg(best))
    np.testing.assert_allclose(found["effect"], table.mean() - table.mean(axis=None))
    is_best = np.isclose(table, table.agg(best, axis=1).values[:, None], rtol=1e-6)
    np.testing.assert_allclose(found["wins"], (is_best & (is_best.sum(1) == 1)[:, None]).mean(0))


def test_timing_luck_and_the_average_of_the_offsets(comparison, earned):
    name = "max_weight=0.4, objective=sharpe"
    own = earned.filter(like=name)
    wealth = (1 + own).cumprod().mean(axis=1)
    averaged = wealth / wealth.shift(fill_value=1) - 1
    np.testing.assert_allclose(comparison.averaged_returns()[name], averaged, atol=1e-14)
    ratios = sharpe(own)
    expected = [3, ratios.min(), ratios.max(), ratios.mean(), ratios.std(), sharpe(averaged)]
    np.testing.assert_allclose(comparison.timing_luck().loc[name], expected)


def test_the_top_rows_are_those_of_the_whole_table(comparison, earned):
    top = comparison.top(3).table.query("kind == 'strategy'")
    assert list(top.loc["market"].index) == list(sharpe(earned).nlargest(3).index)
    pd.testing.assert_frame_equal(top, comparison.table.loc[top.index], check_index_type=False)
    assert list(comparison.ranking().index[:3]) == list(top.loc["market"].index)


def test_each_setting_is_tested_against_its_own_equal_weights(comparison):
    table = comparison.table.loc["market"]
    ours = table.loc["max_weight=1, objective=sharpe, offset=9"]
    assert ours["difference"] == pytest.approx(
        ours["median"] - table.loc["equal weight, offset=9", "median"]
    )


def test_the_printed_comparison_leads_with_the_verdict(comparison):
    text = " ".join(repr(comparison).split())
    words = ["The best of 18 settings", "SPA test", "overfitting", "each year", "timing luck"]
    places = [text.index(each) for each in words]
    assert places == sorted(places) and comparison.verdict["best"].item() in text


def test_seeds_are_no_trials():
    result = ts.sweep(returns(), ts.grid(QUICK, max_weight=[0.3, 0.6]), seeds=5, schedule=SCHEDULE)
    verdict = result.compare(draws=100).verdict.iloc[0]
    assert verdict["settings"] == 2
    assert verdict["sharpe"] == result.summary.groupby("strategy")["sharpe"].median().max()


def test_the_verdict_gives_the_seed_luck_where_there_is_any(comparison):
    result = ts.sweep(returns(), ts.grid(QUICK, max_weight=[0.3, 0.6]), seeds=5, schedule=SCHEDULE)
    swarms = result.compare(draws=100)
    best = result.summary.set_index("strategy").loc[swarms.verdict["best"].item(), "sharpe"]
    assert f"from {best.min():.2f} to {best.max():.2f}, which is seed luck" in swarms.in_words()[-1]
    by_tail = result.compare("value_at_risk", draws=100)
    tails = result.summary.set_index("strategy")["value_at_risk"][by_tail.verdict["best"].item()]
    assert f"value_at_risk from {tails.min():.3g} to {tails.max():.3g}" in by_tail.in_words()[-1]
    assert "1 market x 2 strategies x 5 seeds" in repr(swarms)
    assert "seed luck" not in " ".join(comparison.in_words())


def test_a_planted_edge_is_found():
    table = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.01, (1000, 10)), pd.bdate_range("2020", periods=1000)
    )
    table[[0, 1]] += 0.003
    settings = ts.grid(EXACT, objective=["variance", "sharpe"], max_weight=[0.15, 0.25, 0.5])
    verdict = ts.sweep(table, settings, schedule=QUARTERLY).compare(draws=500).verdict.iloc[0]
    assert verdict["best"] == "objective=sharpe, max_weight=0.5"
    assert verdict["spa_p_value"] < 0.01 and verdict["pbo"] < 0.05
    assert verdict["chosen_sharpe"] > verdict["chosen_equal_sharpe"] + 1


def test_in_sample_nothing_is_tested():
    comparison = ts.sweep(returns(), ts.grid(EXACT, max_weight=[0.3, 1]), schedule=None).compare()
    assert comparison.verdict[["pbo", "spa_p_value", "chosen_sharpe"]].isna().all(axis=None)
    assert "in-sample" in comparison.in_words()[-1]


def test_a_near_copy_does_not_cancel_the_deflation():
    def deflated(*caps):
        result = ts.sweep(returns(), ts.grid(EXACT, max_weight=caps), schedule=SCHEDULE)
        return result.compare(trials=10_000, draws=100).table["deflated_sharpe"].iloc[0]

    assert deflated(0.3, 0.31) == pytest.approx(deflated(0.3)) and deflated(0.3) < 0.5


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
@pytest.mark.parametrize("metric", ["sharpe", "volatility", "win_rate"])
@pytest.mark.parametrize("ruin", [100, 480])  # before the common dates, and in them
def test_ruin_never_wins(metric, ruin):
    table = ts.synthetic_market(6, years=2).returns - 0.002
    table.iloc[:, 0] += 0.03
    table.iloc[ruin, 0] = -0.5
    bold = ts.Strategy(
        objective=ts.Utility(0), constraints=ts.Constraints(min_weight=-1, max_weight=4)
    )
    timid = ts.Strategy(constraints=ts.Constraints(max_weight={table.columns[0]: 0}))
    result = ts.sweep(table, ts.grid({"bold": bold, "timid": timid}, train=[2, 3, 6]))
    comparison = result.compare(metric, draws=100)
    ruined = result.summary.set_index("strategy")["cumulative_return"] == -1
    assert ruined.tolist()[:2] == [True, True] and not ruined[comparison.verdict["best"].item()]
    rows = comparison.table.loc["market"].loc[ruined[ruined].index]
    assert (rows[["wins", "ties", "beats_equal", "deflated_sharpe"]] == 0).all(axis=None)
    assert comparison.ranking()["ruined"].is_monotonic_increasing
    assert comparison.by("base")["ruined"].tolist() == [ruined.sum(), 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda each: each.by("lag"), "no axis 'lag'; choose from"),
        (lambda each: each.ranking("other"), "choose from 'market'"),
        (lambda each: each.top(0), "at least 1"),
        (lambda each: each.top(["nobody"]), "no strategy 'nobody'"),
    ],
)
def test_unknown_names_are_refused(comparison, call, message):
    with pytest.raises(ts.InputError, match=message):
        call(comparison)
