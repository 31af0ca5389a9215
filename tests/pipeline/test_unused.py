"""Every setting, with every kind of objective and solver, changes the weights or is named.

The settings are read off the dataclasses and signatures, so a new one fails until it has a value.
"""

import inspect
import re
import warnings
from dataclasses import fields, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from torchswarm.problem.objectives import NAMED
from torchswarm.results.portfolio import Trace
from torchswarm.solvers.rules.base import Rule

pytestmark = pytest.mark.filterwarnings("error")
LABELS = list("ABCDEF")
LONG_ONLY = ts.Constraints(max_weight=0.6)
BARE = ts.Swarm(particles=12, iterations=40, patience=None, polish=False)
FORECASTS = dict(zip(LABELS, [0.9, 0.1, 0.7, 0.2, 0.3, 0.25], strict=True))
HELD = dict(zip(LABELS, [0.02, 0.5, 0.02, 0.4, 0.02, 0.04], strict=True))
SCHEDULE = ts.WalkForward(train=2, every=2)


def table(rows=120):
    """Three pairs of like assets, all of which gain."""
    draws = np.random.default_rng(3).normal(0, 0.01, (rows, 9))
    values = (draws[:, :6] + draws[:, 6:].repeat(2, 1)) * np.linspace(0.7, 1.3, 6)
    values += np.linspace(0.002, 0.004, 6) - values.mean(0)
    return pd.DataFrame(values, pd.bdate_range("2021-01-01", periods=rows), LABELS)


@cache
def market(rows=120, losing=False):
    returns = -table(rows) if losing else table(rows)
    return ts.Market(returns, benchmarks=returns @ [0.3, 0.1, 0.2, 0.1, 0.1, 0.2] + 1e-3)


def spread(weights):
    return -(weights - 0.3).pow(4).sum(-1) + 0.01 * weights[..., 0] - 0.1


OWN = {
    "f(weights)": spread,
    "f(returns)": lambda returns: returns.mean(-1) / returns.std(-1),
    "f(weights, returns)": lambda weights, returns: 50 * returns.mean(-1) + spread(weights),
    "f(weights, unread returns)": lambda weights, returns: spread(weights),
    "f(mean)": lambda weights, mean: (weights * mean).sum(-1) + 9 * spread(weights),
    "f(cov)": lambda weights, cov: -((weights @ cov) * weights).sum(-1),
    "f(benchmark)": lambda returns, benchmark: -(returns - benchmark).square().mean(-1),
    "f(holdings)": lambda weights, holdings: spread(weights - holdings),
}
# These read just what "mad" or "ulcer" does. A resample may well keep the worst period.
ALIKE = {"semideviation", "fourth-moment", "fourth-lower-moment", "edar", "average-drawdown"}
ALIKE |= {"uncompounded-drawdown", "worst"}
OBJECTIVES = {name: name for name in NAMED if name not in ALIKE} | OWN
OBJECTIVES |= {"Utility": ts.Utility(20), "CVaR": ts.CVaR(0.9), "VaR": ts.VaR(0.9)}
OBJECTIVES |= {"Ratio": ts.Ratio(ts.CVaR(0.9)), "Utility(risk)": ts.Utility(30, risk="cvar")}
OBJECTIVES |= {"Sortino": ts.Sortino(0.001), "Omega": ts.Omega(0.001)}
RULES = {
    "HRP": ts.HRP(),
    "HERC": ts.HERC(),
    "RiskParity": ts.RiskParity(),
    "RiskParity(risk)": ts.RiskParity(risk="cvar"),
    "InverseVolatility": ts.InverseVolatility(),
    "Weights": ts.Weights(dict(zip(LABELS, [0.3, 0.05, 0.1, 0.25, 0.2, 0.1], strict=True))),
    "Weights(f)": ts.Weights(lambda window: window.std() / window.std().sum()),
}
KINDS = {name: {"solver": rule} for name, rule in RULES.items()}
for name, objective in OBJECTIVES.items():
    KINDS[f"{name}, bare swarm"] = {"objective": objective, "solver": BARE}
    if name not in (*OWN, "var", "VaR", "calmar"):
        KINDS[f"{name}, swarm"] = {"objective": objective}
        KINDS[f"{name}, exact"] = {"objective": objective, "solver": ts.Exact()}
KINDS["worst, exact"] = {"objective": "worst", "solver": ts.Exact()}
KINDS["f(weights), swarm"] = {"objective": spread, "solver": replace(BARE, polish=True)}
RATIOS = ("sharpe", "sortino", "omega", *map(OBJECTIVES.get, ("Ratio", "Sortino", "Omega")))
QUICK = ("sharpe, swarm", "sortino, exact", "variance, bare swarm", "f(mean), bare swarm", "HRP")
every_kind = pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.long] * (kind not in QUICK)) for kind in KINDS]
)

# Each gives what the setting needs in order to matter, if anything, and then its value.
PAIRS = dict(zip(LABELS, [0, 0, 1, 1, 2, -1], strict=True))
STRATEGY = {
    "mean": [({}, FORECASTS), ({}, "bayes-stein"), ({"min_return": 0.85}, ts.EWMA(1))],
    "covariance": [
        ({}, "james-stein"),
        ({"mean": "bayes-stein"}, "james-stein"),
        ({"clustering": ts.DBSCAN(clusters=3)}, "james-stein"),
    ],
    "clustering": [({}, ts.KMeans(clusters=3)), ({"allocation": "assets"}, PAIRS)],
    "allocation": [
        ({}, "assets"),
        ({"clustering": PAIRS}, "nested"),
        ({"clustering": PAIRS, "max_cluster_weight": 0.3}, "assets"),
    ],
    "resample": [({}, True), ({"mean": FORECASTS, "covariance": 252 * table().cov()}, True)],
    "cost_horizon": [({}, 1), ({"cost_bps": 100}, 1)],
    "log_returns": [({}, True), ({"mean": FORECASTS, "covariance": 252 * table().cov()}, True)],
    "sample_if_short": [({"rows": 14, "covariance": "james-stein"}, True)],
    "l2": [({}, 0.5)],
    "probabilities": [
        ({}, ts.EWMA(1)),
        ({"mean": FORECASTS, "covariance": 252 * table().cov()}, ts.EWMA(1)),
    ],
    "uncertainty": [
        ({}, {name: each / 3 for name, each in FORECASTS.items()}),
        ({}, ts.Ellipsoid(0.01)),
    ],
    "target_volatility": [({}, 0.01)],
}
SOLVER = {
    "particles": 30,
    "iterations": 9,
    "stretching": ts.Stretching(after=1, gamma1=5),
    "patience": 1,
    "tolerance": 1,
    "polish": None,  # the other value
    "inertia": (0.5, 0.1),
    "bounce": False,
    "personal_bests": False,
    "safeguards": False,
    "restarts": 3,
    "compile": True,
    "node_limit": 1,
}
SHORT = {"min_weight": {"A": -0.3}, "max_weight": {"A": -0.1}}
IMPACT = ts.Impact(1e6, 1e7)
CALL = {
    "cost_bps": [({}, 100), ({"cost_horizon": 1}, 100)],
    "fee_bps": [({}, 100), ({"cost_horizon": 1}, 100)],
    "impact": [({}, IMPACT), ({"cost_horizon": 1}, IMPACT)],
    "borrow_bps": [
        ({}, 3000),
        (SHORT | {"cost_horizon": 1}, 3000),
    ],
    "holdings": [({"cost_bps": 100, "cost_horizon": 1}, HELD)],
    "resamples": [({}, 3), ({"resample": True}, 3)],
}
# What is solved, on what, and by which hardware. Seeds are promised to agree where they can.
NOT_SETTINGS = {
    *("market", "markets", "strategy", "strategies", "objective", "constraints", "solver"),
    *("seed", "seeds", "device", "engine", "points", "schedule", "fallback", "differentiable"),
    *("out", "client", "workers", "progress", "memory_mb", "chunk_size"),
}


def limits(weights, mean):
    """For each limit, a value that these `weights` miss."""
    top, low = weights.idxmax(), weights.idxmin()
    held = int((weights > 1e-9).sum())
    level = weights @ mean
    volatility = (table() @ weights).std() * 252**0.5
    clustered = {"clustering": PAIRS, "allocation": "assets"}
    missed = (table() @ weights - market().benchmarks.iloc[:, 0]).std() * 252**0.5
    return {
        "min_weight": [({}, {low: weights[low] + 0.05})],
        "max_weight": [({}, {top: weights[top] - 0.05})],
        "max_assets": [({}, held - 1)],
        "min_assets": [({"min_held": 0.12, "max_assets": 6}, 6)] * bool(weights.min() < 0.01),
        "min_held": [({}, weights[weights > 1e-9].min() + 0.03)],
        "min_return": [({}, level + 0.02)],
        "target_return": [({}, level - 0.02)],
        "groups": [({}, {"top": ([top], None, weights[top] - 0.05)})],
        "max_cluster_weight": [(clustered, 0.28)],
        "max_noise_weight": [
            (clustered | {"clustering": dict.fromkeys(LABELS, 0) | {top: -1}}, 0.05),
            ({"clustering": ts.KMeans(clusters=3)}, 0.05),
        ],
        "max_turnover": [({"holdings": HELD}, 0.05)],
        "max_gross": [({"min_weight": {low: -0.3}, "max_weight": {low: -0.1}}, 1.1)],
        "net": [({}, 0.9)],
        "exposures": [({}, {"top": (1.0 * (weights == weights[top]), None, weights[top] - 0.05)})],
        "max_volatility": [({}, 0.8 * volatility)],
        "max_tracking_error": [({}, 0.8 * missed)] * bool(missed > 1e-3),
        "max_risk": [({}, {ts.CVaR(0.9): -0.95 * (table() @ weights).nsmallest(12).mean()})],
        "max_concentration": [({}, (weights[top] - 0.01, 0))] * bool(weights[top] > 0.19),
        "min_trade": [({"holdings": (0.99 * weights + 0.01 / 6).to_dict()}, 0.05)],
        "max_trade": [({"holdings": HELD}, 0.01)],
        "lots": [({"net": (0.9, 1)}, 0.07)],
        "custom": [({}, {"top": lambda w: w[..., LABELS.index(top)] - (weights[top] - 0.05)})],
    }


def names_of(record):
    return {field.name for field in fields(record)}


def heard(call):
    """Its result, or None if it is refused, and all that was said."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return call(), [str(each.message) for each in said]
        except ts.InputError as error:
            return None, [str(error)]


def outcome(entry, settings):
    """The numbers that an entry point gives under settings of all levels."""
    left = dict(settings)

    def take(record):
        return {name: left.pop(name) for name in names_of(record) & set(left)}

    solver = left.pop("solver", ts.Swarm())
    solver = replace(solver, **take(solver))
    chosen = {"constraints": replace(LONG_ONLY, **take(ts.Constraints)), "solver": solver}
    if entry is ts.solve:
        found = ts.solve(**chosen, **left)
        return np.r_[found.weights.ravel(), found.steps.ravel()], found
    strategy = ts.Strategy(**chosen, **take(ts.Strategy))
    data = market(left.pop("rows", 120), left.pop("losing", False))
    if entry is ts.frontier:
        found = ts.frontier(data, strategy, points=3)
        return np.r_[found.weights.to_numpy().ravel(), found.points["volatility"]], found
    if entry is ts.sweep:
        schedule = SCHEDULE if len(data.returns) > 100 else None
        found = ts.sweep(data, strategy, schedule=schedule, **left)
        return found.returns("market", "strategy", 0).to_numpy(), found
    if strategy.objective is OWN["f(holdings)"]:
        left.setdefault("holdings", {"A": 0.2, "C": 0.1, "F": 0.05})
    if strategy.resample:
        left.setdefault("resamples", 2)
    found = ts.optimize(data, strategy, **left)
    # A finish may bring two searches to one optimum, so the search itself counts too.
    searched = found.history if isinstance(found._trace, Trace) else []
    return np.r_[found.weights, searched], found


def silent_or_false(entry, base, variations):
    """The settings that change nothing in silence, or that change weights despite a warning."""
    plain, _ = heard(partial(outcome, entry, base))
    for name, cases in variations.items():
        for needed, value in cases:
            before = heard(partial(outcome, entry, base | needed))[0] if needed else plain
            if before is None:  # what it needs is refused, which that setting's own case checks
                continue
            after, said = heard(partial(outcome, entry, base | needed | {name: value}))
            is_cost = name.startswith(("cost", "borrow", "fee", "impact", "holdings"))
            words = f"{name}|costs" if is_cost else name
            is_named = any(re.search(rf"\b({words})\b", text) for text in said)
            is_unused = any(re.search(rf"\b{name}\b.* ha\w+ no effect", text) for text in said)
            if after is None:
                if not is_named:
                    yield name, needed, said
            elif np.array_equal(before[0], after[0], equal_nan=True):
                if not is_named and not is_at_a_corner(before[1], after[1]):
                    yield name, needed, "ignored"
            elif is_unused and not is_about_the_same(base, before[0], after[0]):
                yield name, needed, said


def check(entry, base, variations):
    found = [
        f"{name}, with {list(needed)}: {why}"
        for name, needed, why in silent_or_false(entry, base, variations)
    ]
    assert not found, "\n".join(found)


def is_at_a_corner(before, after):
    """A linear program's weights can stay where they are, while its value moves."""
    if isinstance(before, ts.SweepResult):
        values = [each.decisions("market", "strategy", 0)["value"] for each in (before, after)]
    else:
        values = [getattr(each, "value", 0) for each in (before, after)]
    return not np.allclose(*values, rtol=1e-12, equal_nan=True) and not is_rule(before)


def is_rule(result):
    if isinstance(result, ts.SweepResult):
        return result.strategies["strategy"]["solver"].get("is_rule")
    return result.engine == "rule"


def is_about_the_same(base, before, after):
    """A search starts from the least variance, so an unused covariance still sways its path."""
    is_searched = base.get("solver") is BARE or base.get("objective") in (
        *OWN.values(),
        "var",
        "calmar",
        OBJECTIVES["VaR"],
    )
    # The least Ulcer index is flat, so its gap of 1e-9 settles the weights less closely.
    close = 1e-4 if base.get("objective") == "ulcer" else 1e-7
    return is_searched or np.allclose(before, after, atol=close, equal_nan=True)


def of_solver(base):
    solver = base.get("solver", ts.Swarm())
    if isinstance(solver, Rule):
        return {}
    values = SOLVER | {"polish": not getattr(solver, "polish", True)}
    needed = {
        "tolerance": {"patience": 8},
        "stretching": {"particles": 2, "tolerance": 0.5},
        "bounce": {"max_weight": 0.22},
        "safeguards": {"losing": True}
        if base.get("objective") in RATIOS
        else {"polish": False, "particles": 2},
    }
    # Where there is a function to compile, that changes only the speed.
    names = names_of(solver) - ({"compile"} if callable(base.get("objective")) else set())
    return {name: [(needed.get(name, {}), values[name])] for name in names}


def taken_by(entry, variations):
    """Those whose call has each setting that they name."""
    known = {*inspect.signature(entry).parameters, "rows"}
    known |= names_of(ts.Strategy) | names_of(ts.Constraints)
    return {
        name: [(needed, value) for needed, value in cases if {name, *needed} <= known]
        for name, cases in variations.items()
    }


def arrays():
    """What `solve` is given in any case, and a value for each of its other arguments."""
    returns = table().to_numpy()
    held = list(HELD.values())
    moments = {"mean": returns.mean(0), "cov": np.cov(returns.T)}
    return {"returns": returns}, {
        "mean": [({}, np.array(list(FORECASTS.values())) / 252)],
        "cov": [({}, np.diag(np.arange(6, 0, -1) / 1e4))],
        "returns": [(moments, returns * np.linspace(1.5, 0.5, 6))],
        "mask": [({}, [True, False, False, True, True, False])],
        "covariance": [({}, "james-stein"), ({"cov": moments["cov"]}, "james-stein")],
        "clusters": [({}, list(PAIRS.values()))],
        "holdings": [({}, held)],
        "cost": [({"holdings": held}, 1e-3)],
        "fee": [({"holdings": held}, 1e-3)],
        "impact": [({"holdings": held}, 1e-2)],
        "l2": [({}, 0.01)],
        "probabilities": [({}, np.linspace(0.1, 2, 120)), (moments, ts.EWMA(600))],
        "uncertainty": [({}, np.linspace(0, 2e-3, 6)), ({}, ts.Ellipsoid(0.01))],
        "guesses": [({}, [0.2, 0.15, 0.15, 0.2, 0.15, 0.15])],
        "periods_per_year": [({}, 12)],
        "trace": [({"solver": ts.Exact()}, True), ({"solver": ts.HRP()}, True)],
    }


def test_every_setting_and_every_rule_is_crossed():
    equal = pd.Series(1 / 6, LABELS)
    assert names_of(ts.Strategy) - NOT_SETTINGS == set(STRATEGY)
    assert names_of(ts.Constraints) == set(limits(equal, equal))
    assert names_of(ts.Swarm) | names_of(ts.Exact) == set(SOLVER)
    for entry in (ts.optimize, ts.frontier, ts.sweep):
        assert set(inspect.signature(entry).parameters) - NOT_SETTINGS <= set(CALL)
    assert set(inspect.signature(ts.solve).parameters) - NOT_SETTINGS == set(arrays()[1])
    public = [getattr(ts, name) for name in ts.__all__]
    rules = {each for each in public if isinstance(each, type) and issubclass(each, Rule)}
    assert rules == set(map(type, RULES.values()))


@every_kind
def test_optimize_ignores_nothing(kind):
    base = KINDS[kind]
    (_, plain), said = heard(lambda: outcome(ts.optimize, base))
    assert said == []
    variations = STRATEGY | CALL | of_solver(base) | limits(plain.weights, plain.mean)
    check(ts.optimize, base, variations)


@every_kind
@pytest.mark.parametrize("entry", [ts.frontier, ts.sweep])
def test_frontiers_and_sweeps_ignore_nothing(entry, kind):
    variations = taken_by(entry, STRATEGY | CALL)
    if "bare" in kind or kind.endswith("exact") or kind.startswith("sharpe"):
        variations["particles"] = of_solver(KINDS[kind]).get("particles", [])
        variations["node_limit"] = of_solver(KINDS[kind]).get("node_limit", [])
    check(entry, KINDS[kind], variations)


@every_kind
def test_solve_ignores_nothing(kind):
    given, variations = arrays()
    check(ts.solve, KINDS[kind] | given, variations)


@pytest.mark.parametrize(
    "objective", ["sortino", "omega", "calmar", ts.Ratio("cvar"), ts.Utility(9, risk="cdar")]
)
def test_a_reward_on_scenarios_takes_forecasts_and_else_ignores_log_returns(objective):
    def run(**settings):
        found, said = heard(lambda: outcome(ts.optimize, {"objective": objective} | settings))
        return found[1].weights, said

    plain, _ = run()
    weights, said = run(mean=FORECASTS)
    assert said == [] and not np.allclose(weights, plain, atol=1e-3)
    weights, (said,) = run(log_returns=True)
    assert said.startswith("log_returns has no effect") and np.allclose(weights, plain, atol=1e-4)
    assert run(log_returns=True, mean="bayes-stein")[1] == []
    assert run(log_returns=True, min_return=0.8)[1] == []


def test_a_cap_on_risk_reads_returns_after_costs():
    returns = table().to_numpy()
    given = {"mean": returns.mean(0), "cov": np.cov(returns.T), "returns": returns}
    given |= {"max_risk": {"cvar": 0.012}}
    assert heard(lambda: outcome(ts.solve, given))[1] == []
    charged = given | {"holdings": list(HELD.values()), "cost": 1e-4, "periods_per_year": 12}
    assert heard(lambda: outcome(ts.solve, charged))[1] == []
    (said,) = heard(lambda: outcome(ts.solve, given | {"periods_per_year": 12}))[1]
    assert said.startswith("periods_per_year has no effect")
    own = {"objective": spread, "solver": BARE, "holdings": HELD, "cost_bps": 100}
    assert heard(lambda: outcome(ts.optimize, own | {"max_risk": {"cvar": 0.03}}))[1] == []


def test_omega_reads_the_clock_only_for_what_is_annual():
    def said(**settings):
        given = {"returns": table(), "periods_per_year": 252, "objective": "omega"}
        return heard(lambda: outcome(ts.solve, given | settings))[1]

    assert said()[0].startswith("periods_per_year has no effect")
    assert said(objective=ts.Omega(0.05)) == said(mean=FORECASTS) == []


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": "variance", "mean": FORECASTS, "min_return": 0.5},
        {"objective": "cvar", "covariance": "sample", "max_volatility": 0.2, "solver": BARE},
        {
            "objective": "cvar",
            "covariance": "sample",
            "clustering": ts.Hierarchical(clusters=3, linkage="complete"),
        },
        {"objective": "return", "covariance": "sample", "mean": ts.BlackLitterman()},
        {"particles": 8, "max_assets": 2},
        {"particles": 8, "engine": "torch"},
        {"solver": ts.Exact(5), "max_assets": 2},
        {"holdings": HELD},  # the portfolio lists the trades from them
    ],
)
def test_a_setting_that_something_else_reads_gets_no_warning(settings):
    assert heard(lambda: outcome(ts.optimize, settings))[1] == []


def test_a_covariance_that_a_ratio_falls_back_on_is_used():
    strategy = ts.Strategy(objective="sortino", covariance="sample", constraints=LONG_ONLY)
    (said,) = heard(lambda: ts.optimize(-table(), strategy))[1]
    assert "minimum variance" in said


@pytest.mark.parametrize("name", ["swarm", "hierarchical", "kmeans", "dbscan"])
def test_the_papers_strategies_get_no_warning(name):
    paper = ts.Strategy.paper(name, particles=4, iterations=3)
    strategies = {"paper": paper, "varied": replace(paper, objective="cvar")}
    said = heard(lambda: ts.sweep(market(), strategies, schedule=SCHEDULE, cost_bps=5))[1]
    assert [text for text in said if "no effect" in text] == []


def test_a_grid_warns_once_and_only_of_what_misleads():
    base = ts.Strategy(mean=FORECASTS, constraints=LONG_ONLY, cost_horizon=3)
    settings = ts.grid(base, objective=["sharpe", "cvar", "cdar"], cost_bps=[0, 10])
    (said,) = heard(lambda: ts.sweep(market(), settings, schedule=SCHEDULE))[1]
    assert said.startswith("mean has no effect on the choice of weights in 4 of 6 settings")
    assert "first 'objective=cvar, cost_bps=0'" in said


def test_holdings_give_a_cost_of_zero_its_gradient():
    cost = torch.zeros((), requires_grad=True)
    given = {"returns": table(), "holdings": HELD, "cost": cost, "differentiable": True}
    assert heard(lambda: ts.solve(**given))[1] == []


def test_settings_that_share_a_cause_share_a_warning():
    (said,) = heard(lambda: outcome(ts.optimize, {"particles": 8, "iterations": 5}))[1]
    assert said.startswith("particles, iterations have no effect") and "polish=False" in said


def test_a_measure_of_the_tail_is_for_one_period():
    found = ts.optimize(market(), ts.Strategy(objective=ts.CVaR(0.9), constraints=LONG_ONLY))
    assert found.value == pytest.approx(found.returns.nsmallest(12).mean())


def test_an_own_objective_sees_excluded_assets_with_no_weight():
    seen = []

    def recorded(weights):
        seen.append((weights.shape[-1], float(weights.detach()[..., 0].abs().max())))
        return spread(weights)

    with pytest.warns(ts.InputWarning, match="left out"):
        ts.optimize(table().assign(A=0.0), ts.Strategy(objective=recorded, solver=BARE))
    assert set(seen) == {(6, 0.0)}
