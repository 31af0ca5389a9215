import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, quick, returns
from torchswarm.report.holdings import _steady
from torchswarm.report.text import figure

MARKET, CLUSTERED = "<h1>m", "<u>$a$"


def test_equity_compounds_the_median_seed_and_marks_its_training(stored):
    axes = stored.plot().axes[0]
    seed = stored.compare().table["typical_seed"].iloc[0]
    after, before = (
        stored.returns(MARKET, CLUSTERED, seed, in_sample=flag) for flag in (False, True)
    )
    assert axes.lines[0].get_ydata() == pytest.approx([1, *(1 + after).cumprod()])
    assert axes.lines[1].get_ydata() == pytest.approx([1, *(1 + before).cumprod()])
    decided = dates.date2num(before.index[-1].tz_localize(None))
    assert axes.lines[0].get_xdata()[0] == decided == axes.patches[0].get_bbox().x1
    assert axes.texts[0].get_text() == "in-sample"


def test_the_drawdown_reaches_the_reported_maximum(portfolio):
    depth = portfolio.plot("drawdown").axes[0].lines[0].get_ydata()
    assert -depth.min() == pytest.approx(portfolio.metrics["max_drawdown"])


def test_bars_are_the_weights_and_shares_of_variance(portfolio):
    weights, risks = ([bar.get_width() for bar in axes.patches] for axes in portfolio.plot().axes)
    w = portfolio.weights.sort_values(ascending=False, kind="stable")
    parts = w * (portfolio.market.returns[w.index].cov() @ w)
    assert weights == w.tolist() and risks == pytest.approx((parts / parts.sum()).tolist())


def test_a_stored_sweep_keeps_the_tree_of_its_last_window(stored, odd_market):
    last = stored.weights(MARKET, CLUSTERED, 0).index[-1]
    strategy = quick(clustering=ts.Hierarchical(clusters=3, linkage="complete"))
    expected = ts.optimize(odd_market.returns.loc[:last], strategy).linkage
    found = stored.linkage(MARKET, CLUSTERED)
    assert found == pytest.approx(expected)


def test_clusters_keep_their_colour_when_their_numbers_swap():
    labels = np.array([[0, 0, 1, 1, -1], [0, 1, 1, 1, -2], [1, 1, 0, 0, 0]])
    assert _steady(labels).tolist() == [[1, 1, 0, 0, -1], [1, 0, 0, 0, -2], [1, 1, 0, 0, 0]]


def test_convergence_shows_proven_gaps_or_else_the_shortfall_from_the_best_seed(stored):
    proven, unproven = stored.plot("convergence").axes[0].lines
    gaps = stored.decisions(MARKET, CLUSTERED)["gap"].groupby("date").median()
    values = stored.decisions(MARKET, "tail")["value"].unstack("date")
    assert proven.get_ydata() == pytest.approx(gaps.to_numpy())
    assert unproven.get_ydata() == pytest.approx((values / values.max() - 1).abs().median().values)
    assert (proven.get_linestyle(), unproven.get_linestyle()) == ("-", "--")


def test_a_figure_carries_its_labels_and_shows_in_a_notebook(portfolio, odd_market):
    frontier = ts.frontier(odd_market, EXACT, points=5)
    for sheet in (portfolio.plot("equity"), frontier.plot()):
        assert "synthetic data, in-sample" in sheet.get_suptitle()
        assert sheet._repr_png_().startswith(b"\x89PNG")
    assert sheet.axes[0].lines[0].get_xdata() == pytest.approx(frontier.points["volatility"].values)
    assert "Frontier: synthetic data, in-sample" in frontier._repr_html_()


def test_the_users_own_style_does_not_reach_a_report(tmp_path):
    portfolio = ts.optimize(returns(3), EXACT)
    plain = portfolio.report(tmp_path / "a.html").read_bytes()
    with matplotlib.rc_context({"text.usetex": True, "lines.marker": "x", "savefig.bbox": "tight"}):
        assert portfolio.report(tmp_path / "b.html").read_bytes() == plain


def awkward_sweeps():
    never = quick(clustering="dbscan", constraints=ts.Constraints(min_return=50.0))
    undated = ts.Market(returns().to_numpy(), periods_per_year=252)
    ruined = returns(2)
    ruined.iloc[200] = -1.0
    yield ts.sweep(undated, never, schedule=SCHEDULE, fallback="cash")
    yield ts.sweep(returns(1), quick(clustering="kmeans", resample=True), seeds=2, schedule=None)
    yield ts.sweep(ruined, quick(clustering="kmeans"), schedule=SCHEDULE)


@pytest.mark.filterwarnings("ignore:.*decisions had no portfolio")
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_cash_one_asset_no_dates_and_ruin_can_all_be_reported(tmp_path):
    for result in awkward_sweeps():
        page = result.report(tmp_path / "report.html").read_text()
        assert page.count("<img") >= 4 and ">nan" not in page


def test_what_cannot_be_drawn_is_refused(stored):
    exact = ts.optimize(returns(), EXACT)
    two = ts.sweep({"a": returns(), "b": returns(4)}, QUICK, schedule=None)
    for call, message in [
        (lambda: exact.plot("pie"), "choose from 'weights'"),
        (lambda: exact.plot("clusters"), "does not cluster"),
        (lambda: exact.plot("convergence"), "no single swarm"),
        (lambda: two.plot(), "market is None; choose from 'a', 'b'"),
        (lambda: stored.plot("weights"), "strategy is None"),
        (lambda: stored.plot("clusters", strategy="tail"), "no clusters"),
        (lambda: stored.plot("equity", strategy="tail"), "shows all strategies"),
        (lambda: stored.report("a.html", comparison=two.compare()), "not of this sweep"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            call()


def test_numbers_read_plainly():
    cases = [(-0.00004, ".1%"), (0.5, "+.2f"), (np.inf, ".2f"), (np.nan, ".2f"), (pd.NA, ".0%")]
    assert [figure(*case) for case in cases] == ["0.0%", "+0.50", "inf", "-", "-"]
