"""Market impact in backtests, grids, stored runs and reports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts

RETURNS = ts.synthetic_market(6, years=1, seed=3).returns + 0.001
ASSETS = RETURNS.columns
VOLUMES = 0 * RETURNS + np.random.default_rng(0).lognormal(17, 1, RETURNS.shape)
SCHEDULE = ts.WalkForward(2, "2W")
KEY = "market", "strategy", 0
LIMITS = ts.Constraints(min_weight=-0.3, max_weight=0.6, net=(0.5, 1))
pytestmark = pytest.mark.filterwarnings("ignore:volumes was too low")  # for a weight at its cap
WEIGHS = ts.Strategy(objective=ts.Utility(8), constraints=LIMITS, cost_horizon=1)
DECIDED = ts.sweep(RETURNS, schedule=SCHEDULE).weights(*KEY).index
GAPPED = VOLUMES.copy()
GAPPED.loc[DECIDED[[0, 4]], ASSETS[0]], GAPPED.loc[DECIDED[5], ASSETS[2]] = np.nan, 0


def by_hand(targets, volumes, amount, cost_bps=0, lag=0):
    """The net returns of a plain loop, and what it held before and after each trade."""
    held, earned, before, after = np.zeros(6), [], [], []
    first = RETURNS.index.get_loc(targets.index[0]) + 1 + lag
    for row in range(first, len(RETURNS)):
        paid = 0
        if (decided := RETURNS.index[row - 1 - lag]) in targets.index:
            volume = volumes.loc[decided].fillna(0).to_numpy()
            target = np.where(volume > 0, targets.loc[decided], held)
            volatility = RETURNS[:decided][-63:].std().to_numpy()
            for at in np.flatnonzero(volume):
                size = abs(target[at] - held[at])
                paid += volatility[at] * size**1.5 * (amount / volume[at]) ** 0.5
                paid += cost_bps / 1e4 * size
            before.append(held)
            after.append(held := target)
        growth = 1 + held @ RETURNS.iloc[row]
        earned.append((1 - paid) * growth - 1)
        held = held * (1 + RETURNS.iloc[row].to_numpy()) / growth
    return np.array(earned), np.array(before), np.array(after)


def run(strategies, volumes=VOLUMES, amount=1e8, **options):
    options = {"schedule": SCHEDULE, "impact": ts.Impact(volumes, amount)} | options
    return ts.sweep(RETURNS, strategies, **options)


@pytest.mark.filterwarnings("ignore:volumes is missing")
@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("volumes", [VOLUMES, GAPPED])
@pytest.mark.parametrize("strategy", [WEIGHS, ts.Strategy(), ts.Strategy(solver=ts.HRP())])
def test_the_backtest_and_its_baseline_agree_with_a_plain_loop(strategy, volumes, lag):
    schedule = replace(SCHEDULE, lag=lag)
    result = run(strategy, volumes, cost_bps=3, schedule=schedule)
    weights = targets = result.weights(*KEY)
    if not strategy.cost_horizon:
        targets = ts.sweep(RETURNS, strategy, schedule=schedule).weights(*KEY)
    earned, _, held = by_hand(targets, volumes, 1e8, 3, lag)
    np.testing.assert_allclose(weights, held, rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.returns(*KEY), earned, rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.returns(*KEY[:2], "mean"), earned, rtol=0, atol=1e-12)
    equal = by_hand(0 * weights + 1 / 6, volumes, 1e8, 3, lag)[0]
    np.testing.assert_allclose(result.baseline_returns("market").iloc[:, 0], equal, atol=1e-12)


@pytest.mark.filterwarnings("ignore:volumes is missing")
@pytest.mark.parametrize("mean", ["sample", ts.Plan(["sample", ts.EWMA(1), 0.02])])
def test_each_decision_is_the_optimum_from_what_was_held_and_known(mean):
    share_of_volume = (0.1 * GAPPED / 1e8).fillna(0)
    limits = replace(LIMITS, max_trade=share_of_volume, max_weight=5, min_weight=-5, net=1)
    strategy = replace(WEIGHS, mean=mean, constraints=limits, covariance=ts.Factors(2))
    result = run(strategy, GAPPED)
    weights = result.weights(*KEY)
    _, before, _ = by_hand(weights, GAPPED, 1e8)
    assert set(result.decisions(*KEY)["status"]) == {"ok"}
    assert ((weights - before).abs() <= share_of_volume.loc[DECIDED] + 1e-9)[1:].all(axis=None)
    for at in (0, 4, 7):
        known = slice(DECIDED[at])
        alone = ts.optimize(
            RETURNS[known],
            strategy,
            holdings=pd.Series(before[at], ASSETS),
            impact=ts.Impact(GAPPED[known], 1e8),
        )
        np.testing.assert_allclose(weights.iloc[at], alone.weights, atol=1e-7)


def test_assets_without_volume_are_reported():
    with pytest.warns(ts.InputWarning, match=rf"{ASSETS[0]} \(2\), {ASSETS[2]} \(1\)"):
        result = run(WEIGHS, GAPPED)
    pd.testing.assert_frame_equal(result.untradable("market"), ~(GAPPED.loc[DECIDED] > 0))
    with pytest.warns(ts.InputWarning, match=f"not traded then: {ASSETS[5]}"):
        assert not run(WEIGHS, VOLUMES.iloc[:, :5]).weights(*KEY)[ASSETS[5]].any()


def test_volatility_is_by_the_day_on_a_monthly_market():
    returns = (1 + ts.synthetic_market(3, years=8).returns).resample("ME").prod() - 1
    given = ts.Strategy(solver=ts.Weights(dict.fromkeys(returns, 1 / 3)))
    paid, free = (
        ts.sweep(returns, given, schedule=ts.WalkForward(70), impact=impact).returns(*KEY).iloc[0]
        for impact in (ts.Impact(1e8, 4e8, 0.5), None)
    )
    expected = (0.5 * returns[7:70].std() / 21**0.5 * 3**-1.5 * 2).sum()
    assert 1 - (1 + paid) / (1 + free) == pytest.approx(expected)


def test_amount_is_an_axis_that_is_stored_widened_and_drawn(tmp_path):
    bases = {"weighs": WEIGHS, "<ignores>": replace(WEIGHS, cost_horizon=None)}
    run(ts.grid(bases, amount=[1e7, 1e9]), amount=None, out=tmp_path / "run")
    run(ts.grid(bases, amount=[1e7, 1e8, 1e9]), amount=None, out=tmp_path / "run")
    stored = ts.load(tmp_path / "run")
    assert stored.impact == ts.Impact(VOLUMES)
    for name, (base, amount) in stored.settings.iterrows():
        alone = run(bases[base], amount=amount)
        pd.testing.assert_series_equal(stored.returns("market", name, 0), alone.returns(*KEY))
        np.testing.assert_allclose(
            stored.baseline_returns("market", name), alone.baseline_returns("market"), atol=1e-15
        )
    sharpe = stored.summary.pivot(index="amount", columns="base", values="sharpe")
    of_return, of_sharpe = stored.plot("capacity").axes
    drawn = sorted(line.get_ydata().tolist() for line in of_sharpe.lines[:2])
    assert drawn == sorted(sharpe.T.to_numpy().tolist()) and of_return.get_xscale() == "log"
    page = stored.report(tmp_path / "run.html").read_text()
    assert "market impact of each setting" in page and "a fund of that size" in page
    assert "<ignores>" not in page
    for other in (ts.Impact(2 * VOLUMES), ts.Impact(VOLUMES, coefficient=2)):
        with pytest.raises(ts.InputError, match="impact"):
            run(ts.grid(bases, amount=[1e7]), impact=other, out=tmp_path / "run")


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: run(WEIGHS, amount=None), "has no amount"),
        (lambda: run(WEIGHS, amount=0), "amount"),
        (lambda: run(WEIGHS, -VOLUMES), "volumes"),
        (lambda: run(WEIGHS, VOLUMES.add_prefix("x")), "no market holds"),
        (lambda: run(WEIGHS, impact=VOLUMES), r"give Impact\(volumes, amount\)"),
        (lambda: run(ts.grid(WEIGHS, amount=[1e8]), impact=None), "no market impact for it"),
        (lambda: run(ts.Strategy(cost_horizon=1), GAPPED), "search box holds every asset"),
        (lambda: run(ts.Strategy(solver=ts.HRP(), cost_horizon=1)), "costs can't steer"),
        (lambda: run(WEIGHS).plot("capacity"), "needs fund sizes"),
        (lambda: replace(WEIGHS, mean=ts.Plan([0.1, 0.1]), resample=True), "not plans"),
        (lambda: replace(WEIGHS, mean=ts.Plan([np.ones(6)])), "mean"),
        (lambda: ts.Plan([]), "from 1 to 60"),
    ],
)
def test_what_cannot_be_honoured_is_refused(call, named):
    with pytest.raises(ts.InputError, match=named):
        call()


def test_an_annual_volatility_is_questioned():
    with pytest.warns(ts.InputWarning, match="a fraction a day"):
        ts.Impact(VOLUMES, 1e8, volatility=RETURNS.std() * 16)
