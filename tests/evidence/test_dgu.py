"""Table 3 of DeMiguel, Garlappi and Uppal (2009), to its four printed decimals."""

import pytest

from experiments.evidence import dgu

# The shortest panel has a default test; the rest take several seconds each.
COLUMNS = [
    pytest.param(name, marks=[pytest.mark.long] * (name != "S&P_sectors")) for name in dgu.FILES
]


@pytest.fixture(params=COLUMNS)
def column(request, shared):
    data = shared / "data" / "dgu2009"
    return dgu.excess_returns(data / dgu.FILES[request.param]), dgu.published(data)[request.param]


def test_equal_weights_and_minimum_variance_match(column):
    returns, published = column
    found = dgu.textbook_rows(returns)
    rows = ["EW", "MIN", "MIN-C", "G-MIN-C"]
    assert found[rows].round(4).to_dict() == published[rows].to_dict()
    assert (found - published)[["MV-C", "BS-C"]].abs().max() < 0.012


def test_mean_variance_and_bayes_stein_match_under_the_authors_conventions(column):
    returns, published = column
    assert dgu.authors_rows(returns).round(4).to_dict() == published[["MV-C", "BS-C"]].to_dict()
