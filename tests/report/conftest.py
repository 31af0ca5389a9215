import shutil

import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, quick

ODD = ["<b>&", "$x$", "[red]", "=1+1", "_hidden", "$\\bad{$", "<script>alert(1)</script>", "a\x1bb"]


@pytest.fixture(scope="session")
def odd_market():
    """Labels that HTML, Matplotlib, Rich or a spreadsheet would act on."""
    made = ts.synthetic_market(len(ODD), years=1.5)
    returns = (made.returns + 0.002).set_axis(ODD, axis=1).tz_localize("Asia/Tokyo")
    index = made.benchmarks.iloc[:, 0].tz_localize("Asia/Tokyo")
    return ts.Market(returns, 0.02, {"_$y$<i>": index}, synthetic=True)


@pytest.fixture(scope="session")
def portfolio(odd_market):
    return ts.optimize(odd_market, quick(clustering=ts.Hierarchical(clusters=3)))


@pytest.fixture(scope="session")
def stored(odd_market, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    complete = ts.Hierarchical(clusters=3, linkage="complete")
    strategies = {"<u>$a$": quick(clustering=complete), "tail": quick(objective="var")}
    ts.sweep({"<h1>m": odd_market}, strategies, seeds=5, schedule=SCHEDULE, out=folder)
    return ts.load(folder)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)
