import json

import numpy as np
import pytest
import torch

import torchswarm as ts
from tests.solvers.oracle import Case, moments, random_case, random_moments, real_returns
from torchswarm.by_asset import Decisions
from torchswarm.problem.constraints import bind
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.limits.base import Universe
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.regroup import batches
from torchswarm.solvers.convex import active_set, certificate

ENGINES = ["numba", "torch"]
CAPPED = ts.Constraints(max_weight=0.1)


@pytest.mark.parametrize("seed", range(48))
def test_any_mix_of_convex_limits_matches_clarabel(seed):
    case = random_case(seed)
    best = case.optimum()
    for engine in ENGINES:
        if best is None:
            case.check_unanswerable(case.least_risk().optimum(), solver=ts.Exact(), engine=engine)
            continue
        found = case.solve(solver=ts.Exact(), engine=engine)
        weights = found.weights[0, 0].numpy()
        assert found.status.item() == ts.Status.OK
        assert case.breach(weights) < 1e-9
        assert found.value.item() == pytest.approx(case.value(weights), rel=1e-11)
        assert found.value.item() == pytest.approx(best, rel=1e-7)
        assert found.gap.item() < 1e-6


@pytest.mark.parametrize("seed", range(100, 124))
def test_gap_never_understates_a_poor_swarms_distance(seed):
    case = random_case(seed)
    best = case.optimum()
    if best is None:
        case = Case(case.mean, case.cov)
        best = case.optimum()
    swarm = (
        ts.Swarm.paper(particles=5, iterations=4)
        if seed % 3
        else ts.Swarm(iterations=3, polish=False)
    )
    found = case.solve(solver=swarm, seeds=4)
    for weights, gap in zip(found.weights[0].numpy(), found.gap[0].tolist(), strict=True):
        assert case.breach(weights) < 1e-9
        assert gap == pytest.approx(case.shortfall(case.value(weights), best), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("objective", ["sharpe", "variance", ts.Utility(3)])
@pytest.mark.parametrize("seed", range(5))
def test_the_proof_holds_from_any_point_and_any_multipliers(objective, seed):
    limits = ts.Constraints(max_weight=0.3, groups=[([0, 1, 2], 0.3, 0.5)])
    mean, cov = random_moments(seed, 8)
    case = Case(mean + 0.2, cov, objective, limits)
    given = (
        torch.tensor(case.mean)[None],
        DenseCovariance(torch.tensor(cov)[None]),
        torch.ones(1, 8) > 0,
    )
    ((_, batch),) = batches(
        Problems(*given, bind(limits, Universe(range(8), Decisions.numbered(1)))), 2**20
    )
    fitness = as_objective(objective).fitness(batch)
    program, rng = fitness.program(), np.random.default_rng(seed)
    exact, on_rows, status = active_set.descend(program)
    best = case.optimum() / fitness.unit.item()
    for noise in np.repeat([1e-4, 1e-2, 0.1], 10):
        point = exact + noise * torch.tensor(rng.normal(size=8))
        duals = certificate.Duals(on_rows + noise * torch.tensor(rng.normal(size=2)))
        assert certificate.certified(program, point, status, duals).bound >= best


@pytest.mark.parametrize("engine", ENGINES)
def test_reference_optima(shared, engine):
    for known in json.loads((shared / "reference" / "convex_optima.json").read_text()):
        mean, cov = moments(real_returns(shared, known["market"]))
        for objective, limits, best in [
            ("sharpe", None, known["sharpe_search_box"]),
            ("sharpe", ts.Constraints(), known["sharpe_long_only"]),
            ("sharpe", CAPPED, known["sharpe_max_weight_10pct"]),
            ("variance", CAPPED, known["min_volatility_max_weight_10pct"] ** 2),
        ]:
            solver = ts.Swarm() if engine == "numba" else ts.Exact()
            found = Case(mean, cov, objective, limits).solve(solver=solver, engine=engine)
            assert found.value.item() == pytest.approx(best, rel=1e-6)
            assert found.gap.item() < 1e-8


@pytest.mark.parametrize("engine", ENGINES)
def test_supplied_moments_win_over_the_history(engine):
    history = np.random.default_rng(0).normal([-0.01, 0.02], 0.01, (50, 2))
    found = ts.solve([0.10, 0.02], np.diag([0.04, 0.01]), returns=history, engine=engine)
    np.testing.assert_allclose(found.weights[0, 0], [5 / 9, 4 / 9], atol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("solver", [ts.Exact(), ts.Swarm(polish=False, iterations=5)])
def test_a_single_feasible_point_is_returned(engine, solver):
    limits = ts.Constraints(max_weight=0.25)
    found = ts.solve(*random_moments(1, 4), constraints=limits, solver=solver, engine=engine)
    np.testing.assert_allclose(found.weights[0, 0], 0.25, atol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_unheld_weights_are_exactly_zero(engine):
    limits = ts.Constraints()
    found = ts.solve(*random_moments(2, 30), constraints=limits, solver=ts.Exact(), engine=engine)
    assert (found.weights == 0).sum() > 10
    assert found.weights[found.weights != 0].min() > 1e-6


@pytest.mark.parametrize("engine", ENGINES)
def test_twin_assets_warn_and_change_no_optimum(engine):
    mean, cov = random_moments(3, 6)
    twins = [0, 0, 1, 2, 3, 4, 5]
    options = {"constraints": ts.Constraints(), "solver": ts.Exact(), "engine": engine}
    with pytest.warns(ts.InputWarning, match="shrinkage"):
        found = ts.solve(mean[twins], cov[np.ix_(twins, twins)], **options)
    assert found.value.item() == pytest.approx(ts.solve(mean, cov, **options).value.item())


@pytest.mark.parametrize("engine", ENGINES)
def test_a_riskless_mix_fails_instead_of_reporting_a_huge_sharpe(engine):
    with pytest.warns(ts.InputWarning, match="singular"):
        found = ts.solve(
            [0.1, 0.1], [[1, -1], [-1, 1]], constraints=ts.Constraints(), engine=engine
        )
    assert found.status.item() == ts.Status.FAILED
    assert found.value.isnan().all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("objective", ["sharpe", "variance"])
def test_a_cash_like_asset_beside_stocks(engine, objective):
    mean, cov = random_moments(4, 8)
    scale = np.r_[1e-2, np.ones(7)]
    case = Case(mean * scale, cov * np.outer(scale, scale), objective, ts.Constraints())
    found = case.solve(solver=ts.Exact(), engine=engine)
    assert case.shortfall(found.value.item(), case.optimum()) < 1e-6
    assert found.gap.item() < 1e-5


@pytest.mark.parametrize(
    "choices",
    [
        {"objective": "var"},
        {"objective": lambda weights: weights[..., 0]},
    ],
)
def test_exact_refuses_what_is_not_convex(choices):
    with pytest.raises(ts.InputError, match=r"use Swarm\(\)"):
        ts.solve(*random_moments(0, 10), solver=ts.Exact(), **choices)


@pytest.mark.parametrize("seed", range(24))
def test_the_tensor_solver_meets_a_target_a_hair_below_the_highest_return(seed):
    rng = np.random.default_rng(seed)
    mean = rng.normal(0.05, 0.1, 50)
    limits = {"min_weight": -0.02, "max_gross": [1.0, 1.3][seed % 2], "max_turnover": 1.0}
    given = {"holdings": rng.dirichlet(np.ones(50)), "solver": ts.Exact(), "objective": "return"}
    highest = ts.solve(mean, np.eye(50), constraints=ts.Constraints(**limits), **given).value.item()
    target = ts.Constraints(**limits, target_return=highest - 10.0 ** -(8 + seed % 4))
    given |= {"objective": ts.Utility(seed % 3), "cost": 0.0005, "constraints": target}
    compiled, tensor = (ts.solve(mean, np.eye(50), engine=e, **given) for e in ("auto", "torch"))
    assert tensor.status.item() == compiled.status.item() == ts.Status.OK
    assert tensor.value.item() == pytest.approx(compiled.value.item(), abs=1e-6)
