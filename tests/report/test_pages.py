import base64
import re
from xml.etree import ElementTree

import pytest

import torchswarm as ts
from tests.report.conftest import ODD
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, returns

SHOWN = [*ODD[:-1], r"a\x1bb"]


@pytest.fixture(scope="module")
def pages(portfolio, stored, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    return {
        "portfolio": portfolio.report(folder / "new" / "one.html", title="<i>Q1 & Q2"),
        "sweep": stored.report(folder / "many.html"),
    }


def picture_texts(page):
    """For each picture, the text that it draws."""
    sources = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page.read_text())
    pictures = [ElementTree.fromstring(base64.b64decode(source)) for source in sources]
    return [[text.text for text in svg.iterfind(".//{*}text")] for svg in pictures]


@pytest.mark.parametrize(("name", "count"), [("portfolio", 5), ("sweep", 8)])
def test_pictures_draw_odd_labels_as_they_are(pages, name, count):
    texts = picture_texts(pages[name])
    assert len(texts) == count
    assert {*SHOWN, "_$y$<i>"} <= {text for picture in texts for text in picture}
    assert all(
        any("(synthetic data" in t or ", synthetic" in t for t in filter(None, each))
        for each in texts
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("portfolio", ["<i>Q1 & Q2", "IN-SAMPLE", *SHOWN]),
        ("sweep", ["<h1>m", "<u>$a$", "OUT-OF-SAMPLE", "Maximum drawdown"]),
    ],
)
@pytest.mark.long
def test_chromium_shows_the_report_offline(browser, pages, name, expected):
    page, events = browser.new_context(offline=True).new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: events.append(happened))
    page.on("request", lambda request: events.append(request.url))
    page.goto(pages[name].as_uri())
    assert events == [pages[name].as_uri()]
    text = page.inner_text("body")
    assert all(words in text for words in [*expected, "SYNTHETIC DATA", "_$y$<i>"])
    assert page.locator("b, i, u, script").count() == 0 and page.locator("h1").count() == 1
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
    for width in (1200, 380):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_metric_table_holds_the_metrics(pages, portfolio):
    sharpe = [portfolio.metrics["sharpe"], *portfolio.baselines["sharpe"]]
    row = "Sharpe ratio</th>" + "".join(f"<td>{value:.2f}</td>" for value in sharpe)
    assert row in pages["portfolio"].read_text()


def test_notebook_cards_are_escaped_and_labelled(portfolio, stored):
    one, many = portfolio._repr_html_(), stored._repr_html_()
    assert "&lt;b&gt;&amp;" in one and "<script>" not in one and "synthetic data, in-sample" in one
    assert "&lt;u&gt;$a$" in many and "<h1>" not in many and "synthetic data, out-of-sample" in many


def test_an_unfinished_run_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("torchswarm.report.pages._MOST_PICTURED_MARKETS", 0)
    markets, strategies = {"a": returns(), "b": returns(4)}, {"x": QUICK, "y": EXACT}
    ts.sweep(markets, strategies, seeds=2, schedule=SCHEDULE, out=tmp_path, chunk_size=1)
    for pattern in ("m1-*", "m0-s0-seed1*"):
        for part in (tmp_path / "summary").glob(pattern):
            part.unlink()
    with pytest.warns(ts.InputWarning):
        result = ts.load(tmp_path)
    assert result.compare().table["seeds"].dropna().tolist() == [1, 2]
    page = result.report(tmp_path / "report.html").read_text()
    assert "The run is unfinished" in page and "Only the first 0 markets have pictures" in page
    for kind in ("equity", "seeds", "differences", "convergence"):
        assert ": b" in result.plot(kind, "b").get_suptitle()


def test_showing_a_huge_run_reads_none_of_it(stored, monkeypatch):
    monkeypatch.setattr("torchswarm.report.pages._MOST_CARD_RUNS", 9)
    monkeypatch.delattr("torchswarm.sweeps.storage.tables.StoredPart.read")
    assert "Call .compare()" in stored._repr_html_()


@pytest.mark.parametrize("proven", [True, False])
def test_convergence_is_left_out_when_every_decision_is_proven(proven, tmp_path, monkeypatch):
    monkeypatch.setattr("torchswarm.report.pages.picture", lambda draw, caption: caption)
    sortino = ts.Strategy(objective="sortino", constraints=ts.Constraints(max_weight=0.4))
    result = ts.sweep(returns(), sortino if proven else QUICK, schedule=SCHEDULE)
    assert result.decisions("market", "strategy")["gap"].max() > 1e-8  # the proof's own margin
    page = result.report(tmp_path / "report.html").read_text()
    assert ("are proven optimal" in page, "Convergence at each" in page) == (proven, not proven)
