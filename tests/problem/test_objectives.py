from collections import namedtuple
from dataclasses import make_dataclass
from functools import partial

import numpy as np
import pytest
import torch

import torchswarm as ts
from tests.solvers.oracle import Case, factor_returns, moments, random_moments
from tests.solvers.scenario_mandates import by_hand

RETURNS = factor_returns(np.random.default_rng(0), 8, rows=200)
QUICK = ts.Swarm(particles=32, iterations=30)
NAMES = ("var", "omega", "calmar", "cvar", "sortino", "drawdown")
BY_HAND = {name: partial(by_hand, name) for name in NAMES}


@pytest.mark.parametrize("name", BY_HAND)
def test_each_objective_reports_its_own_measure_and_beats_random_portfolios(name):
    limits = ts.Constraints(max_weight=0.5)
    found = ts.solve(
        returns=RETURNS, objective=name, constraints=limits, solver=QUICK, periods_per_year=252
    )
    weights, sign = found.weights[0, 0].numpy(), -1 if name == "drawdown" else 1
    assert found.value.item() == pytest.approx(BY_HAND[name](RETURNS @ weights), rel=1e-10)
    assert Case(*moments(RETURNS), constraints=limits).breach(weights) < 1e-9
    assert found.gap.isnan().all() if name in ("var", "calmar") else found.gap.item() < 1e-7
    tried = [w for w in np.random.default_rng(1).dirichlet(np.ones(8), 2000) if w.max() <= 0.5]
    assert sign * found.value.item() > max(sign * BY_HAND[name](RETURNS @ w) for w in tried)


@pytest.mark.parametrize(
    "limits",
    [
        None,
        ts.Constraints(max_assets=3, min_held=0.2),
        ts.Constraints(min_weight=-0.2, max_gross=1.3, groups=[([0, 1, 2], 0.5, 0.6)]),
    ],
)
@pytest.mark.long
def test_the_finish_keeps_every_limit_and_loses_nothing(limits):
    bare, finished = (
        ts.solve(
            returns=RETURNS, objective="sortino", constraints=limits, seeds=2,
            solver=ts.Swarm(particles=8, iterations=5, polish=polish),
        )
        for polish in (False, True)
    )  # fmt: skip
    assert (finished.value > bare.value).all()
    assert (
        max(map(Case(*moments(RETURNS), constraints=limits).breach, finished.weights[0].numpy()))
        < 1e-9
    )


@pytest.mark.parametrize("name", ["var", "calmar"])
@pytest.mark.long
def test_a_finished_seed_is_the_same_alone_and_in_a_batch(name):
    options = {"objective": name, "solver": ts.Swarm(iterations=5), "constraints": ts.Constraints()}
    together = ts.solve(returns=np.stack([-RETURNS, RETURNS]), seeds=[3, 7], **options)
    alone = ts.solve(returns=RETURNS, seeds=[7], **options)
    assert torch.equal(together.weights[1, 1], alone.weights[0, 0])


def test_a_column_that_never_moves_is_left_out():
    with pytest.warns(ts.InputWarning, match="never move"):
        found = ts.solve(returns=np.c_[RETURNS, np.full(200, 0.001)], objective="variance")
    assert found.weights[0, 0, -1] == 0


def test_padded_rows_and_columns_change_nothing():
    both = np.full((2, 200, 8), np.nan)
    both[0], both[1, 50:, :5] = RETURNS, RETURNS[50:, :5]
    for objective in ("sharpe", "omega"):
        options = {"objective": objective, "solver": ts.Swarm(iterations=10, polish=False)}
        together, alone = (
            ts.solve(returns=both, **options),
            ts.solve(returns=RETURNS[50:, :5], **options),
        )
        assert torch.equal(together.weights[1, :, :5], alone.weights[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_users_function_sees_assets_in_their_own_order_in_its_own_precision(dtype):
    goal = torch.tensor([0.5, 0, 0.2, 0.3], dtype=dtype)
    found = ts.solve(
        np.ones(4), np.eye(4), mask=goal > 0, constraints=ts.Constraints(), solver=QUICK,
        objective=lambda weights, returns: 2 * weights @ goal - weights.square().sum(-1),
    )  # fmt: skip
    np.testing.assert_allclose(found.weights[0, 0], goal, atol=1e-3)


def test_a_function_of_returns_works_under_inference_mode():
    with torch.inference_mode():
        found = ts.solve(returns=RETURNS, objective=lambda returns: -returns.var(-1), solver=QUICK)
    best = ts.solve(returns=RETURNS, objective="variance", covariance="sample")
    assert -found.value.item() == pytest.approx(best.value.item(), rel=1e-6)


def test_a_function_without_a_gradient_is_polished_by_differences():
    def near_the_peak(w):
        return torch.tensor(-np.square(w.numpy() - [0.2, 0.35, 0.45]).sum(-1))

    one_step = ts.Swarm(particles=2, iterations=1)
    found = ts.solve(np.ones(3), np.eye(3), objective=near_the_peak, solver=one_step)
    np.testing.assert_allclose(found.weights[0, 0], [0.2, 0.35, 0.45], atol=1e-6)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
)
def test_running_out_of_memory_in_the_finish_is_not_taken_for_a_missing_gradient(error):
    def objective(weights):
        if weights.requires_grad:
            raise error
        return weights[..., 0]

    with pytest.raises(ts.InputError, match="needs more memory"):
        ts.solve(np.ones(2), np.eye(2), objective=objective, solver=ts.Swarm(iterations=2))


@pytest.mark.parametrize("holder", ["dataclass", "named tuple", "module"])
def test_an_objective_keeps_the_tensors_that_it_holds(holder):
    class Near:
        def __call__(self, weights):
            return -(weights - self.target.to(weights)).square().sum(-1)

    class Module(torch.nn.Module):
        def __init__(self, target):
            super().__init__()
            self.target = torch.nn.Parameter(target)

        forward = Near.__call__

    kinds = {
        "dataclass": make_dataclass("Held", ["target"], bases=(Near,)),
        "named tuple": type("Held", (namedtuple("Fields", "target"), Near), {}),
        "module": Module,
    }
    target = torch.tensor([0.5, 0.3, 0.2])
    # Three problems and three assets, so that slicing the target by problem would go unnoticed.
    found = ts.solve(
        np.ones((3, 3)), np.eye(3), objective=kinds[holder](target), constraints=ts.Constraints(),
        solver=QUICK, seeds=2,
    )  # fmt: skip
    np.testing.assert_allclose(found.weights, target.expand(3, 2, 3), atol=1e-4)


def test_nan_ranks_last():
    def holed(weights):
        return weights[..., 0].where(weights[..., 0] < 0.5, torch.nan)

    found = ts.solve(*random_moments(0, 3), objective=holed, solver=QUICK)
    assert 0.499 < found.value.item() < 0.5


@pytest.mark.parametrize("score", [torch.nan, torch.inf, -torch.inf])
def test_no_finite_score_is_a_failure(score):
    found = ts.solve(
        *random_moments(0, 3),
        objective=lambda w: w[..., 0] * 0 + score,
        solver=ts.Swarm(iterations=2),
    )
    assert found.status.item() == ts.Status.FAILED
    assert (found.weights == 0).all()


@pytest.mark.parametrize(
    "function", [lambda w: w.sum(), lambda w: w, lambda w: 1.0, lambda a, b, c: a]
)
def test_a_misshapen_function_is_refused(function):
    with pytest.raises(ts.InputError, match="the objective"):
        ts.solve(*random_moments(0, 3), objective=function)


def test_costs_keep_a_near_optimal_holding_where_it_is():
    mean, cov, held = [0.11, 0.10], np.eye(2) * 0.04, [0.5, 0.5]
    options = {"objective": ts.Utility(1), "constraints": ts.Constraints(), "holdings": held}
    np.testing.assert_allclose(ts.solve(mean, cov, **options).weights[0, 0], [0.625, 0.375])
    np.testing.assert_allclose(
        ts.solve(mean, cov, cost=0.002, **options).weights[0, 0], [0.575, 0.425]
    )
    np.testing.assert_allclose(ts.solve(mean, cov, cost=0.01, **options).weights[0, 0], held)
