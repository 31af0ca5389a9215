"""Long windows carry their sums on, and must agree with two passes over their own rows."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.estimation.windows import factor_returns
from torchswarm.backtest import History
from torchswarm.estimation import as_mean_model, runs
from torchswarm.estimation.base import Context
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.quartics import ResidualPairs
from torchswarm.estimation.risk import as_risk_model
from torchswarm.estimation.tracking import benchmark_moments
from torchswarm.estimation.windows import fit_all
from torchswarm.pipeline.training import Training

ROWS, ASSETS = 6000, 7
DATES = pd.bdate_range("1990-02-12", periods=ROWS)
# The first quarter starts on row 35. One window ends with a whole run, and one comes out of turn.
STOPS = np.array([2000, 35 + runs.LONG, 2900, 2921, 4000, ROWS, 3500])
COVARIANCES = ["single-index", "james-stein", "ledoit-wolf", "sample", ts.EWMA(), ts.EWMA(0.1)]
MEANS = ["sample", "bayes-stein", ts.EWMA(), ts.EWMA(0.01), ts.EWMA(1e9)]
KINDS = ["plain", "large mean", "early outlier", "late outlier", "huge outlier", "new level"]


def returns_with(kind):
    """Single-index carries its sums past an outlier of 1, and reads all rows for a huge one."""
    returns = factor_returns(ROWS, ASSETS)
    if kind == "large mean":
        returns += 10
    elif kind == "new level":
        returns[:300] += 1
    elif kind != "plain":
        returns[2800 if kind == "late outlier" else 100, 2] = 1e4 if kind == "huge outlier" else 1
    return returns


def panel_of(returns, stops, starts=None, mask=None, members=None):
    assets = returns.shape[1]
    model = as_risk_model("single-index")
    context = Context(DATES[: len(returns)], range(assets), None, 252, risk_model=model)
    starts = 0 * stops if starts is None else starts
    mask = np.ones((len(stops), assets), bool) if mask is None else mask
    return Panel(torch.tensor(returns), starts, stops, mask, members, context)


def risks(panel, covariance):
    moments, _ = fit_all(panel, as_risk_model(covariance))
    return moments.mean.numpy(), moments.cov.numpy(), moments.shrinkage.numpy()


def benchmark_and_rate():
    benchmark = factor_returns(ROWS, 1, seed=1)[:, 0]
    benchmark[:700] = benchmark[2000:2003] = benchmark[5900:] = np.nan
    return benchmark, np.linspace(0, 2e-4, ROWS)


def every_estimate(panel):
    found = [each for covariance in COVARIANCES for each in risks(panel, covariance)]
    if panel.members is None:
        found += [as_mean_model(mean).fit_all(panel) for mean in MEANS]
    return found + [each.numpy() for each in benchmark_moments(panel, *benchmark_and_rate())]


def assert_covariances_agree(found, expected):
    deviations = np.sqrt(expected.diagonal(0, -2, -1))
    scale = deviations[..., None] * deviations[..., None, :]
    assert (np.abs(found - expected) <= 1e-12 * scale).all()


@pytest.mark.parametrize(
    ("covariance", "kind"),
    # Beside a huge outlier, James-Stein's own formula loses digits, however its rows are summed.
    [case for case in product(COVARIANCES, KINDS) if case != ("james-stein", "huge outlier")],
    ids=str,
)
def test_covariances_agree_with_reading_every_row(covariance, kind, monkeypatch):
    panel = panel_of(returns_with(kind), STOPS)
    mean, cov, intensity = risks(panel, covariance)
    monkeypatch.setattr(runs, "LONG", ROWS + 1)
    expected = risks(panel, covariance)
    np.testing.assert_allclose(mean, expected[0], rtol=1e-12, atol=1e-16)
    assert_covariances_agree(cov, expected[1])
    np.testing.assert_allclose(intensity, expected[2], rtol=2e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mean", MEANS, ids=str)
def test_means_agree_with_reading_every_row(mean, kind, monkeypatch):
    panel = panel_of(returns_with(kind), STOPS)
    found = as_mean_model(mean).fit_all(panel)
    monkeypatch.setattr(runs, "LONG", ROWS + 1)
    np.testing.assert_allclose(found, as_mean_model(mean).fit_all(panel), rtol=1e-12, atol=1e-16)


@pytest.mark.parametrize("kind", KINDS)
def test_tracking_agrees_with_numpy_on_the_rows_that_the_benchmark_has(kind):
    returns, (benchmark, rate) = returns_with(kind), benchmark_and_rate()
    moments = benchmark_moments(panel_of(returns, STOPS), benchmark, rate)
    excess = np.column_stack([returns, benchmark]) - rate[:, None]
    for stop, cov, shared, own in zip(STOPS, *(each.numpy() for each in moments), strict=True):
        joint = np.block([[cov, shared[:, None]], [shared, own]])
        assert_covariances_agree(joint, np.cov(excess[:stop][np.isfinite(benchmark[:stop])].T))


@pytest.mark.parametrize("layout", ["complete", "ragged", "clusters"])
def test_a_long_window_has_the_bits_that_it_has_alone(layout):
    returns = returns_with("plain")
    starts = np.array([0, 0, 0, 9, 0, 0, 400])
    mask = np.ones((len(STOPS), ASSETS), bool)
    mask[2:, 1] = layout == "complete"
    members = None
    if layout == "clusters":
        members = np.tile(np.arange(ASSETS) % 3, (len(STOPS), 1))
        members[4, 0] = 1
    together = every_estimate(panel_of(returns, STOPS, starts, mask, members))
    for at, stop in enumerate(STOPS):
        own = STOPS[[at]], starts[[at]], mask[[at]], None if members is None else members[[at]]
        alone = every_estimate(panel_of(returns[:stop], *own))
        for among_others, by_itself in zip(together, alone, strict=True):
            np.testing.assert_array_equal(among_others[at], by_itself[0])


@pytest.mark.parametrize("assets", [1, 171])
def test_the_thread_count_changes_no_bit(assets):
    panel = panel_of(factor_returns(3000, assets), np.array([3000]))
    before, found = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(every_estimate(panel))
    finally:
        torch.set_num_threads(before)
    np.testing.assert_equal(*found)


def test_a_windows_rate_is_the_average_of_its_own_rows():
    def rates(rate, starts, stops):
        return Training(History(None, rate, None, 252), *[None] * 3, starts, stops, None).rates

    rate, starts = np.linspace(2e-4, 0, ROWS), np.array([0, 0, 0, 9, 0, 0, 400])
    for found, start, stop in zip(rates(rate, starts, STOPS), starts, STOPS, strict=True):
        own = rate[start:stop]
        assert found == pytest.approx(own.mean(), rel=1e-13, abs=0)
        assert found == rates(own, np.array([0]), np.array([len(own)]))[0]


def test_backfilled_windows_agree_with_reading_every_row(monkeypatch):
    returns = returns_with("plain")
    heads = np.full(len(STOPS), 300)

    def own_rows(at):
        return np.r_[factor_returns(300, ASSETS, seed=at + 1), returns[300 : STOPS[at]]]

    panel = replace(panel_of(returns, STOPS), own_rows=own_rows, backfilled=heads)
    found = every_estimate(panel)
    monkeypatch.setattr(runs, "LONG", ROWS + 1)
    for each, expected in zip(found, every_estimate(panel), strict=True):
        np.testing.assert_allclose(each, expected, rtol=1e-11, atol=1e-16)


def test_expanding_windows_read_few_rows_again(monkeypatch):
    read, real = [], ResidualPairs.__call__
    monkeypatch.setattr(ResidualPairs, "__call__", lambda *a: read.append(len(a[1])) or real(*a))
    summed, terms = [], ResidualPairs.terms
    monkeypatch.setattr(
        ResidualPairs, "terms", lambda *a: summed.append(a[1].shape[1]) or terms(*a)
    )
    risks(panel_of(returns_with("large mean"), np.arange(3000, ROWS, 21)), "single-index")
    assert max(read) < 250
    assert sum(summed) < ROWS


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
@pytest.mark.parametrize(
    "strategy",
    [
        ts.Strategy(),
        ts.Strategy(mean="bayes-stein", covariance="james-stein", log_returns=True),
        ts.Strategy(mean=ts.EWMA(), covariance=ts.EWMA()),
    ],
)
def test_optimize_gives_the_weights_of_a_long_ragged_sweep(strategy):
    returns = pd.DataFrame(factor_returns(4000, ASSETS) + 5e-4, DATES[:4000])
    returns.iloc[:300, 0] = returns.iloc[3500:, 1] = np.nan
    swept = ts.sweep({"m": returns}, {"s": strategy}, schedule=ts.WalkForward(144, 6))
    for date, weights in swept.weights("m", "s", 0).iterrows():
        np.testing.assert_array_equal(ts.optimize(returns[:date], strategy).weights, weights)
