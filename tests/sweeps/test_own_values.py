"""Forecasts, bounds, loadings and costs by asset and date, through sweeps, grids and stores."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.cluster import AgglomerativeClustering

import torchswarm as ts
from tests.panels import told
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, assert_same
from torchswarm.pipeline import training

# The "mandate" below may hold cash, and on some dates meets its cap on beta that way.
pytestmark = pytest.mark.filterwarnings("ignore:.*only shrank to meet exposures")
MARKET = ts.synthetic_market(8, years=1.4)
TABLE = MARKET.returns
PAIR = ("market", "strategy")


def dated(seed, low, high, every=15):
    index = TABLE.index[::every]
    values = np.random.default_rng(seed).uniform(low, high, (len(index), 8))
    return pd.DataFrame(values, index, TABLE.columns)


def sweep(strategies, market=MARKET, **options):
    return ts.sweep(market, strategies, **{"schedule": SCHEDULE} | options)


def strategies(of=lambda table: table):
    """One with each kind of table, each of which goes through `of`."""
    limits = ts.Constraints(
        net=(0, 0.5),
        min_weight=of(dated(1, -0.4, -0.2)),
        max_weight=of(dated(2, 0.2, 0.4)),
        exposures={"beta": (of(dated(3, 0.5, 1.5)), -0.1, 0.1)},
        max_volatility=0.08,
    )
    views = ts.BlackLitterman(of(dated(4, 0, 0.3)), of(dated(5, 1, 9)))
    return {
        "mandate": ts.Strategy(mean=of(dated(0, 0, 0.3)), constraints=limits, cost_horizon=6),
        "views": replace(
            EXACT,
            mean=views,
            covariance=ts.Factors(
                of(TABLE).iloc[:, :2] + 0.1 * of(TABLE.shift().fillna(0)).iloc[:, :2]
            ),
        ),
        "budgets": ts.Strategy(solver=ts.RiskParity(of(dated(6, 1, 9))), covariance=ts.EWMA(3)),
        "given": ts.Strategy(solver=ts.Weights(of(dated(7, -0.1, 0.3)))),
        "resampled": replace(EXACT, mean=of(dated(0, 0, 0.3)), resample=True),
        "sectors": replace(QUICK, mean=of(dated(0, 0, 0.3)), clustering=of(dated(8, 0, 3)).round()),
    }


def costs(of=lambda table: table):
    return {"cost_bps": of(dated(9, 1, 50)), "borrow_bps": of(dated(10, 10, 500))}


def test_nothing_dated_after_a_decision_reaches_it():
    before = sweep(strategies(), **costs())
    date = before.weights("market", "given", 0).index[2]

    def changed_later(table):
        table = table.copy()
        table.loc[table.index > date] = table.loc[table.index > date].to_numpy()[:, ::-1]
        return table.iloc[::-1]

    after = sweep(strategies(changed_later), **costs(changed_later))
    for name in before.strategies:
        ours, theirs = (result.weights("market", name, 0) for result in (before, after))
        assert ours[:date].equals(theirs[:date]), name
        assert not ours.equals(theirs), name


def test_each_decision_is_that_of_one_portfolio_on_the_values_of_its_date():
    chosen = {name: replace(each, cost_horizon=None) for name, each in strategies().items()}
    del chosen["resampled"]
    result = sweep(chosen)
    for date in result.weights("market", "given", 0).index:
        static = strategies(
            lambda table, date=date: table if len(table) > 99 else table[:date].iloc[-1]
        )
        market = ts.Market(TABLE[:date], MARKET.risk_free)
        for name in chosen:
            alone = ts.optimize(market, static[name], seed=0).weights
            np.testing.assert_allclose(
                result.weights("market", name, 0).loc[date], alone, atol=1e-9
            )


@pytest.mark.parametrize(
    ("stamp", "is_known"),
    [
        (pd.Timestamp("2015-06-30"), True),
        (pd.Timestamp("2015-06-30", tz="Asia/Tokyo"), True),
        (pd.Period("2015-06"), True),
        ("2015-06-30", True),
        (pd.Timestamp("2015-06-29 23:00"), True),
        (pd.Timestamp("2015-06-30 18:00"), False),
        (pd.Timestamp("2015-07-01"), False),
    ],
    ids=str,
)
def test_a_value_counts_from_its_stamp(stamp, is_known):
    earlier = (
        stamp - 1 if isinstance(stamp, pd.Period) else pd.Timestamp(stamp) - pd.Timedelta(days=9)
    )
    index = pd.Index([str(earlier.date()) if isinstance(stamp, str) else earlier, stamp])
    forecasts = pd.DataFrame([[0.1] * 8, [0.2] * 7 + [np.nan]], index, TABLE.columns)
    found = ts.optimize(TABLE[:"2015-06-30"], ts.Strategy(mean=forecasts)).mean
    np.testing.assert_allclose(found, [0.2 if is_known else 0.1] * 7 + [0.1])


def test_an_intraday_decision_does_not_see_the_rest_of_its_day():
    hours = TABLE.set_axis(pd.date_range("2020-01-01", periods=len(TABLE), freq="h", tz="UTC"))
    stamps = hours.index[[0, -1, -1]].tz_convert("Asia/Tokyo") + pd.to_timedelta([0, 0, 1], "min")
    forecasts = pd.DataFrame(np.outer([0.1, 0.2, 0.3], np.ones(8)), stamps, TABLE.columns)
    found = ts.optimize(ts.Market(hours, periods_per_year=8760), ts.Strategy(mean=forecasts))
    np.testing.assert_allclose(found.mean, 0.2)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_missing_forecast_excludes_the_asset_and_says_so(as_function, tmp_path):
    forecasts = dated(0, 0, 0.3).drop(columns="BANK1")
    forecasts.loc[:"2015-09", "TECH1"] = np.nan
    mean = (lambda window: forecasts[: window.index[-1]].iloc[-1]) if as_function else forecasts
    strategy = ts.Strategy(mean=mean, clustering=ts.Hierarchical(clusters=3), allocation="assets")
    with pytest.warns(ts.InputWarning, match=r"BANK1 \(no forecast\).*TECH1 \(no forecast, 2\)"):
        result = sweep({"mine": strategy, "plain": EXACT}, TABLE, out=tmp_path / "run")
    loaded = ts.load(tmp_path / "run")
    assert loaded.excluded("market", "mine")["TECH1"].tolist()[:3] == ["no forecast"] * 2 + [""]
    assert not loaded.excluded("market", "plain").to_numpy().any()
    assert "no forecast" in loaded.report(tmp_path / "page.html").read_text()

    date, first = next(result.weights("market", "mine", 0).iterrows())
    others = TABLE[:date].drop(columns=["BANK1", "TECH1"])
    alone = ts.optimize(others, replace(strategy, mean=forecasts[others.columns])).weights
    np.testing.assert_allclose(first[others.columns], alone, atol=1e-12)
    with pytest.warns(ts.InputWarning, match="no forecast for 'TECH1', 'BANK1'"):
        assert set(ts.optimize(TABLE[:date], strategy).excluded) == {"no forecast"}


def test_forecasts_that_start_late_or_stop_early_are_reported():
    with told() as said:
        late = sweep(replace(EXACT, mean=dated(0, 0, 0.3)["2015-08":]))
    assert late.decisions(*PAIR, 0)["status"].tolist()[:2] == ["no data", "ok"]
    assert any("had no portfolio" in text for text in said)
    with pytest.warns(ts.InputWarning, match="mean ends on 2015-08"):
        sweep(replace(EXACT, mean=dated(0, 0, 0.3)[:"2015-08"]))
    with pytest.raises(ts.InputError, match="dated then or earlier"):
        ts.optimize(TABLE[:"2015-06"], replace(EXACT, mean=dated(0, 0, 0.3)["2015-08":]))


def test_a_missing_loading_bound_or_cost_is_refused():
    holed = dated(0, 0.2, 0.4)
    holed.loc[:"2015-07", "TECH1"] = np.nan
    message = "has no value dated 2015-06-30 or earlier for 'TECH1'"
    limits = [{"exposures": {"beta": (holed, 0, 1)}}, {"max_weight": holed}]
    for each in limits:
        with pytest.raises(ts.InputError, match=message):
            sweep(ts.Strategy(constraints=ts.Constraints(**each)))
    for name in costs():
        with pytest.raises(ts.InputError, match=message):
            sweep(EXACT, **{name: holed})
    with pytest.warns(ts.InputWarning, match="1 of 2 settings are impossible"):
        sweep(ts.grid(EXACT, max_weight=[holed, holed.fillna(0.3)]))
    with pytest.warns(ts.InputWarning, match="no forecast"):  # so it needs no loading then
        sweep(ts.Strategy(mean=holed, constraints=ts.Constraints(**limits[0])))


def test_costs_and_fees_against_a_plain_loop():
    given = dated(7, -0.2, 0.4)
    terms = costs()
    market = ts.Market(TABLE.assign(TECH1=TABLE["TECH1"][:"2016-05-10"]), 0.03)
    with told():
        result = sweep(ts.Strategy(solver=ts.Weights(given.assign(TECH1=-0.3))), market, **terms)
    targets = result.weights(*PAIR, 0)
    weights = np.zeros(8)
    expected = []
    for yesterday, (_, row) in zip(TABLE.index, market.returns[1:].iterrows(), strict=False):
        kept = 1.0
        if yesterday in targets.index:
            bps, fee = (table[:yesterday].iloc[-1].to_numpy() / 1e4 for table in terms.values())
            kept -= bps @ np.abs(targets.loc[yesterday].to_numpy() - weights)
            weights = targets.loc[yesterday].to_numpy()
        if yesterday >= targets.index[0]:
            weights = np.where(row.isna(), 0, weights)
            gain = weights @ row.fillna(0) + (1 - weights.sum()) * 0.03 / 252
            expected.append(kept * (1 + gain + np.minimum(weights, 0) @ fee / 252) - 1)
            weights = weights * (1 + row.fillna(0).to_numpy()) / (1 + gain)
    np.testing.assert_allclose(result.returns(*PAIR, 0), expected, atol=1e-14)
    np.testing.assert_allclose(result.returns(*PAIR, "mean"), expected, atol=1e-14)


def test_a_grid_shares_its_covariances_and_each_cell_is_its_own_sweep(monkeypatch):
    calls = []
    real = training.moments_of
    monkeypatch.setattr(training, "moments_of", lambda *a, **k: calls.append(1) or real(*a, **k))
    axes = {
        "mean": [dated(0, 0, 0.3), dated(1, 0, 0.3)],
        "net": [0, 0.5],
        "max_volatility": [0.1, 0.15],
        "l2": [0, 0.1],
        "cost_bps": [5, dated(9, 1, 50)],
        "borrow_bps": [0, 80],
    }
    base = ts.Strategy(constraints=ts.Constraints(min_weight=-0.3), cost_horizon=6)
    result = sweep(ts.grid(base, **axes))
    assert len(calls) == 1
    for at in range(0, 64, 7):
        places = np.unravel_index(at, [2] * 6)
        mean, net, cap, l2, *paid = (
            own[place] for own, place in zip(axes.values(), places, strict=True)
        )
        limits = replace(base.constraints, net=net, max_volatility=cap)
        strategy = replace(base, mean=mean, constraints=limits, l2=l2)
        alone = sweep(strategy, cost_bps=paid[0], borrow_bps=paid[1])
        name = result.settings.index[at]
        assert result.returns("market", name, 0).equals(alone.returns(*PAIR, 0))
        assert result.baseline_returns("market", name).equals(alone.baseline_returns("market"))
    assert len(result.compare(draws=100).by("mean")) == 2
    with pytest.raises(ts.InputError, match="wrap it in"):
        ts.grid(mean=axes["mean"][0])


def test_the_fields_of_estimators_and_rules_are_axes():
    base = ts.Strategy(covariance=ts.EWMA(), solver=ts.HRP())
    result = sweep(ts.grid(base, halflife=[2, 6], linkage=["single", "ward"], max_weight=[0.15, 1]))
    assert result.summary["sharpe"].nunique() > 4
    with pytest.raises(ts.InputError, match="needs covariance=Factors"):
        ts.grid(base, factors=[1, 2])


@pytest.mark.long
def test_a_stored_run_knows_its_tables_by_their_digests(tmp_path):
    folder = tmp_path / "run"
    sweep(strategies(), **costs(), out=folder)
    assert len((folder / "manifest.json").read_text()) < 20_000

    def reordered(table):
        return table if len(table) > 99 else table.iloc[::-1, ::-1]

    resumed = sweep(strategies(reordered), **costs(reordered), out=folder, seeds=2)
    fresh = sweep(strategies(), **costs(), seeds=2)
    assert_same(resumed, fresh)
    loaded = ts.load(folder)
    pd.testing.assert_frame_equal(loaded.baselines, fresh.baselines)
    pd.testing.assert_frame_equal(
        loaded.cost_bps, costs()["cost_bps"], check_freq=False, check_names=False
    )
    assert "trading costs by asset" in loaded.report(tmp_path / "page.html").read_text()
    json.dumps(loaded.strategies)

    def nudged(table):
        return table * (1 + 1e-12)

    for call in ((strategies(nudged), costs()), (strategies(), costs(nudged))):
        with pytest.raises(ts.InputError, match="has changed"):
            sweep(call[0], **call[1], out=folder)


def test_a_stored_grid_is_widened_and_scored_again_at_its_tables_of_costs(tmp_path):
    tables = [dated(9, 1, 50), dated(9, 1, 50).iloc[0]]
    sweep(ts.grid(EXACT, cost_bps=tables, train=[6]), out=tmp_path, cost_bps=tables[0])
    sweep(ts.grid(EXACT, cost_bps=[3], train=[8]), out=tmp_path)
    whole = sweep(ts.grid(EXACT, cost_bps=[*tables, 3], train=[6, 8]))
    stored = ts.load(tmp_path).summary.set_index("strategy")["sharpe"]
    assert len(stored) == 3
    np.testing.assert_allclose(stored, whole.summary.set_index("strategy")["sharpe"][stored.index])


def test_a_strategy_keeps_its_own_copy_and_compares_by_content():
    table = dated(0, 0, 0.3)
    strategy = ts.Strategy(mean=table, covariance=252 * TABLE.cov())
    before = ts.optimize(TABLE, strategy).weights
    assert {strategy} == {ts.Strategy(mean=table.copy(), covariance=252 * TABLE.cov())}
    table.iloc[:] = 0.1
    assert ts.optimize(TABLE, strategy).weights.equals(before)
    assert len(repr(strategies())) < 1200


def test_polars_tables_serve():
    polars = pytest.importorskip("polars")
    table = dated(0, 0, 0.3)
    theirs = polars.from_pandas(table.rename_axis("date").reset_index())
    assert ts.Strategy(mean=theirs) == ts.Strategy(mean=table)


@pytest.mark.long
def test_workers_give_the_same_results_and_warnings():
    distributed = pytest.importorskip("distributed")
    chosen = strategies() | {
        "function": replace(EXACT, mean=lambda window: window.mean(), objective="variance"),
        "clusterer": replace(EXACT, clustering=AgglomerativeClustering(3), objective="tracking"),
    }
    with told() as here:
        expected = sweep(chosen, **costs())
    options = {"n_workers": 1, "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        told() as there,
    ):
        assert_same(sweep(chosen, **costs(), client=client), expected)
    assert here and here == there


@pytest.mark.parametrize("clustering", [None, "kmeans"])
def test_an_objective_gets_what_it_names(clustering):
    def mine(w, returns, benchmark, *, mean, cov, holdings):
        variance = ((w @ cov) * w).sum(-1)
        active = (returns - benchmark).std(-1)
        return (w * mean).sum(-1) - variance - active - (w - holdings).square().sum(-1)

    held = pd.Series(np.arange(8) / 28, TABLE.columns)
    strategy = replace(QUICK, objective=mine, clustering=clustering, covariance="sample")
    found = ts.optimize(MARKET, strategy, holdings=held)
    w = found.weights
    active = (found.returns - MARKET.benchmarks.iloc[:, 0]).std()
    gain = 252 * (found.returns.mean() - found.returns.var()) - found.risk_free
    assert found.value == pytest.approx(gain - active - ((w - held) ** 2).sum(), rel=1e-9)
    with pytest.raises(ts.InputError, match="holdings"):
        ts.optimize(MARKET, strategy)
    with pytest.raises(ts.InputError, match="needs a benchmark"):
        ts.optimize(TABLE, strategy, holdings=held)


@pytest.mark.long
def test_an_objective_that_names_the_holdings_sees_them_drift():
    def stay(weights, holdings):
        return -torch.linalg.vector_norm(weights - holdings, dim=-1)

    strategy = ts.Strategy(objective=stay, constraints=ts.Constraints())
    turnover = sweep(strategy).decisions(*PAIR, 0)["turnover"]
    assert turnover.iloc[0] == pytest.approx(1) and turnover[1:].max() < 1e-5


def test_a_portfolio_gives_its_exposures():
    found = ts.optimize(MARKET, strategies()["mandate"])
    assert found.exposures.to_dict() == {
        "beta": pytest.approx(dated(3, 0.5, 1.5).iloc[-1] @ found.weights)
    }
    assert ts.optimize(MARKET).exposures.empty


@pytest.mark.parametrize("net", [0, 0.5, 1.5])
def test_orders_follow_the_net_exposure(net):
    found = ts.optimize(MARKET, ts.Strategy(constraints=ts.Constraints(net=net, min_weight=-0.3)))
    orders = found.orders(1e6, dict.fromkeys(TABLE, 37.0))
    np.testing.assert_allclose(orders["value"], 1e6 * orders["weight"], atol=37)


def test_solve_takes_costs_loadings_and_budgets_by_label_or_position():
    mean, cov = 252 * TABLE.mean() + 0.3, 252 * TABLE.cov()
    loadings, cost, held = dated(3, 0.5, 1.5).iloc[0], dated(9, 0, 0.05).iloc[0], mean * 0 + 0.125

    def solved(of, each):
        limits = ts.Constraints(exposures={"beta": (each(loadings), 0.9, 0.9)})
        best = ts.solve(
            of(mean), of(cov), constraints=limits, holdings=each(held), cost=each(cost), l2=0.1
        )
        return best, ts.solve(of(mean), of(cov), solver=ts.RiskParity(pd.Series(each(loadings))))

    by_label = solved(lambda each: each, lambda each: each[::-1])
    for ours, theirs in zip(by_label, solved(np.array, np.array), strict=True):
        torch.testing.assert_close(ours.weights, theirs.weights)
    w = by_label[0].weights[0, 0].numpy()
    assert w @ loadings == pytest.approx(0.9)
    ratio = (w @ mean - cost @ abs(w - held)) / np.sqrt(w @ cov @ w + 0.1 * w @ w)
    assert by_label[0].value.item() == pytest.approx(ratio)
