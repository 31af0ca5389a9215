import numpy as np
import pytest

from torchswarm import InputWarning, read_prices, to_returns
from torchswarm.data import EXCLUSIONS, eligibility


def by_hand(window):
    if len(window) < 2:
        return "too few rows"
    if np.isnan(window).any():
        return "missing returns"
    if np.ptp(window) < 1e-12:
        return "constant returns"
    halted = sum(not window[row - 20 : row + 1].any() for row in range(20, len(window)))
    stale = (window == 0).mean() > 0.5 or 5 * halted > len(window)
    return "stale price" if stale else ""


def test_each_window_is_judged_by_its_own_rows():
    random = np.random.default_rng(0)
    returns = random.normal(0, 0.01, (300, 6))
    returns[:50, 1] = returns[250:, 1] = np.nan
    returns[100:180, 2] = 0
    returns[random.random(300) < 0.5, 3] = 0
    returns[40:200, 4] = 0.003
    starts = np.r_[random.integers(0, 300, 150), 0, 7, 300, 100]
    stops = np.r_[random.integers(starts[:150], 301), 300, 8, 300, 270]
    codes = eligibility(returns, starts, stops)
    expected = [
        [by_hand(asset) for asset in returns[a:b].T] for a, b in zip(starts, stops, strict=True)
    ]
    assert codes.dtype == np.int8
    assert np.array(EXCLUSIONS)[codes].tolist() == expected
    assert set(np.ravel(expected)) == set(EXCLUSIONS) - {"not in the universe", "no forecast"}


def test_steady_growth_is_constant_despite_rounding():
    returns = to_returns(7 * 1.003 ** np.arange(101)).to_numpy()
    assert EXCLUSIONS[eligibility(returns, [0], [100]).item()] == "constant returns"


def test_real_suspensions_do_not_exclude(shared):
    returns = to_returns(read_prices(shared / "data/markets/china_a50.csv")).to_numpy()
    starts = np.arange(len(returns) - 60)
    assert not eligibility(returns, starts, starts + 60).any()


def test_real_empty_and_flat_series_are_reported_and_excluded(shared):
    with pytest.warns(InputWarning) as caught:
        returns = to_returns(read_prices(shared / "data/exports/yfinance_wide.csv"))
    reported = " ".join(str(warning.message) for warning in caught)
    assert "no prices at all for URW.PA" in reported
    assert "flat in STLAP.PA" in reported
    for codes in eligibility(returns.to_numpy(), [0, 0], [200, len(returns)]):
        assert list(returns.columns[codes > 0]) == ["STLAP.PA", "URW.PA"]
