from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from torchswarm.results.orders import whole_shares


def test_a_small_short_rounds_to_none_and_the_cheap_longs_find_the_cash():
    portfolio = ts.optimize(ts.synthetic_market(4, years=1), ts.Strategy(solver=ts.HRP()))
    weights = pd.Series({"A": 0.5, "B": -0.01, "C": 0.31, "D": 0.2})
    prices = {"A": 1000, "B": 912, "C": 2, "D": 5}
    with pytest.warns(ts.InputWarning, match="round to no shares: B"):
        orders = replace(portfolio, weights=weights).orders(10_000, prices)
    assert orders["shares"].tolist() == [5, 0, 1550 - 25, 400 - 10]  # each gives up 50


def test_what_an_expensive_long_frees_goes_back_to_the_cheap_ones():
    price = np.array([5025.0, 900, 1])
    exact = np.array([10_050, -100, 50]) / price
    assert whole_shares(exact, price, 10_000).tolist() == [1, 0, 50]


def test_any_long_short_book_is_paid_for_and_no_short_is_enlarged_to_do_it():
    rng = np.random.default_rng(0)
    for _ in range(300):
        weights = rng.normal(0, 0.3, 6)
        weights[0] += 1 - weights.sum()
        price = 10 ** rng.uniform(-1, 3.5, 6)
        exact = weights * 10_000 / price
        shares = whole_shares(exact, price, 10_000)
        spare = 10_000 - (shares * price).sum()
        assert spare >= 0
        for found, wanted, each in zip(shares, exact, price, strict=True):
            if wanted < 0:
                assert found == round(wanted)
            else:
                assert 0 <= found <= round(wanted)
                assert found == round(wanted) or each > spare
