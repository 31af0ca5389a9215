"""The factsheet's figures against skfolio's and pandas', and the page in a browser."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.report.conftest import ODD
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, returns

NAME = "<b>130/30"


@pytest.fixture(scope="module")
def result():
    made = ts.synthetic_market(len(ODD), years=3.5)
    market = ts.Market(
        made.returns.set_axis(ODD, axis=1), 0.02, {"<i>x": made.benchmarks.iloc[:, 0]}
    )
    limits = ts.Constraints(min_weight=-0.2, max_weight=0.4, max_gross=1.6)
    loadings = {"<u>f": dict(zip(ODD, np.linspace(0.5, 1.5, len(ODD)), strict=True))}
    book = ts.Strategy(
        objective=ts.Utility(4), covariance=ts.Factors(loadings=loadings), constraints=limits
    )
    strategies = {NAME: book, "other": EXACT}
    return ts.sweep(market, strategies, schedule=ts.WalkForward(7, 3), cost_bps=10, borrow_bps=80)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    sectors = {asset: "<script>s" if at % 2 else "$y$" for at, asset in enumerate(ODD)}
    return result.report(
        tmp_path_factory.mktemp("sheet") / "it.html", strategy=NAME, sectors=sectors
    )


def rows_of(page):
    """The cells of every table's rows, by their first."""
    rows = re.findall(r'<th scope="row">(.*?)</th>(.*?)</tr>', page.read_text())
    cells = ((name, re.findall("<td>(.*?)</td>", rest)) for name, rest in reversed(rows))
    return {html.unescape(name): list(map(html.unescape, rest)) for name, rest in cells}


def test_the_figures_are_skfolios(result, page):
    skfolio = pytest.importorskip("skfolio")
    earned, rows, market = (
        result.returns("market", NAME, 0),
        rows_of(page),
        result.markets["market"],
    )
    clock, rate = market.periods_per_year, market.rate.iloc[0]
    for column, series in enumerate([earned, market.benchmarks.iloc[-len(earned) :, 0]]):
        theirs = skfolio.Portfolio(series.to_frame("x"), [1], compounded=True, risk_free_rate=rate)
        wanted = {
            "Volatility": f"{theirs.standard_deviation * clock**0.5:.1%}",
            "Sharpe ratio": f"{theirs.sharpe_ratio * clock**0.5:.2f}",
            "Maximum drawdown": f"{theirs.max_drawdown:.1%}",
            "Cumulative return": f"{theirs.cumulative_returns[-1] - 1:.1%}",
        }
        assert {name: rows[name][column] for name in wanted} == wanted
        for year, own in series.groupby(series.index.year):
            label = f"{year}, in part" if year in series.index.year[[0, -1]] else str(year)
            assert rows[label][column] == f"{(1 + own).prod() - 1:.1%}"
    depths = skfolio.Portfolio(earned.to_frame("x"), [1], compounded=True).drawdowns
    depths = pd.Series(depths, earned.index)
    for _, fall in depths[depths < 0].groupby((depths == 0).cumsum()):
        if fall.min() <= -0.08:
            before = market.returns.index[market.returns.index.get_loc(fall.index[0]) - 1]
            after = [str(day.date()) for day in depths.index[depths.index > fall.index[-1]]]
            dates = [str(before.date()), str(fall.idxmin().date()), [*after, "not yet"][0]]
            assert rows[f"{-fall.min():.1%}"] == dates
    assert depths.min() < -0.08 and rows["Mean return"] == [f"{earned.mean() * clock:+.2%}"]
    parts = ["Long", "Short", "Trading costs", "Borrowing costs"]
    total = sum(float(rows[name][0][:-1]) for name in parts)
    assert total == pytest.approx(100 * earned.mean() * clock, abs=0.03)


def test_rolling_years_are_those_of_a_plain_loop():
    from torchswarm.report.periods import rolling

    earned = returns().iloc[:20, :2]
    gained, volatility = rolling(earned, 12)
    np.testing.assert_allclose(gained.iloc[15], (1 + earned.iloc[4:16]).prod() - 1)
    np.testing.assert_allclose(volatility.iloc[15], earned.iloc[4:16].std() * 12**0.5)
    assert gained.iloc[:11].isna().all(axis=None)


@pytest.mark.long
def test_chromium_shows_it_on_a_phone_and_prints_it(browser, page):
    tab, events = browser.new_context(offline=True).new_page(), []
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda happened: events.append(happened))
    tab.goto(page.as_uri())
    text = tab.inner_text("body")
    assert all(label in text for label in (NAME, "<i>x", "<u>f", "<script>s", "$y$", ODD[6]))
    assert not events and tab.locator("b, i, u, script").count() == 0
    assert (
        tab.evaluate("[...document.images].filter(image => image.naturalWidth > 500).length") == 5
    )
    tab.set_viewport_size({"width": 360, "height": 740})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
    tab.emulate_media(media="print")
    tab.set_viewport_size({"width": 688, "height": 1000})  # A4 within its margins
    assert tab.evaluate("document.documentElement.scrollWidth") <= 688
    assert not tab.locator("nav").is_visible()
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format="A4"))) <= 5


@pytest.fixture
def unpictured(monkeypatch):
    for module in ("pages", "factsheet"):
        monkeypatch.setattr(f"torchswarm.report.{module}.picture", lambda draw, caption="": caption)


def words(path):
    return html.unescape(re.sub("<[^>]+>", " ", path.read_text().partition("</style>")[2]))


def test_a_forecast_that_is_far_off_gets_a_warning(unpictured, tmp_path):
    calm = replace(EXACT, covariance=returns().cov() * 260 / 9)
    result = ts.sweep(
        returns(), {"calm": calm, "fair": EXACT}, schedule=SCHEDULE, out=tmp_path / "run"
    )
    said = words(result.report(tmp_path / "all.html"))
    assert (
        "forecast volatility of calm" in said
        and "understated" in said
        and "of fair was" not in said
    )
    assert "understated" in words(result.report(tmp_path / "one.html", strategy="calm"))
    loaded = ts.load(tmp_path / "run").report(tmp_path / "one.html", strategy="calm")
    assert "the stored run lacks its covariance" in words(loaded)


def test_reports_drop_what_does_not_apply_and_use_words(unpictured, tmp_path):
    data = returns()
    limits = ts.Constraints(
        max_weight=dict.fromkeys(data, 0.5),
        groups={"g": (data.columns[:2], 0.1, 0.4)},
        exposures={"e": (pd.Series(1.0, data.columns), None, 2)},
        max_risk={ts.CVaR(0.9): 0.04},
    )
    strategy = ts.Strategy(
        mean=lambda window: window.mean() * 260, covariance=ts.EWMA(), constraints=limits
    )
    exact = ts.sweep(data, strategy, schedule=SCHEDULE)
    pages = [
        exact.report(tmp_path / "a.html"),
        ts.optimize(data, strategy).report(tmp_path / "b.html"),
    ]
    for said in map(words, [*pages, exact.report(tmp_path / "c.html", strategy="strategy")]):
        assert not re.search(
            r"seed|swarm\b(?<!torchswarm)|particles|[{}]|sha256|\b[0-9a-f]{12}\b", said
        )
        assert all(each in said for each in ("from 10% to 40%, in 2 assets", "your own function"))
    said = words(ts.sweep(data, QUICK, seeds=2, schedule=SCHEDULE).report(tmp_path / "d.html"))
    assert "a swarm of 8 particles for 6 steps" in said and "medians over its seeds" in said


@pytest.mark.filterwarnings("ignore:.*impossible", "ignore:.*(split|fraction)")
def test_other_kinds_of_sweep_have_factsheets(unpictured, tmp_path):
    path, data = tmp_path / "it.html", returns()
    markets = {"wide": data, "narrow": data.iloc[:, :3]}
    grid = ts.sweep(markets, ts.grid(EXACT, max_weight=[0.3, 0.5], every=[1, 2]), schedule=SCHEDULE)
    said = words(grid.report(path, strategy="max_weight=0.3, every=2"))
    assert "could not run on narrow" in said and "every=2" in said and "one of 4" in said
    assert "narrow: Risk" in words(grid.report(path, strategy="max_weight=0.5, every=1"))
    undated = ts.Market(data.reset_index(drop=True), periods_per_year=260)
    crashed = data.copy()
    crashed.iloc[200, 0] = -0.4
    geared = ts.Strategy(solver=ts.Weights({data.columns[0]: 3}))
    for market, strategy, schedule in [
        (undated, EXACT, SCHEDULE),
        (data, QUICK, None),
        (data, replace(EXACT, resample=True), ts.Holdout(data.index[-3])),
        (crashed, geared, SCHEDULE),
    ]:
        result = ts.sweep(market, strategy, seeds=2, schedule=schedule)
        assert "Worst falls" in words(result.report(path, strategy="strategy"))
    with pytest.raises(ts.InputError, match="no strategy 'typo'"):
        grid.report(path, strategy="typo")
    with pytest.raises(ts.InputError, match="sectors are for a factsheet"):
        grid.report(path, sectors={})
