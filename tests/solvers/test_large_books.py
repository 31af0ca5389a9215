"""Factor form, market impact, `max_trade` and plans, against CVXPY and the whole matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.solvers.books import factor_model, random_book
from tests.solvers.engines.pretend_cuda import pretend_cuda
from tests.solvers.oracle import factor_returns
from torchswarm.problem.covariance import FactorCovariance
from torchswarm.solvers import routes

cp = pytest.importorskip("cvxpy")
ENGINES = pytest.mark.parametrize("engine", ["auto", "torch"])
SHORTS = {"min_weight": -0.3, "max_weight": 0.5}


def model_of(assets, factors=3, seed=0):
    rng = np.random.default_rng(seed)
    loadings, factor_cov, specific = factor_model(rng, assets, factors)
    model = ts.Factors(loadings=loadings, factor_cov=factor_cov, specific=specific)
    return rng.normal(0.05, 0.04, assets), model


def whole(model):
    return model.loadings @ model.factor_cov @ model.loadings.T + np.diag(model.specific)


def check(book):
    best = book.optimum()
    for engine in ("auto", "torch"):
        found = book.optimize(engine=engine)
        assert found.status == "ok" and found.gap < 1e-6
        assert found.value == pytest.approx(best[0], rel=1e-6)
        assert best[0] <= found.value + abs(best[0]) * (found.gap + 5e-8)
        if book.objective != "return":
            np.testing.assert_allclose(found.weights, best[1], atol=2e-5)


@pytest.mark.parametrize("seed", range(12))
def test_random_books_agree_with_clarabel(seed):
    check(random_book(seed, assets=[3, 30, 140][seed % 3], steps=1 + seed % 2 * (seed % 5)))


@pytest.mark.parametrize("seed", [307, 412])
def test_untraded_assets_do_not_cost_the_proof_under_a_cap_on_volatility(seed):
    check(random_book(seed))


@pytest.mark.long
@pytest.mark.parametrize(("seed", "steps"), [(0, 1), (1, 1), (2, 3), (4, 1), (5, 2)])
def test_so_do_books_of_520_assets(seed, steps):
    check(random_book(seed, 520, steps))


@pytest.mark.parametrize("objective", ["return", "sharpe", ts.Utility(1)])
def test_the_kernels_need_no_second_route(objective, monkeypatch):
    monkeypatch.setattr(routes, "tightened", lambda program, found: found)
    mean, model = model_of(140)
    limits = ts.Constraints(max_weight=0.05, max_volatility=0.12, max_turnover=1.5)
    given = {"objective": objective, "constraints": limits, "holdings": np.full(140, 1 / 140)}
    found = ts.solve(mean, model, cost=0.002, **given)
    expected = ts.solve(mean, whole(model), cost=0.002, engine="torch", solver=ts.Exact(), **given)
    assert found.gap < 1e-8 and found.value.item() == pytest.approx(expected.value.item(), 1e-8)
    weights = found.weights[0, 0].numpy()
    assert weights @ whole(model) @ weights == pytest.approx(0.12**2)
    if objective != "sharpe":
        given["constraints"] = replace(limits, max_volatility=None)
        assert ts.solve(ts.Plan([mean, mean / 2]), model, impact=0.1, **given).gap < 2e-7


@ENGINES
@pytest.mark.parametrize("steps", [1, 3])
def test_a_books_answer_does_not_depend_on_its_batch(engine, steps):
    means = np.random.default_rng(1).normal(0.05, 0.04, (steps, 5, 30))
    mask = np.ones((5, 30), bool)
    mask[2, :9] = False
    given = {"objective": ts.Utility(4), "constraints": ts.Constraints(**SHORTS, max_gross=1.6)}
    given |= {"holdings": np.full(30, 1 / 30), "cost": 0.004, "impact": 0.2, "engine": engine}

    def solved(rows):
        plan = ts.Plan(list(means[:, rows]))
        return ts.solve(plan, model_of(30)[1], mask=mask[rows], solver=ts.Exact(), **given)

    together = solved(slice(None))
    assert together.status.eq(0).all() and together.weights[2, 0, :9].eq(0).all()
    for at in (0, 2, 4):
        assert solved(slice(at, at + 1)).weights.equal(together.weights[at : at + 1])


@pytest.mark.parametrize("steps", [1, 2])
def test_impact_and_plans_go_with_a_measure_on_scenarios(steps):
    returns = factor_returns(np.random.default_rng(2), 6, 80)
    means = np.array([returns.mean(0) * 252, returns.mean(0)[::-1] * 252])[:steps]
    held, w = np.full(6, 1 / 6), cp.Variable((steps, 6))
    total, limits = 0, [w >= 0, cp.sum(w, axis=1) == 1]
    for step in range(steps):
        paid = 0.3 * cp.sum(cp.abs(w[step] - (w[step - 1] if step else held)) ** 1.5)
        cvar = cp.sum_largest(paid / 252 - returns @ w[step], 4) / 4
        total += means[step] @ w[step] - paid
        limits.append(cvar <= 0.0215)
    best = cp.Problem(cp.Maximize(total), limits).solve("CLARABEL")
    assert limits[-1].dual_value > 0.1
    found = ts.solve(
        ts.Plan(list(means)), returns=returns, periods_per_year=252, objective="return",
        constraints=ts.Constraints(max_risk={"cvar": 0.0215}), holdings=held, impact=0.3,
    )  # fmt: skip
    assert found.gap < 1e-6 and found.value.item() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("limits", [None, ts.Constraints()])
def test_the_members_of_a_cluster_each_have_their_own_impact(limits):
    returns = ts.synthetic_market(6, years=1).returns
    labels = dict(zip(returns, [0, 0, 1, 1, 1, 2], strict=True))
    volumes, held = pd.Series([1, 9, 3, 20, 5, 2], returns.columns) * 1e7, np.arange(1, 7) / 21
    means = [pd.Series(each, returns.columns) for each in (held, held[::-1])]
    choices = {"objective": ts.Utility(3), "constraints": limits, "covariance": ts.Factors(2)}
    found = ts.optimize(
        returns,
        ts.Strategy(clustering=labels, mean=ts.Plan(means), **choices),
        holdings=pd.Series(held, returns.columns),
        impact=ts.Impact(volumes, 1e9, volatility=0.02),
    )
    shares = np.eye(3)[list(labels.values())] / [2, 3, 1]
    cov = shares.T @ ts.optimize(returns, ts.Strategy(**choices)).cov.to_numpy() @ shares
    x, total = cp.Variable((2, 3), nonneg=True), 0
    rules = [cp.sum(x, axis=1) == 1]
    for step, before in enumerate([held, shares @ x[0]]):
        paid = 0.02 * np.sqrt(1e9 / volumes.to_numpy()) @ cp.abs(shares @ x[step] - before) ** 1.5
        total += means[step].to_numpy() @ shares @ x[step] - 1.5 * cp.quad_form(x[step], cov) - paid
        rules += [25 * cp.min(x[step]) >= cp.max(x[step])] * (limits is None)
    assert found.value == pytest.approx(cp.Problem(cp.Maximize(total), rules).solve(), rel=1e-6)


@pytest.mark.parametrize(
    "choices",
    [
        {"solver": ts.Swarm(polish=False), "constraints": ts.Constraints()},
        {"constraints": ts.Constraints(max_assets=3, min_held=0.05), "solver": ts.Exact()},
        {"constraints": ts.Constraints(max_assets=4, max_trade=0.25), "solver": ts.Exact()},
    ],
)
def test_swarms_and_trees_pay_impact(choices):
    mean, model = model_of(6)
    held = np.array([0.5, 0.3, 0.2, 0, 0, 0])
    found = ts.solve(mean, model, objective=ts.Utility(3), holdings=held, impact=0.05, **choices)
    w, limits = found.weights[0, 0].numpy(), choices["constraints"]
    value = mean @ w - 1.5 * w @ whole(model) @ w - 0.05 * (abs(w - held) ** 1.5).sum()
    assert found.value.item() == pytest.approx(value)
    subsets = np.array([[at >> bit & 1 for bit in range(6)] for at in range(1, 64)])
    subsets = subsets[subsets.sum(1) == (limits.max_assets or 6)]
    best = ts.solve(
        np.tile(mean, (len(subsets), 1)), model, mask=subsets, objective=ts.Utility(3),
        holdings=held, impact=0.05, constraints=ts.Constraints(max_trade=limits.max_trade),
    ).value.nan_to_num(-1).max()  # fmt: skip
    assert value == pytest.approx(best.item(), abs=1e-4)


def optimised(limits, held, **options):
    returns = ts.synthetic_market(4, years=1).returns
    strategy = ts.Strategy(objective=ts.Utility(3), constraints=ts.Constraints(**limits))
    return ts.optimize(returns, strategy, holdings=pd.Series(held, returns.columns), **options)


def test_max_trade_is_by_asset_and_spares_the_first_purchase():
    caps = dict(zip(ts.synthetic_market(4).returns, [0.01, 0.02, 0, 0.5], strict=True))
    trades = (optimised({"max_trade": caps}, 0.25).weights - 0.25).abs()
    assert (trades <= pd.Series(caps) + 1e-12).all() and trades.iloc[0] == pytest.approx(0.01)
    free = optimised({"max_trade": 1}, 0)
    pd.testing.assert_series_equal(optimised({"max_trade": caps}, 0).weights, free.weights)


@pytest.mark.parametrize("by_group", [False, True])
def test_a_book_that_max_trade_keeps_in_breach_goes_as_far_as_it_may(by_group):
    first = ts.synthetic_market(4).returns.columns[0]
    limits = {"groups": {"one": ([first], None, 0.3)}} if by_group else {"max_weight": 0.3}
    held = np.array([0.7, 0.1, 0.1, 0.1])
    with pytest.warns(ts.InputWarning, match="max_trade is too low"):
        found = optimised(limits | {"max_trade": 0.1}, held)
    assert found.status == "in breach" and found.weights.sum() == pytest.approx(1)
    assert found.weights[first] == pytest.approx(0.6)
    assert (abs(found.weights - held) < 0.1 + 1e-12).all()


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(FactorCovariance, "dense", lambda self: pytest.fail("a whole matrix"))


@pytest.mark.usefixtures("no_matrix")
@pytest.mark.parametrize(
    "choices",
    [
        {"constraints": None},
        {"objective": "variance"},
        {"objective": "return", "constraints": ts.Constraints(max_volatility=0.09)},
        {"solver": ts.Swarm(polish=False, iterations=3), "engine": "torch"},
        {"solver": ts.InverseVolatility(), "constraints": ts.Constraints(max_weight=2.5e-4)},
    ],
)
def test_five_thousand_assets_need_no_whole_matrix(choices):
    mean, model = model_of(5000)
    found = ts.solve(mean, model, **{"constraints": ts.Constraints()} | choices)
    w = found.weights[0, 0].numpy()
    variance = (w @ model.loadings) @ model.factor_cov @ (
        w @ model.loadings
    ) + model.specific @ w**2
    values = {"variance": variance, "return": mean @ w, None: mean @ w / variance**0.5}
    assert found.status == 0 and w.sum() == pytest.approx(1)
    assert found.value.item() == pytest.approx(values[choices.get("objective")])


@pytest.mark.usefixtures("no_matrix")
def test_nor_do_their_estimates_backtests_and_results(tmp_path):
    returns = pd.DataFrame(factor_returns(np.random.default_rng(0), 4200, 50))
    returns.index = pd.bdate_range("2020", periods=50)
    strategy = ts.Strategy(covariance=ts.Factors(2), constraints=ts.Constraints(max_weight=0.01))
    portfolio = ts.optimize(returns, strategy)
    assert portfolio.gap < 1e-6 and portfolio.risk_contributions.sum() == pytest.approx(1)
    result = ts.sweep(returns, strategy, schedule=ts.WalkForward("40D", "5D"))
    weights, scored = result.weights("market", "strategy", 0), returns.iloc[40:]
    ratios = weights @ scored.std() / (scored @ weights.T).std()
    assert result.summary["diversification_ratio"].item() == pytest.approx(ratios.mean())


@pytest.mark.parametrize(
    ("choices", "named"),
    [
        ({"covariance": "sample"}, r"4,096; screen them first, or use covariance=Factors\(\)"),
        ({"clustering": "kmeans"}, "clustering"),
        ({"objective": "cvar"}, "objective='cvar'"),
        ({"objective": ts.Utility(1)}, "without constraints"),
        ({"solver": ts.HRP()}, "HRP"),
        ({"mean": "bayes-stein"}, "bayes-stein"),
        ({"constraints": ts.Constraints(max_assets=5)}, "max_assets takes at most 4,096"),
    ],
)
def test_what_needs_the_whole_matrix_is_refused_by_name(choices, named):
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (5, 4097)))
    strategy = ts.Strategy(**{"covariance": ts.Factors(2)} | choices)
    market = ts.Market(returns, periods_per_year=252)
    for call in (ts.optimize, lambda *given: ts.sweep(*given, schedule=None)):
        with pytest.raises(ts.InputError, match=named):
            call(market, strategy)


@pytest.mark.parametrize(
    ("choices", "named"),
    [
        ({"objective": "sharpe"}, "Plan adds up its steps"),
        ({"objective": ts.Utility(1, "drawdown")}, "Plan adds up its steps"),
        ({"constraints": ts.Constraints(max_assets=2)}, "only convex limits; drop max_assets"),
        ({"solver": ts.Swarm(polish=False)}, "Plan is solved exactly"),
        ({"fee": 0.001}, "only convex costs"),
        ({"differentiable": True}, "no gradient"),
    ],
)
def test_a_plan_that_is_not_convex_is_refused(choices, named):
    mean, model = model_of(4)
    given = {"objective": ts.Utility(1), "holdings": np.zeros(4), "cost": 0.01} | choices
    with pytest.raises(ts.InputError, match=named):
        ts.solve(ts.Plan([mean, mean]), model, **given)


def test_a_plan_without_costs_is_its_first_step_and_says_so():
    mean, model = model_of(4)
    with pytest.warns(ts.InputWarning, match="nothing ties the steps"):
        found = ts.solve(ts.Plan([mean, -mean]), model, objective=ts.Utility(1))
    assert found.weights.equal(ts.solve(mean, model, objective=ts.Utility(1)).weights)


def test_a_ratio_that_impact_would_shrink_to_nothing_is_refused():
    limits = ts.Constraints(**SHORTS, net=0)
    with pytest.raises(ts.InputError, match="shrink to nothing"):
        ts.solve(*model_of(4), constraints=limits, holdings=np.zeros(4), impact=0.1)


@pytest.mark.parametrize("objective", ["sharpe", "variance", ts.Utility(4)])
@pytest.mark.parametrize(
    "limits",
    [None, {"max_weight": 0.2}, SHORTS | {"max_turnover": 0.5}, {"max_volatility": 0.165}],
)
def test_gradients_in_factor_form_are_those_through_the_whole_matrix(objective, limits):
    mean, model = model_of(9)
    given = mean, model.loadings, model.factor_cov, model.specific, np.full(9, 1 / 9)
    slopes = []
    for is_whole in (False, True):
        inputs = mean, B, F, specific, held = [torch.tensor(x, requires_grad=True) for x in given]
        cov = B @ F @ B.T + specific.diag() if is_whole else ts.Factors(5, B, F, specific)
        holdings = {"holdings": held} if "max_turnover" in (limits or ()) else {}
        found = ts.solve(
            mean, cov, objective=objective, constraints=limits and ts.Constraints(**limits),
            differentiable=True, **holdings,
        )  # fmt: skip
        loss = (found.weights * torch.arange(9).sin()).sum() + found.value.sum()
        slopes.append(torch.autograd.grad(loss, inputs, materialize_grads=True))
    assert slopes[0][1].abs().max() > 1e-3
    torch.testing.assert_close(*slopes, rtol=1e-6, atol=1e-8)


@pytest.mark.usefixtures("no_matrix")
def test_the_gradient_of_five_thousand_assets_agrees_with_a_difference():
    mean, model = model_of(5000)
    given = {"objective": ts.Utility(30), "constraints": ts.Constraints(min_weight=-1)}
    mean = torch.tensor(mean, requires_grad=True)
    ts.solve(mean, model, differentiable=True, **given).weights[0, 0, 7].backward()
    step = 1e-6 * torch.arange(5000).double().cos()
    up, down = (ts.solve(mean.detach() + each, model, **given) for each in (step, -step))
    torch.testing.assert_close(1e6 * mean.grad @ step, 5e5 * (up.weights - down.weights)[0, 0, 7])


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.long
def test_a_gpu_takes_the_same_steps_in_tensors(steps, monkeypatch):
    mean, model = model_of(8)
    limits = ts.Constraints(**SHORTS, max_gross=1.4, max_trade=0.1, max_volatility=0.165)
    given = {"objective": ts.Utility(2), "constraints": limits, "solver": ts.Exact()}
    given |= {"holdings": np.full(8, 1 / 8), "cost": 0.002, "impact": 0.05}
    plan = ts.Plan([mean, mean / 2][:steps])
    expected = ts.solve(plan, model, **given).weights
    with pretend_cuda(monkeypatch, is_current=True):
        found = ts.solve(plan, model, device="cuda", engine="torch", **given).weights.cpu()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
