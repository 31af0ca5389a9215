"""Panels in which assets list, pause and die: who is eligible, and what the user is told."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf

import torchswarm as ts
from tests.panels import LEAST_RISK, prices, told, weekdays
from tests.sweeps.support import assert_same, quick

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
PAIR = ("market", "strategy")
QUARTERLY = ts.WalkForward(12, 3)
KINDS = {
    "exact": LEAST_RISK,
    "paper": ts.Strategy.paper("dbscan", particles=8, iterations=5),
    "tree": quick(clustering=ts.Hierarchical(clusters=3, linkage="complete"), objective="omega"),
    "scenarios": quick(objective="cvar"),
    "resampled": replace(LEAST_RISK, resample=True, covariance="james-stein"),
    "stepped": replace(LEAST_RISK, objective=ts.Utility(5), cost_horizon=3),
}


def test_a_holiday_at_the_start_costs_no_asset():
    table = prices(weekdays("2020-01-02"), "ABCD")
    table.iloc[:2, 2:] = np.nan
    with told() as said:
        result = ts.sweep(ts.to_returns(table), LEAST_RISK)
    assert (result.excluded("market") == "").all(axis=None)
    assert len(said) == 1 and "first rows have no return for C, D" in said[0]


@pytest.mark.parametrize(
    "last", ["2023-12-31", "2023-10-01"]
)  # the second ends a month on Saturday
def test_a_weekend_at_the_end_costs_no_asset(last):
    coin = prices(pd.date_range("2021-01-04", last), ["COIN"], 1, 0.035)
    both = prices(weekdays("2021-01-04", last), "ABC").join(coin, how="outer")
    friday, sunday = (ts.optimize(ts.to_returns(t), LEAST_RISK).weights for t in (both[:-2], both))
    np.testing.assert_allclose(sunday, friday, atol=1e-3)
    assert (ts.sweep(ts.to_returns(both), LEAST_RISK).excluded("market") == "").all(axis=None)


@pytest.mark.parametrize(("missing", "reason"), [(1, []), (2, ["missing returns"])])
def test_a_fund_may_be_one_month_late(missing, reason):
    table = prices(pd.date_range("2015-01-31", periods=60, freq="ME"), "ABC", volatility=0.04)
    table.iloc[-missing:, 0] = np.nan
    assert ts.optimize(ts.to_returns(table)).excluded.tolist() == reason


@pytest.mark.parametrize(
    ("min_history", "first"),
    [(24, "2021-07-30"), (3, "2020-12-31"), (36, "2022-07-29"), (None, None)],
)
def test_a_listing_is_admitted_once_it_has_its_months(min_history, first):
    table = prices(weekdays(), ["A", "B", "C", "NEW"])
    table.loc[:"2019-07-15", "NEW"] = np.nan
    with told() as said:
        result = ts.sweep(ts.Market(ts.to_returns(table), min_history=min_history), LEAST_RISK)
    held = result.weights(*PAIR, 0)["NEW"]
    if min_history == 3:
        assert not said
    else:
        assert "NEW (missing returns" in said[0]
    assert (held > 0).tolist() == [
        first is not None and day >= pd.Timestamp(first) for day in held.index
    ]
    # Equal weights follow the same eligibility.
    day = ts.to_returns(table).loc["2021-08-02"]
    counted = day if first and first < "2021-08" else day[:3]
    assert result.baseline_returns("market").loc["2021-08-02", "equal weight"] == pytest.approx(
        counted.mean()
    )


def test_a_newcomer_cuts_no_other_history_short():
    table = ts.to_returns(prices(weekdays(), "ABCD"))
    table.loc[:"2021-06", "D"] = np.nan
    with told() as said:
        portfolio = ts.optimize(table, replace(LEAST_RISK, covariance="sample"))
    old = list("ABC")
    np.testing.assert_allclose(portfolio.cov.loc[old, old], 252 * table[old].cov())
    np.testing.assert_allclose(portfolio.mean[old], 252 * table[old].mean())
    assert portfolio.backfilled.to_dict() == {"D": table["D"].isna().sum()}
    assert (
        "filled in by regression" in said[0]
        and "filled in by regression" in portfolio._repr_html_()
    )
    assert portfolio.metrics["volatility"] ** 2 == pytest.approx(portfolio.value)
    assert portfolio.market.returns["D"].isna().any()


def test_in_sample_figures_are_of_the_returns_that_were_fitted():
    table = ts.to_returns(prices(weekdays(), "ABCD"))
    table.loc[:"2020-06", "D"] = np.nan
    portfolio = ts.optimize(table, quick(objective="cvar"))
    assert portfolio.value == pytest.approx(portfolio.metrics["expected_shortfall"])
    result = ts.sweep(table, LEAST_RISK, schedule=None)
    grown = (1 + portfolio.asset_returns).prod() @ result.weights(*PAIR, 0).iloc[0]
    assert result.summary["cumulative_return"].item() == pytest.approx(grown - 1)


def test_no_asset_needs_to_be_there_from_the_start():
    table = ts.to_returns(prices(weekdays(), ["OLD", "A", "B"]))
    table.loc["2020-06":, "OLD"] = table.loc[:"2019-06", "A"] = table.loc[:"2020-01", "B"] = np.nan
    alone = ts.optimize(table.loc["2019-07":, ["A", "B"]], LEAST_RISK)
    whole = ts.optimize(table, LEAST_RISK)
    np.testing.assert_allclose(whole.weights[["A", "B"]], alone.weights)
    assert np.isfinite(whole.metrics["sharpe"])


def random_panel(seed, assets=9):
    """Daily prices with listings, delistings, holidays, long pauses, dead prices and a ruin."""
    random = np.random.default_rng(seed)
    table = prices(weekdays("2020-01-02", "2022-12-30"), [f"s{at}" for at in range(assets)], seed)
    values = table.to_numpy(copy=True)
    for column in values.T[2:]:
        start, stop = np.sort(random.integers(len(values), size=2))
        match random.integers(6):
            case 0 | 1:
                column[:start] = np.nan
            case 2:
                column[start:] = np.nan
            case 3:
                column[start : start + random.integers(1, 60)] = np.nan
            case 4:
                column[start:] = column[start]
            case 5:
                column[stop], column[stop + 1 :] = 0, np.nan
        column[(random.random(len(column)) < 0.01) & (column > 0)] = np.nan
    return pd.DataFrame(values, table.index, table.columns)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(at, marks=pytest.mark.long) for at in range(2, 6))]
)
def test_later_data_change_no_earlier_weight_and_no_asset_is_lost_in_silence(seed):
    random = np.random.default_rng(seed)
    table = random_panel(seed)
    members = pd.DataFrame(random.random((9, 9)) < 0.8, table.index[::90], table.columns)
    members[["s0", "s1"]] = True
    members["s2"] = seed % 2 == 0

    def sweep(given, universe):
        market = ts.Market(ts.to_returns(given), min_history=6, universe=universe)
        return ts.sweep(market, KINDS, schedule=QUARTERLY, cost_bps=5)

    with told() as said:
        whole = sweep(table, members)
    reasons = whole.excluded("market")
    for asset in table.columns[(reasons != "").any()]:
        assert f"{asset} (" in said[-1]

    day = reasons.index[random.integers(1, len(reasons) - 1)]
    changed = table.copy()
    later = changed.index > day
    changed[later] *= random.uniform(0.8, 1.2, changed[later].shape)
    changed.loc[day + pd.Timedelta(days=14) :, random.choice(table.columns[2:], 3, False)] = np.nan
    other_members = members.ne(members.index.to_series() > day, axis=0).assign(s0=True)
    # A gap that is still open shows what it is within ten days.
    for after in (
        sweep(changed, other_members),
        sweep(table[: day + pd.Timedelta(days=21)], members),
    ):
        for name in KINDS:
            ours, theirs = (each.weights("market", name, 0)[:day] for each in (whole, after))
            assert ours.equals(theirs), name
            assert not ours.to_numpy()[(reasons[:day] != "").to_numpy()].any()


@pytest.mark.parametrize(
    "covariance", ["single-index", "james-stein", "sample", LedoitWolf()], ids=str
)
def test_500_unequal_histories_give_a_sound_matrix_and_a_proven_optimum(covariance):
    table = ts.synthetic_market(500, 3).returns
    starts = np.random.default_rng(0).integers(-250, 250, 500)
    ragged = table.mask(np.arange(len(table))[:, None] < starts)
    portfolio = ts.optimize(ragged, replace(LEAST_RISK, covariance=covariance))
    assert portfolio.excluded.empty and len(portfolio.backfilled) > 200
    assert np.linalg.eigvalsh(portfolio.cov)[0] > 0 and portfolio.gap < 1e-8
    np.testing.assert_allclose(np.diag(portfolio.cov), 252 * table.var(), rtol=0.3)


def test_a_newcomer_joins_its_own_cluster():
    table = ts.synthetic_market(20, 5).returns
    table.loc[:"2017-06", ["TECH1", "BANK2"]] = np.nan
    for method in (ts.KMeans(clusters=5), ts.Hierarchical(clusters=5), ts.DBSCAN(clusters=5)):
        clusters = ts.optimize(table, ts.Strategy(clustering=method)).clusters
        assert (clusters["TECH1"], clusters["BANK2"]) == (clusters["TECH3"], clusters["BANK3"])
        assert clusters["TECH1"] != clusters["BANK2"]


def test_a_ragged_run_is_stored_and_resumed_with_its_rules(tmp_path):
    table = ts.to_returns(random_panel(0)).assign(BIL=1e-4)
    members = pd.DataFrame({"s3": [True, False]}, table.index[[0, 500]]).reindex(
        columns=table.columns, fill_value=True
    )
    rules = {"min_history": 6, "universe": members, "keep": ["BIL"]}
    kinds = {name: KINDS[name] for name in ("exact", "scenarios")}

    def sweep(seeds, out, **changes):
        market = ts.Market(table, **rules | changes)
        return ts.sweep(market, kinds, seeds=seeds, schedule=QUARTERLY, out=out)

    sweep(1, tmp_path)
    sweep(2, tmp_path)
    loaded, fresh = ts.load(tmp_path), sweep(2, None)
    assert_same(loaded, fresh)
    assert loaded.excluded("market").equals(fresh.excluded("market"))
    assert loaded.baselines.equals(fresh.baselines)
    for name, value in {"min_history": 7, "universe": members[:1], "keep": []}.items():
        with pytest.raises(ts.InputError, match=name):
            sweep(3, tmp_path, **{name: value})
    page = loaded.report(tmp_path / "run.html").read_text()
    assert "Assets left out" in page and "not in the universe" in page


def test_membership_is_the_last_value_known_on_the_day():
    table = ts.to_returns(prices(weekdays(), "ABCD"))
    changes = {
        "2019-01-01": [1, 1, 0, 1],
        "2021-03-31": [None, 0, 1, None],
        "2021-05-01": [None, 1, None, 0],
    }
    members = pd.DataFrame(changes, ["A", "B", "C", "GONE"]).T
    with told() as said:
        result = ts.sweep(ts.Market(table, universe=members), LEAST_RISK)
    held = result.weights(*PAIR, 0).loc["2021-02":"2021-05"] > 0
    assert ["".join(held.columns[row]) for row in held.to_numpy()] == ["AB", "AC", "AC", "ABC"]
    assert "GONE" in said[0] and "all 36 decisions: D (not in the universe)" in said[1]
    for given in (["A", "C"], {"A": True, "B": False, "C": True}):
        assert list(ts.optimize(ts.Market(table, universe=given)).excluded.index) == ["B", "D"]


def test_every_asset_that_is_never_held_is_named():
    table = ts.synthetic_market(80, 3).returns
    market = ts.Market(table, universe=list(table.columns[:3]))
    for call in (ts.optimize, ts.frontier, ts.sweep):
        with told() as said:
            call(market)
        assert all(f"{asset} (not in the universe)" in said[0] for asset in table.columns[3:])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"universe": ["X"]}, "no asset of the returns"),
        ({"universe": {"A": 0.3}}, "True or False"),
        ({"universe": {"A": "yes"}}, "True and False"),
        ({"universe": "members.csv"}, "DataFrame of booleans"),
        ({"universe": pd.DataFrame({"A": [True, False]})}, "lined up"),
        ({"keep": ["BIL"]}, "'BIL', which the returns lack"),
        ({"min_history": 0}, "min_history"),
        ({"min_history": 1.5}, "min_history"),
    ],
)
def test_bad_rules_are_refused(given, message):
    with pytest.raises(ts.InputError, match=message) as refused:
        ts.Market(ts.to_returns(prices(weekdays(), "AB")), **given)
    assert refused.value.parameter == next(iter(given))


@pytest.mark.parametrize("covariance", ["sample", "single-index", "james-stein"])
def test_kept_cash_takes_what_the_textbook_gives_it(covariance):
    table = ts.to_returns(prices(weekdays(), "A")).assign(CASH=0.02 / 252)
    strategy = replace(LEAST_RISK, objective=ts.Utility(20), covariance=covariance)
    assert ts.optimize(table, strategy).excluded.to_dict() == {"CASH": "constant returns"}
    with told() as said:
        portfolio = ts.optimize(ts.Market(table, keep="CASH"), strategy)
    merton = (252 * table["A"].mean() - 0.02) / (20 * portfolio.cov.loc["A", "A"])
    assert 0 < merton < 1 and portfolio.weights["A"] == pytest.approx(merton)
    assert not said and not portfolio.cov["CASH"].any()


@pytest.mark.parametrize("name", KINDS)
def test_kept_cash_works_with_every_kind_of_strategy(name):
    table = ts.to_returns(prices(weekdays(), "ABCDEF")).assign(CASH=0.02 / 252)
    table.loc[:"2019-12", "F"] = np.nan
    capped = ts.Constraints(max_weight=0.4)
    strategy = replace(KINDS[name], constraints=capped, allocation="assets")
    result = ts.sweep(
        ts.Market(table, 0.02, keep=["CASH"]), strategy, schedule=ts.WalkForward(24, 12)
    )
    assert not result.summary["fallbacks"].any()
    assert (result.excluded("market")["CASH"] == "").all()


def test_a_sharpe_ratio_beside_free_cash_is_refused_with_the_way_out():
    table = ts.to_returns(prices(weekdays(), "AB")).assign(CASH=0.02 / 252)
    with pytest.raises(ts.InputError, match=r"riskless asset.*max_weight"):
        ts.optimize(ts.Market(table, keep=["CASH"]), replace(LEAST_RISK, objective="sharpe"))


@pytest.mark.parametrize(("frequency", "rows"), [("B", 21), ("W-FRI", 5), ("ME", 3)])
def test_a_price_that_has_stopped_is_not_bought(frequency, rows):
    table = prices(pd.date_range("2000-01-01", periods=300, freq=frequency), ["A", "B", "DEAD"])
    for still, excluded in ((rows - 1, {}), (rows, {"DEAD": "stale price"})):
        table.iloc[-still:, 2] = table.iloc[-still - 1, 2]
        assert ts.optimize(ts.to_returns(table)).excluded.to_dict() == excluded
    assert ts.optimize(ts.Market(ts.to_returns(table), keep=["DEAD"])).excluded.empty


@pytest.mark.parametrize("after", [np.nan, 0.0])
@pytest.mark.parametrize("suspended", [0, 30])
@pytest.mark.parametrize("frequency", [None, "monthly"])
def test_a_last_price_of_zero_is_lost_in_the_backtest(after, suspended, frequency):
    table = prices(weekdays(), "AB")
    ruin = table.index.get_loc("2023-06-14")
    table.iloc[ruin - suspended : ruin, 1] = np.nan
    table.iloc[ruin, 1], table.iloc[ruin + 1 :, 1] = 0, after
    result = ts.sweep(ts.to_returns(table, frequency), LEAST_RISK, schedule=ts.Holdout("2022"))
    survivor = (
        result.weights(*PAIR, 0)["A"].item() * table["A"].iloc[-1] / table.loc["2022-12-30", "A"]
    )
    assert result.summary["cumulative_return"].item() == pytest.approx(survivor - 1)


def test_orders_name_what_rounding_leaves_unbought_and_can_be_fractional():
    portfolio = ts.optimize(ts.to_returns(prices(weekdays(), "AB")))
    portfolio = replace(portfolio, weights=pd.Series({"A": 0.9, "B": 0.1}))
    last = {"A": 10, "B": 700_000}
    with pytest.warns(ts.InputWarning, match=r"10\.0% of the portfolio.*: B;.*fractional=True"):
        assert portfolio.orders(7000, last)["shares"].tolist() == [630, 0]
    with told() as said:
        assert portfolio.orders(7000, last, fractional=True)["shares"].tolist() == [630, 0.001]
    assert not said


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
def test_backfilled_windows_that_share_their_sums_equal_each_alone():
    table = ts.to_returns(prices(weekdays("2019-01-02", "2022-12-30"), "ABCDE"))
    table.iloc[:230, 3] = table.iloc[:100, 4] = np.nan
    strategy = replace(LEAST_RISK, covariance="sample")
    weights = ts.sweep(table, strategy, schedule=ts.WalkForward(36, 3)).weights(*PAIR, 0)
    for date, row in weights.iterrows():
        alone = ts.optimize(table[:date], strategy)
        assert row.tolist() == alone.weights.tolist() and len(alone.backfilled) == 2
        np.testing.assert_allclose(alone.cov, 252 * alone.asset_returns.cov())
