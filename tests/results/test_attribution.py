"""Holdings, attribution, forecasts and stress, against a ledger in money and plain algebra."""

import pickle
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, returns

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(left out|can't|not traded|is filled|were filled)"
)
NAMES = ("market", "strategy", 0)
COSTS = ["trading costs", "fixed fees", "market impact", "borrowing costs"]
LONG_SHORT = ts.Constraints(min_weight=-0.3, max_weight=0.5, net=(0.2, 0.8), max_gross=1.6)
BOOK = ts.Strategy(objective=ts.Utility(6), constraints=LONG_SHORT)


def ragged(assets=6):
    data = returns(assets).copy()
    data.iloc[190:, 0] = np.nan
    return ts.Market(data, 0.04)


def sectors(market):
    return pd.Series(np.resize(["x", "y", 45], market.returns.shape[1]), market.returns.columns)


@pytest.mark.parametrize("assets", [3, pytest.param(500, marks=pytest.mark.long)])
@pytest.mark.parametrize("lag", [0, 3])
def test_every_split_sums_to_the_returns(assets, lag, tmp_path):
    market = ragged(assets)
    volumes = 1e7 + 0 * market.returns.fillna(0)
    volumes.iloc[160:180, 1] = 0
    costs = {"cost_bps": 20, "borrow_bps": 300, "fee_bps": 0.1, "impact": ts.Impact(volumes, 1e8)}
    strategy = replace(
        BOOK,
        covariance=ts.Factors(2),
        mean=pd.Series(np.resize([0.3, -0.2], assets), market.returns.columns),
    )
    schedule = replace(SCHEDULE, every=1, lag=lag)
    ts.sweep(market, strategy, schedule=schedule, out=tmp_path, **costs)
    result = ts.load(tmp_path)
    earned, held = result.returns(*NAMES), result.holdings(*NAMES)
    for by in ("asset", "side", "factor", sectors(market), ts.Factors(1)):
        parts = result.attribution(*NAMES, by=by)
        assert parts.index.equals(earned.index) and list(parts)[-5:] == ["cash", *COSTS]
        np.testing.assert_allclose(parts.sum(axis=1), earned, rtol=0, atol=1e-12)
        assert (parts[COSTS].sum() < 0).all() and parts["cash"].sum() > 0
    by_asset = result.attribution(*NAMES).iloc[:, :assets]
    np.testing.assert_allclose(
        by_asset, held * market.returns.loc[held.index].fillna(0), atol=1e-16
    )
    by_sector = result.attribution(*NAMES, by=sectors(market))
    np.testing.assert_allclose(by_sector["y"], by_asset.iloc[:, 1::3].sum(axis=1), atol=1e-14)
    np.testing.assert_allclose(
        result.holdings(*NAMES, by="side")["short"], held.clip(upper=0).sum(axis=1)
    )


def test_holdings_and_costs_are_those_of_a_ledger_in_money():
    market = ragged()
    result = ts.sweep(market, BOOK, schedule=SCHEDULE, cost_bps=50)
    targets, data = result.weights(*NAMES), market.returns
    money, cash, opening, paid = pd.Series(0.0, data.columns), 1.0, {}, {}
    for before, date in zip(data.index, data.index[1:], strict=False):
        if before < targets.index[0]:
            continue
        wealth, share = money.sum() + cash, 0
        if before in targets.index:
            share = 0.005 * (targets.loc[before] - money / wealth).abs().sum()
            money = targets.loc[before] * wealth * (1 - share)
            cash = wealth * (1 - share) - money.sum()
        gone = data.loc[date].isna()
        cash, money = cash + money[gone].sum(), money.mask(gone, 0)
        opening[date] = money / (money.sum() + cash)
        money, cash = money * (1 + data.loc[date].fillna(0)), cash * (1 + market.rate[date])
        paid[date] = -share * (money.sum() + cash) / (wealth * (1 - share))
    np.testing.assert_allclose(result.holdings(*NAMES), pd.DataFrame(opening).T, atol=1e-13)
    np.testing.assert_allclose(
        result.attribution(*NAMES)["trading costs"], list(paid.values()), atol=1e-14
    )


def test_grids_seeds_averages_and_ruin():
    data = returns().rename(columns={returns().columns[0]: "cash"})
    result = ts.sweep(data, ts.grid(QUICK, train=[3, 6]), seeds=2, cost_bps=10)
    every = result.attribution("market", "train=3")
    assert every.index.names == ["seed", "date"] and {"cash", "(cash)"} <= set(every)
    np.testing.assert_allclose(
        every.sum(axis=1).unstack(0), result.returns("market", "train=3"), atol=1e-14
    )
    mean = result.attribution("market", "train=3", "mean").sum(axis=1)
    np.testing.assert_allclose(mean, result.returns("market", "train=3", "mean"), atol=1e-14)
    data.iloc[100, 1] = -0.3
    geared = ts.Strategy(solver=ts.Weights({data.columns[1]: 4}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.InputWarning)  # of the gearing
        ruined = ts.sweep(data, ts.grid(geared, train=[3, 6]))
        alone = ts.sweep(data, geared, schedule=ts.WalkForward(3))
    for result, name in ((ruined, "train=3"), (alone, "strategy")):
        parts, earned = result.attribution("market", name, 0), result.returns("market", name, 0)
        assert earned.min() == -1 and "ruin" in parts
        np.testing.assert_allclose(parts.sum(axis=1), earned, atol=1e-14)


def test_sectors_may_change_and_none_may_be_missing():
    result, data = ts.sweep(returns(), BOOK, schedule=SCHEDULE), returns()
    dates = result.weights(*NAMES).index
    dated = pd.DataFrame([["early"] * 6, ["late"] * 6], dates[:2], data.columns)
    held = result.holdings(*NAMES, by=dated)
    assert not held.loc[: dates[1], "late"].any() and not held.loc[dates[1] :, "early"][1:].any()
    with pytest.raises(ts.InputError, match="by has no sector for"):
        result.attribution(*NAMES, by={data.columns[0]: "x"})
    with pytest.raises(ts.InputError, match="give 'asset', 'side'"):
        result.attribution(*NAMES, by="sector")
    with pytest.raises(ts.InputError, match="'single-index' has no factors"):
        result.attribution(*NAMES, by="factor")


LOADINGS = pd.DataFrame({"market": 1.0, "size": np.linspace(-1, 2, 6)}, returns().columns)


def test_factors_are_those_of_a_regression_on_the_loadings():
    strategy = replace(BOOK, covariance=ts.Factors(loadings=LOADINGS))
    result = ts.sweep(returns(), strategy, schedule=SCHEDULE)
    exposures = result.holdings(*NAMES) @ LOADINGS
    slopes = np.linalg.lstsq(LOADINGS, returns().T)[0].T
    parts = result.attribution(*NAMES, by="factor")
    np.testing.assert_allclose(result.holdings(*NAMES, by="factor"), exposures, atol=1e-14)
    np.testing.assert_allclose(
        parts[["market", "size"]], exposures * slopes[-len(parts) :], atol=1e-14
    )

    date = result.weights(*NAMES).index[1]
    rows = len(returns().loc[:date])
    w, residuals = result.weights(*NAMES).loc[date], returns() - slopes @ LOADINGS.T.to_numpy()
    x = (w @ LOADINGS).to_numpy()
    variances = np.r_[x * (np.cov(slopes[:rows].T) @ x), w**2 @ residuals[:rows].var()]
    np.testing.assert_allclose(result.factor_risk(*NAMES).loc[date], variances / variances.sum())
    assert ts.optimize(returns()).factor_risk is None
    alone = ts.optimize(returns().loc[:date], strategy).factor_risk
    np.testing.assert_allclose(alone["share"], variances / variances.sum(), rtol=1e-6)
    np.testing.assert_allclose(alone["exposure"][:2], x, rtol=1e-6)


def test_given_factors_explain_by_betas_and_components_by_the_covariance():
    data = returns()
    factors = pd.DataFrame(
        {"index": data.mean(axis=1), "spread": data.iloc[:, 0] - data.iloc[:, 1]}
    )
    result = ts.sweep(data, BOOK, schedule=ts.Holdout(data.index[149]))
    betas = np.linalg.lstsq(np.c_[factors[:150], np.ones(150)], data[:150])[0][:2]
    parts = result.attribution(*NAMES, by=ts.Factors(factors))
    wanted = result.holdings(*NAMES).to_numpy() @ betas.T * factors[150:]
    np.testing.assert_allclose(parts[list(factors)], wanted, atol=1e-14)
    portfolio = ts.optimize(data, replace(BOOK, covariance=ts.Factors(2)))
    risk, w = portfolio.factor_risk, portfolio.weights
    np.testing.assert_allclose(
        risk["exposure"][:2] ** 2 / (w @ portfolio.cov @ w), risk["share"][:2]
    )


def halved(window):
    return window.cov() * 126


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"covariance": ts.EWMA(3), "log_returns": True},
        {"covariance": ts.Factors(2)},
        {"probabilities": ts.EWMA(2)},
        {"clustering": ts.Hierarchical(clusters=3, min_size=1)},
        {"mean": dict(zip(returns().columns[1:], [0.1, 0.2, 0.3, 0.1, 0.2], strict=True))},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*no forecast")
def test_the_forecast_is_the_volatility_that_the_cap_held(choices, tmp_path):
    limits = ts.Constraints(net=(0, 1), max_volatility=0.03)
    strategy = ts.Strategy(objective="return", constraints=limits, **choices)
    result = ts.sweep(returns(), strategy, seeds=2, schedule=SCHEDULE, out=tmp_path)
    for each in (result, ts.load(tmp_path), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(
            each.decisions("market", "strategy")["forecast_volatility"], 0.03
        )


def test_a_stored_run_says_what_it_lacks_and_its_sweep_has_it(tmp_path):
    given = returns(), replace(EXACT, covariance=halved)
    ts.sweep(*given, schedule=SCHEDULE, out=tmp_path)
    with pytest.warns(
        ts.InputWarning, match="left blank: the covariance of 'strategy' is your own"
    ):
        assert ts.load(tmp_path).decisions(*NAMES)["forecast_volatility"].isna().all()
    assert "forecast_volatility" not in ts.load(tmp_path).decisions(*NAMES, forecasts=False)
    result = ts.sweep(*given, schedule=SCHEDULE, out=tmp_path)
    date, w = next(result.weights(*NAMES).iterrows())
    forecast = result.decisions(*NAMES)["forecast_volatility"][date]
    assert forecast == pytest.approx(np.sqrt(w @ halved(returns().loc[:date]) @ w))


STORED = [path.parent for path in Path(__file__).parents[1].rglob("manifest.json")]
FROZEN = [folder for folder in STORED if folder.name != "stored_paths"]  # which has no one book


@pytest.mark.parametrize("folder", FROZEN, ids=lambda path: "/".join(path.parts[-2:]))
@pytest.mark.filterwarnings("ignore:forecast_volatility is left blank", "ignore:.*repeat its sweep")
def test_runs_of_earlier_releases_are_explained(folder, tmp_path):
    result = ts.load(shutil.copytree(folder, tmp_path / "run"))
    for market, name, seed in (
        result.summary.dropna(subset="sharpe").iloc[[0, -1]][["market", "strategy", "seed"]].values
    ):
        parts = result.attribution(market, name, seed, by="side")
        np.testing.assert_allclose(
            parts.sum(axis=1), result.returns(market, name, seed), atol=1e-12
        )
        forecasts = result.decisions(market, name, seed)["forecast_volatility"]
        assert forecasts.notna().any() or isinstance(result.strategies[name]["covariance"], dict)


def test_stress_by_dates_assets_and_factors():
    data = returns()
    portfolio = ts.optimize(
        ts.Market(data, 0.05), replace(BOOK, covariance=ts.Factors(loadings=LOADINGS))
    )
    w, (first, second, *_) = portfolio.weights, data.columns
    dates = str(data.index[20].date()), data.index[40]
    scenarios = {"then": dates, "two": {first: -0.2, second: 0.1}, "size": {"size": 0.1, first: -1}}
    interest = (1 + portfolio.market.rate[20:41]).prod() - 1
    wanted = {
        "then": w @ ((1 + data[20:41]).prod() - 1) + (1 - w.sum()) * interest,
        "two": -0.2 * w[first] + 0.1 * w[second],
        "size": 0.1 * w @ LOADINGS["size"] - w[first],
    }
    assert portfolio.stress(scenarios).to_dict() == pytest.approx(wanted)
    with pytest.warns(ts.InputWarning, match="reaches beyond the market's rows"):
        portfolio.stress({"long ago": ("1990-01-01", dates[1])})
    for scenario, said in [
        (("1990-01-01", "1991-01-01"), "none of the market's rows"),
        (("soon", "later"), "give dates"),
        ({"oil": 0.1}, "shocks 'oil', which is neither"),
        ({first: -20}, "as a fraction"),
        ({first: np.nan}, "as a fraction"),
        (0.1, "a pair of dates"),
    ]:
        with pytest.raises(ts.InputError, match=said):
            portfolio.stress({"bad": scenario})
