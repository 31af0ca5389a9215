"""Tickets, checked by plain arithmetic on their shares."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts


def fixed(weights, **limits):
    data = ts.synthetic_market(len(weights), years=1).returns.set_axis(list(weights), axis=1)
    constraints = ts.Constraints(**limits) if limits else None
    return ts.optimize(data, ts.Strategy(solver=ts.Weights(weights), constraints=constraints))


def test_by_hand_with_an_exit_and_an_asset_that_the_market_lacks():
    portfolio = fixed({"A": 0.6, "B": 0.4, "C": 0})
    prices = {"A": 10, "B": 20, "C": 5, "old": 2}
    ticket = portfolio.trades({"A": 100, "C": 133, "old": 50}, prices, cash=8235, lot=10)
    assert ticket["shares"].to_dict() == {"A": 500, "B": 200, "C": -133, "old": -50}
    assert ticket["after"].tolist() == [600, 200, 0, 0] and ticket["shares"].dtype == np.int64
    paying = portfolio.trades({"A": 100, "C": 133, "old": 50}, prices, 8235, 10, cost_bps=10)
    assert paying["shares"].tolist() == [490, 200, -133, -50]
    assert paying["cost"].tolist() == pytest.approx([4.9, 4, 0.665, 0.1])


def test_it_is_the_nearest_of_all_the_tickets_that_keep_the_limits():
    weights = {"A": 0.4, "B": 0.35, "C": 0.25}
    portfolio = fixed(weights, max_weight=0.4, groups={"g": (["B", "C"], 0.6, None)})
    for seed in range(20):
        prices = pd.Series(np.random.default_rng(seed).uniform(20, 120, 3), list(weights))
        every = np.array(list(itertools.product(range(25), repeat=3))) * prices.to_numpy() / 1000
        within = every[(every.max(1) <= 0.4) & (every[:, 1:].sum(1) >= 0.6) & (every.sum(1) <= 1)]
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            ticket = portfolio.trades({}, prices, cash=1000)
        assert not said and ticket["value"].sum() <= 1000
        least = np.abs(within - list(weights.values())).sum(1).min()
        assert (ticket["weight"] - ticket["target"]).abs().sum() <= 1.03 * least


def book(seed, assets):
    """A mandate with shorts or cash or neither, and an account that is somewhere else."""
    random = np.random.default_rng(seed)
    made = ts.synthetic_market(assets, years=1, seed=seed)
    names = made.returns.columns
    prices = pd.Series(random.lognormal(3.5, 0.8, assets).round(2), names)
    lot = pd.Series(random.choice([1, 5, 10], assets), names)
    wealth = assets * 10 ** random.uniform(5, 7)
    shares = (wealth / assets * random.uniform(0.7, 1, assets) / prices).round()
    cash = wealth - shares @ prices
    beta = pd.Series(random.normal(1, 0.3, assets), names)
    equal = made.returns.mean(axis=1)
    limits = [
        {"groups": {"g": (names[: assets // 3], 0.4, 0.45)}, "max_turnover": 0.5},
        {
            "min_weight": -2 / assets,
            "net": 0,
            "max_gross": 1.2,
            "exposures": {"b": (beta, -0.01, 0.01)},
        },
        {"net": (0.3, 1), "max_volatility": 0.6 * equal.std() * 16, "max_trade": 0.8 / assets},
        {"net": (0, 1), "max_risk": {"cvar": 0.7 * -equal.quantile(0.05)}},
    ][seed % 4] | {"max_weight": min(2.5 / assets, 0.7)}
    strategy = ts.Strategy(
        objective="return",
        mean=pd.Series(random.normal(0.15, 0.05, assets), names),
        constraints=ts.Constraints(**limits),
    )
    portfolio = ts.optimize(made.returns, strategy, holdings=shares * prices / wealth)
    return portfolio, shares, prices, cash, lot, beta


def check(seed, assets):
    portfolio, shares, prices, cash, lot, beta = book(seed, assets)
    ticket = portfolio.trades(shares, prices, cash, lot, cost_bps=20)
    traded = ticket["shares"].reindex(shares.index, fill_value=0)
    values, paid = (shares + traded) * prices, 0.002 * (traded.abs() @ prices)
    left = cash - traded @ prices - paid
    assert left >= 0 and ((traded % lot == 0) | (traded == -shares)).all()
    assert not values[portfolio.weights.abs() < 1e-7].any()
    limits, wealth = portfolio.strategy.constraints, cash + shares @ prices
    for base in (wealth, wealth - paid):
        w, change = values / base, (traded * prices).abs() / base
        losses = np.sort(-(portfolio.market.returns @ w))[::-1]
        levels = (
            {
                "max_weight": w.max(),
                "min_weight": w.min(),
                "max_gross": w.abs().sum(),
                "max_turnover": change.sum(),
                "max_trade": change[values != 0].max(),  # an exit has no other size
                "max_volatility": np.sqrt(w @ portfolio.cov @ w),
                "max_risk": losses[: int(0.05 * (len(losses) - 1)) + 1].mean(),
                "g": w[: assets // 3].sum(),
                "b": w @ beta,
            }
            | ({"net": w.sum()} if isinstance(limits.net, tuple) else {})
        )
        for name in portfolio.limits.index.intersection(list(levels)):
            floor, cap = portfolio.limits.loc[name, ["floor", "cap"]]
            assert floor - 1e-9 <= levels[name] <= cap + 1e-9, name
        room = (lot * prices).max() / wealth + 2 * paid / wealth
        assert abs(w.sum() - portfolio.weights.sum()) < (3 + assets / 20) * room
        assert (w - portfolio.weights).abs().max() < 4 * room


@pytest.mark.parametrize("assets", [3, 30])
@pytest.mark.parametrize("seed", range(8))
def test_limits_hold_after_rounding_and_the_costs_are_paid(seed, assets):
    check(seed, assets)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_so_they_do_for_500_assets(seed):
    check(seed, 500)


def test_what_is_in_place_is_left_alone_and_discrete_rules_hold():
    data = ts.synthetic_market(20, years=1).returns + 0.001
    prices = pd.Series(np.linspace(11, 97, 20), data.columns)
    shares = (5e4 / prices).round()
    held = shares * prices / (shares @ prices)
    limits = ts.Constraints(min_trade=0.02, max_concentration=(0.06, 0.3), max_turnover=0.4)
    portfolio = ts.optimize(data, ts.Strategy(constraints=limits), holdings=held)
    ticket = portfolio.trades(shares, prices, lot=5, cost_bps=5)
    size = ticket["value"].abs() / (shares @ prices)
    assert (size == 0).any() and (size[size > 0] >= 0.02).all() and size.sum() <= 0.4
    assert ticket["weight"][ticket["weight"] > 0.06].sum() <= 0.3


def test_a_limit_that_no_lots_can_keep_is_named_and_cash_is_never_overspent():
    portfolio = fixed({"A": 0.5, "B": 0.5}, min_weight=0.45)
    with pytest.warns(
        ts.InputWarning, match=r"these trades pass min_weight by 0\.15; use a smaller"
    ):
        ticket = portfolio.trades({}, {"A": 300, "B": 300}, cash=1000)
    assert ticket["value"].sum() == 900
    with pytest.warns(ts.InputWarning, match="round to no shares: B"):
        fixed({"A": 0.99, "B": 0.01}).trades({}, {"A": 1, "B": 300}, cash=1000)


def test_fractions_of_shares():
    ticket = fixed({"A": 0.5, "B": 0.5}).trades({"A": 0.25}, {"A": 400, "B": 800}, 900, lot=0.001)
    assert ticket["after"].tolist() == pytest.approx([1.25, 0.625])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"shares": {"Z": 1}}, "no positive price for Z"),
        ({"shares": {"A": np.nan}}, "shares has no number for A"),
        ({"shares": [1, 2]}, "give a dict"),
        ({"cash": 0}, "worth 0.00 in all"),
        ({"lot": 0}, "lot"),
        ({"lot": {"Z": 10}}, "lot names 'Z'"),
        ({"cost_bps": {"A": 5}}, "cost_bps has no value for 'B'"),
    ],
)
def test_bad_input(given, said):
    usual = {"shares": {}, "prices": {"A": 1, "B": 2}, "cash": 100}
    with pytest.raises(ts.InputError, match=said):
        fixed({"A": 0.5, "B": 0.5}).trades(**usual | given)
