"""Shadow prices against CVXPY's duals and against solving again, and conflicts against hand."""

import pickle
import re
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns
from torchswarm.solvers import routes

VOLUME, FUND = 1e7, 3e8
FACTORS = ts.Factors(3)


def market(assets=12):
    made = ts.synthetic_market(assets, years=1, seed=3)
    return ts.Market(made.returns + 0.0006, 0.02, made.benchmarks)


def mandate(assets, **more):
    """Each of its rows binds under some objective."""
    names = list(market(assets).returns)
    beta = pd.Series(np.linspace(0.5, 1.5, assets), names)
    return {
        "max_weight": 2.3 / assets,
        "groups": {"first": (names[: assets // 4], 0.37, None)},
        "exposures": {"beta": (beta, 1.01, 1.02)},
    } | more


class Model:
    """The same problem in CVXPY, with each limit by name as a pair of (floor, cap) constraints."""

    def __init__(self, portfolio, w=None):
        limits, self.portfolio = portfolio.strategy.constraints, portfolio
        self.w = w = cp.Variable(len(portfolio.weights)) if w is None else w
        self.returns = portfolio.market.returns.to_numpy() @ w
        self.mean = portfolio.mean.to_numpy() @ w
        self.volatility = cp.norm(np.linalg.cholesky(portfolio.cov).T @ w)
        members = portfolio.weights.index.isin(limits.groups["first"].assets)
        beta = limits.exposures["beta"].loadings.given.to_numpy() @ w
        self.ends = {
            "max_weight": (None, w <= limits.max_weight),
            "min_weight": (w >= limits.min_weight, None),
            "first": (members @ w >= 0.37, None),
            "beta": (beta >= 1.01, beta <= 1.02),
        }
        if limits.max_volatility:
            self.ends["max_volatility"] = None, self.volatility <= limits.max_volatility
        if limits.max_risk:
            self.ends["max_risk"] = None, self.cvar() <= limits.max_risk["cvar"]
        if limits.max_gross:
            self.ends["max_gross"] = None, cp.norm1(w) <= limits.max_gross
        if limits.max_turnover:
            traded = cp.norm1(w - portfolio.holdings.to_numpy())
            self.ends["max_turnover"] = None, traded <= limits.max_turnover

    def cvar(self):
        level = cp.Variable()
        return level + cp.sum(cp.pos(-self.returns - level)) / (
            int(0.05 * (self.returns.size - 1)) + 1
        )

    def semideviation(self):
        below = cp.pos(cp.sum(self.returns) / self.returns.size - self.returns)
        return cp.norm(below) / np.sqrt(self.returns.size - 1)

    def impact(self, w, held):
        rate = 0.015 * np.sqrt(FUND / VOLUME)
        return rate * cp.sum(cp.power(cp.abs(w - held), 1.5))

    def duals(self, goal, others=()):
        models = [self, *others]
        every = [end for each in models for ends in each.ends.values() for end in ends]
        every = [end for end in every if end is not None]
        problem = cp.Problem(cp.Maximize(goal), every + [cp.sum(each.w) == 1 for each in models])
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)

        def dual(end):
            return 0 if end is None else np.sum(end.dual_value)

        pairs = {name: [each.ends[name] for each in models] for name in self.ends}
        return pd.Series({k: sum(dual(b) - dual(a) for a, b in v) for k, v in pairs.items()})

    def of_ratio(self, gain, risk):
        """At the best ratio r, gain - r x risk is at its greatest too (Dinkelbach)."""
        return self.duals(gain - self.portfolio.value * risk) / risk.value


def plan(model):
    later = Model(model.portfolio)
    held = model.portfolio.holdings.to_numpy()
    first = model.mean - 2.5 * model.volatility**2 - model.impact(model.w, held)
    rate = model.portfolio.risk_free
    second = (0.5 * (model.portfolio.mean.to_numpy() + rate) - rate) @ later.w
    second -= 2.5 * later.volatility**2 + model.impact(later.w, model.w)
    return model.duals(first + second, [later])


def utility(model):
    return model.mean - 2.5 * model.volatility**2


IMPACT = {"impact": ts.Impact(VOLUME, FUND, volatility=0.015)}
FORECAST = market().returns.mean() * 260
CASES = {
    "active set": ({"objective": "sharpe"}, {}, {}, lambda m: m.of_ratio(m.mean, m.volatility)),
    "active set, variance": (
        {"objective": "variance"}, {}, {}, lambda m: -m.duals(-m.volatility**2),
    ),
    "active set, shorts and costs": (
        {"objective": ts.Utility(5)},
        {"min_weight": -0.1, "max_gross": 1.17, "max_turnover": 0.93},
        {"cost_bps": 20},
        lambda m: m.duals(utility(m) - 0.002 * cp.norm1(m.w - m.portfolio.holdings.to_numpy())),
    ),
    "active set with multipliers": (
        {"objective": "return"}, {"max_volatility": None}, {}, lambda m: m.duals(m.mean)
    ),
    "Newton": ({"objective": "semideviation"}, {}, {}, lambda m: -m.duals(-m.semideviation())),
    "simplex with cuts": ({"objective": "cvar"}, {}, {}, lambda m: m.duals(-m.cvar())),
    "simplex with cuts, a ratio": (
        {"objective": ts.Ratio("cvar")}, {}, {}, lambda m: m.of_ratio(m.mean, m.cvar())
    ),
    "active set with cuts": (
        {"objective": ts.Utility(5)}, {"max_risk": None}, {}, lambda m: m.duals(utility(m))
    ),
    "interior point": (
        {"objective": "cvar", "l2": 0.01}, {}, {},
        lambda m: m.duals(-m.cvar() - 0.01 * cp.sum_squares(m.w)),
    ),
    "dual Newton": (
        {"objective": ts.Utility(5), "covariance": FACTORS}, {}, IMPACT,
        lambda m: m.duals(utility(m) - m.impact(m.w, m.portfolio.holdings.to_numpy())),
    ),
    "dual Newton at a cap": (
        {"objective": "return", "covariance": FACTORS}, {"max_volatility": None}, IMPACT,
        lambda m: m.duals(m.mean - m.impact(m.w, m.portfolio.holdings.to_numpy())),
    ),
    "interior point for plans": (
        {"objective": ts.Utility(5), "covariance": FACTORS}
        | {"mean": ts.Plan([FORECAST, FORECAST / 2])},
        {}, IMPACT, plan,
    ),
}  # fmt: skip


def solved(choices, limits, assets=12, **more):
    """A cap that is None is set a little below the risk that the book would have without it."""
    data = market(assets)
    held = dict.fromkeys(data.returns, 1 / assets)

    def under(own):
        strategy = ts.Strategy(**choices, constraints=ts.Constraints(**mandate(assets, **own)))
        return ts.optimize(data, strategy, holdings=held, **more)

    if "max_volatility" in limits:
        free = under({"max_volatility": 0.5}).limits["level"]
        limits = {"max_volatility": 0.985 * free["max_volatility"]}
    if "max_risk" in limits:
        free = under({"max_risk": {"cvar": 0.04}}).limits["level"]
        limits = {"max_risk": {"cvar": 0.985 * free["max_risk"]}}
    return under(limits)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("case", CASES)
def test_prices_are_the_duals_on_every_route(case, monkeypatch):
    choices, limits, costs, duals = CASES[case]
    portfolio, taken, real = solved(choices, limits, **costs), [], routes.first_route
    monkeypatch.setattr(
        routes, "first_route", lambda *a, **k: taken.append(real(*a, **k)) or taken[-1]
    )
    prices, wanted = portfolio.limits["price"], duals(Model(portfolio))
    assert case.partition(",")[0] in {route.name for route in taken}
    assert (wanted.abs() > 1e-5).sum() >= 2
    np.testing.assert_allclose(prices[wanted.index], wanted, rtol=2e-3, atol=2e-6)


def test_each_route_has_a_case():
    assert {case.partition(",")[0] for case in CASES} == {route.name for route in routes.ROUTES}


NAMES = list(market().returns)
HELD = dict.fromkeys(NAMES, 1 / 12)


@pytest.mark.parametrize(
    ("choices", "others", "field", "value"),
    [
        ({"objective": ts.Utility(3)}, {}, "net", 1.0),
        ({"objective": ts.Utility(3)}, {"min_weight": -0.2, "max_weight": 0.2}, "net", 0.0),
        ({"objective": "variance"}, {}, "min_return", 0.45),
        ({"objective": "variance"}, {}, "target_return", 0.1),
        ({"objective": "variance", "uncertainty": ts.Ellipsoid(0.01)}, {}, "min_return", 0.05),
        ({"objective": "variance", "uncertainty": 0.05}, {}, "min_return", 0.4),
        ({"objective": "sortino"}, {"min_weight": -0.3}, "max_gross", 1.2),
        ({"objective": "omega"}, {}, "max_weight", 0.15),
        ({"objective": "drawdown"}, {}, "max_weight", 0.15),
        ({"objective": "tracking"}, {}, "max_weight", 0.09),
        ({}, {}, "max_tracking_error", 0.085),
        ({}, {}, "max_trade", 0.047),
        ({}, {"max_assets": 5}, "min_held", 0.15),
        ({}, {"max_assets": 4}, "max_weight", 0.27),
        ({"clustering": ts.Hierarchical(clusters=4, min_size=1)}, {}, "max_cluster_weight", 0.3),
        ({"solver": ts.RiskParity()}, {}, "max_weight", 0.1),
    ],
    ids=str,
)
def test_a_price_is_what_solving_again_gains(choices, others, field, value):
    def at(end):
        strategy = ts.Strategy(**choices, constraints=ts.Constraints(**others, **{field: end}))
        return ts.optimize(market(), strategy, holdings=HELD)

    portfolio = at(value)
    row, gained = portfolio.limits.loc[field], (at(value + 1e-5).value - portfolio.value) / 1e-5
    assert row["level"] == pytest.approx(value, abs=1e-7) and abs(row["slack"]) < 1e-7
    assert abs(gained) > 1e-4 and row["price"] == pytest.approx(gained, rel=5e-3)


def test_levels_and_prices_by_hand():
    """Two assets sit on the cap, so its multipliers are not unique. Raising it moves the second."""
    data = market(3).returns.set_axis(list("ABC"), axis=1)
    limits = ts.Constraints(max_weight=0.5, groups={"net": (["A", "C"], None, 0.9)})
    strategy = ts.Strategy(
        objective="return", mean={"A": 0.3, "B": 0.2, "C": 0.05}, constraints=limits
    )
    portfolio = ts.optimize(data, strategy)
    wanted = {
        "net": [1, 1, 1, 0, 0.05],
        "min_weight": [0, 0, np.inf, 0, -0.15],
        "max_weight": [0.5, -np.inf, 0.5, 0, 0.1],
        "groups['net']": [0.5, -np.inf, 0.9, 0.4, 0],
    }
    assert list(portfolio.limits) == ["level", "floor", "cap", "slack", "price"]
    assert list(portfolio.limits.index) == list(wanted)
    np.testing.assert_allclose(portfolio.limits, list(wanted.values()), atol=1e-7)
    assert str(portfolio).endswith("The limits that cost most, by price: max_weight 0.1.")
    assert pickle.loads(pickle.dumps(ts.optimize(data, strategy))).limits.equals(portfolio.limits)


def test_a_mapping_of_bounds_is_priced_on_the_assets_that_it_names():
    def at(floor):
        limits = ts.Constraints(min_weight={worst: floor})
        return ts.optimize(market(), ts.Strategy(constraints=limits))

    worst = market().returns.mean().idxmin()
    gained = (at(0.10001).value - at(0.1).value) / 1e-5
    assert at(0.1).limits.loc["min_weight", "price"] == pytest.approx(gained, rel=1e-3)


def test_a_count_is_priced_by_one_more_holding():
    few, more = (
        ts.optimize(market(), ts.Strategy(constraints=ts.Constraints(max_assets=most)))
        for most in (2, 3)
    )
    assert few.limits.loc["max_assets"].tolist() == [2, -np.inf, 2, 0, more.value - few.value]


@pytest.mark.parametrize(
    "choices",
    [
        {"objective": "var"},
        {"solver": ts.Swarm(polish=False)},
        {"resample": True},
        {"mean": dict.fromkeys(NAMES, -0.1)},
    ],
    ids=["a search", "a bare swarm", "an average", "a fallback"],
)
@pytest.mark.filterwarnings("ignore:no portfolio's mean")
def test_weights_that_are_no_proven_optimum_have_levels_and_no_prices(choices):
    strategy = ts.Strategy(**choices, constraints=ts.Constraints(max_weight=0.2))
    portfolio = ts.optimize(market(), strategy, resamples=3 if "resample" in choices else None)
    assert portfolio.limits["price"].isna().all() and "cost most" not in str(portfolio)
    assert portfolio.limits.loc["max_weight", "level"] == portfolio.weights.max()


def test_every_field_in_force_has_a_row():
    limits = {
        **{"max_assets": 11, "min_assets": 2, "min_held": 0.01, "max_gross": 1.5, "net": (0.9, 1)},
        **{"max_concentration": (0.2, 0.5), "min_trade": 0.01, "lots": 0.005, "max_trade": 0.3},
        **{"max_turnover": 1.5, "max_risk": {"cvar": 0.05, "ulcer": 0.2}, "max_volatility": 0.3},
    }
    strategy = ts.Strategy(objective=ts.Utility(8), constraints=ts.Constraints(**limits))
    table = ts.optimize(market(), strategy, holdings=HELD).limits
    assert set(limits) - set(table.index) == {"max_risk"} and "max_risk['ulcer']" in table.index
    assert (table["slack"] >= 0).all()
    own = ts.Constraints(custom={"spread": lambda weights: weights.square().sum(-1) - 0.9})
    portfolio = ts.optimize(market(3), ts.Strategy(constraints=own))
    level = (portfolio.weights**2).sum() - 0.9
    assert portfolio.limits.loc["spread", "level"] == pytest.approx(level)
    boxed = ts.optimize(market())
    assert boxed.limits.loc["search box", "level"] == boxed.weights.min() / boxed.weights.max()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("covariance", ["single-index", FACTORS])
def test_prices_at_500_assets(covariance):
    portfolio = solved({"objective": ts.Utility(5), "covariance": covariance}, {}, assets=500)
    model = Model(portfolio)
    wanted = model.duals(utility(model))
    np.testing.assert_allclose(portfolio.limits["price"][wanted.index], wanted, 2e-3, 1e-5)


def refusal(**limits):
    strategy = ts.Strategy(constraints=ts.Constraints(**limits))
    with pytest.raises(ts.InputError) as caught:
        ts.optimize(market(), strategy, holdings=HELD)
    return str(caught.value)


BETA = pd.Series(np.arange(12.0), NAMES)
SLACK = {"max_volatility": 1.0, "max_turnover": 0.1, "groups": {"idle": (NAMES[:5], None, 0.9)}}


def test_a_conflict_names_its_limits_alone_and_how_far_each_must_move():
    """Four assets at a quarter each reach a beta of 9.5, and 10 takes three at a third."""
    said = refusal(max_weight=0.25, exposures={"beta": (BETA, 10, None)}, **SLACK)
    assert "relax one of max_weight=0.25, exposures['beta'], which conflict" in said
    assert (
        "raise max_weight by 0.0834, to 0.3334, or to lower exposures['beta'] by 0.5, to 9.5"
        in said
    )
    assert not any(name in said for name in ("max_volatility", "max_turnover", "idle"))


def test_the_smallest_of_two_conflicts_is_named():
    exposures = {"far": (BETA, 12, None), "beta": (BETA, 10, None)}
    said = refusal(max_weight=0.25, exposures=exposures)
    assert "relax exposures['far'], which can't be met; first lower exposures['far'] by 1" in said


@pytest.mark.parametrize(
    ("field", "value", "others"),
    [
        ("max_volatility", 0.02, {"min_weight": -0.2, "max_gross": 2}),
        ("target_return", 3.0, {}),
        ("target_return", -2.0, {}),
        ("max_assets", 2, {"groups": {name: ([name], 0.1, None) for name in NAMES[:3]}}),
    ],
    ids=str,
)
def test_the_move_that_is_named_is_just_enough(field, value, others):
    said = refusal(**{field: value}, **others)
    moved = type(value)(re.search(rf"{field} by [\d.e-]+, to ([\d.e-]+\d|\d)", said)[1])
    strategy = ts.Strategy(
        objective="variance", constraints=ts.Constraints(**{field: moved}, **others)
    )
    assert ts.optimize(market(), strategy).status == "ok"
    assert field in refusal(**{field: type(value)(moved + 0.02 * (value - moved))}, **others)


def test_floors_that_plainly_clash_are_the_fewest_that_do():
    floors = dict(zip("abcd", (0.05, 0.6, 0.02, 0.5), strict=True))
    groups = {key: ([NAMES[at]], floor, None) for at, (key, floor) in enumerate(floors.items())}
    assert "groups ['b', 'd'], with min_weight elsewhere, sum to over 1, by 0.1" in refusal(
        groups=groups
    )


def test_a_sweep_that_raises_names_the_conflict_of_that_setting():
    strategy = ts.Strategy(constraints=ts.Constraints(max_weight=0.5, max_turnover=0.5))
    with pytest.raises(
        ts.InputError, match=r"relax max_volatility=0.01, which can't be met; it is"
    ):
        ts.sweep(
            returns(),
            ts.grid(strategy, max_volatility=[1, 0.01]),
            schedule=SCHEDULE,
            fallback="raise",
        )


def test_an_exposures_ends_may_be_dated(tmp_path):
    data = returns()
    beta = pd.Series(np.arange(6.0), data.columns)
    dates = ts.sweep(data, schedule=SCHEDULE).weights("market", "strategy", 0).index
    floors = pd.Series([1.0, 4.0], [data.index[0], dates[1]])

    def under(floor, cap):
        return ts.Strategy(constraints=ts.Constraints(exposures={"beta": (beta, floor, cap)}))

    for _ in range(2):  # the second call resumes
        result = ts.sweep(data, under(floors, floors), schedule=SCHEDULE, out=tmp_path)
    levels = result.weights("market", "strategy", 0) @ beta
    np.testing.assert_allclose(levels, [1] + [4] * (len(dates) - 1))
    assert ts.optimize(data, under(floors, None)).limits.loc["beta", "floor"] == 4
    with pytest.raises(ts.InputError, match="different sweep"):
        ts.sweep(data, under(floors / 2, floors), schedule=SCHEDULE, out=tmp_path)
    with pytest.raises(ts.InputError, match="floor or cap has no value dated"):
        ts.sweep(data, under(floors[1:], None), schedule=SCHEDULE)
    with pytest.raises(ts.InputError, match=f"floor above its cap on {dates[1].date()}"):
        ts.sweep(data, replace(under(floors, 2)), schedule=SCHEDULE)
    with pytest.raises(ts.InputError, match="date"):
        ts.solve(data.mean() * 252, data.cov() * 252, constraints=under(floors, None).constraints)
