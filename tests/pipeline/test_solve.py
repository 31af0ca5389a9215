import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.solvers.oracle import factor_returns, random_moments
from torchswarm.by_asset import Decisions
from torchswarm.problem.constraints import bind
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.limits import refuse_clashes
from torchswarm.problem.limits.base import Universe
from torchswarm.problem.objectives import NAMED
from torchswarm.problem.problems import Problems
from torchswarm.solvers.base import Job
from torchswarm.solvers.driver import solve_problems

MEAN, COV = random_moments(0, 10)
RETURNS = factor_returns(np.random.default_rng(0), 4, rows=60)


def holed(array, value):
    array = array.copy()
    array.flat[1] = value
    return array


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": holed(MEAN, np.nan)}, r"mean\[0, 1\] is nan"),
        ({"cov": holed(COV, np.inf)}, r"cov\[0, 0, 1\] is inf"),
        ({"cov": holed(COV, 9)}, "not symmetric"),
        ({"cov": COV[:9, :9]}, "cov has shape"),
        ({"cov": None}, "needs mean and cov"),
        ({"mean": [1, 1], "cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"mean": [], "cov": []}, "non-empty"),
        ({"mean": ["a"] * 10}, "not an array of numbers"),
        ({"mask": np.ones(9)}, "mask has shape"),
        ({"mask": np.full(10, 0.5)}, "booleans"),
        ({"seeds": []}, "empty"),
        ({"seeds": [-1]}, "a seed"),
        ({"seeds": [1.5]}, "a seed"),
        ({"objective": "sharp"}, "choose one of"),
        ({"objective": "cvar"}, "returns="),
        ({"solver": ts.Swarm}, "solver is"),
        ({"constraints": {"max_weight": 0.1}}, "constraints is"),
        ({"engine": "jax"}, "engine is"),
        ({"device": "cuda:99"}, "not available"),
        ({"engine": "numba", "solver": ts.Swarm(stretching="cluster")}, "does not cover"),
        ({"cost": 0.1}, "holdings="),
        ({"cost": 0.1, "holdings": MEAN * 0, "objective": "variance"}, "ignores"),
        ({"holdings": np.full(10, 10.0)}, "fractions"),
        ({"constraints": ts.Constraints(max_turnover=0.1)}, "holdings="),
        ({"constraints": ts.Constraints(max_cluster_weight=0.5)}, "needs clusters"),
        ({"constraints": ts.Constraints(max_weight={"AAPL": 0.1})}, "AAPL"),
        ({"constraints": ts.Constraints(max_weight=[0.5, 0.5])}, "2 values for 10 assets"),
        ({"constraints": ts.Constraints(min_return=9)}, "min_return=9"),
    ],
)
def test_bad_input_is_refused(given, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(**{"mean": MEAN, "cov": COV} | given)


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (100 * np.cumprod(1 + RETURNS, 0), "looks like prices"),
        (0.8 * np.cumprod(1 + RETURNS, 0), "looks like prices"),
        (holed(RETURNS, np.nan), "is nan"),
        (holed(RETURNS, np.inf), "is inf"),
        (RETURNS[:1], "fewer than 2 rows"),
        (RETURNS[0], "has shape"),
    ],
)
def test_bad_returns_are_refused(returns, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(returns=returns)


@pytest.mark.parametrize(
    ("limits", "names"),
    [
        ({"max_weight": 0.05}, "max_weight"),
        ({"min_weight": 0.2}, "min_weight"),
        ({"min_weight": {0: 0.5}, "max_weight": 0.3}, "min_weight 0.5 above max_weight 0.3"),
        ({"max_assets": 3, "max_weight": 0.3}, "max_assets=3 and max_weight"),
        ({"min_assets": 11}, "min_assets=11"),
        ({"min_assets": 6, "min_held": 0.2}, "min_assets.*min_held"),
        ({"min_held": 0.4, "max_weight": 0.45}, "max_weight.*min_held"),
        ({"min_weight": 0.01, "max_assets": 5}, "min_weight.*max_assets"),
        ({"min_assets": 4, "max_assets": 3}, "min_assets=4 is above max_assets=3"),
        ({"max_weight": 0.2, "groups": {"tech": ([0, 1], 0.5, None)}}, "max_weight.*tech"),
        ({"groups": {"a": ([0], 0.6, None), "b": ([1], 0.6, None)}}, "floors of groups"),
        ({"groups": [(range(5), None, 0.4), (range(5, 10), None, 0.4)]}, "caps of groups"),
        ({"min_weight": -1, "max_weight": {0: -0.5}, "max_gross": 1.5}, "max_gross"),
        ({"max_gross": 0.5}, "max_gross"),
        ({"max_weight": float("nan")}, "max_weight"),
        ({"max_weight": 10}, "10% is 0.1"),
        ({"max_assets": 2.5}, "whole number"),
        ({"groups": {"a": [0, 1]}}, "Group"),
        ({"groups": {"a": ([[0]], 0, 1)}}, "list of labels"),
        ({"groups": {"a": (3, 0, 1)}}, "list of labels"),
    ],
)
def test_clashing_limits_are_named(limits, names):
    with pytest.raises(ts.InputError, match=names):
        ts.solve(MEAN, COV, constraints=ts.Constraints(**limits))


@pytest.mark.parametrize(
    "settings",
    [
        {"particles": 0},
        {"particles": 10**6},
        {"iterations": 1.5},
        {"stretching": "x"},
        {"polish": "no"},
    ],
)
def test_bad_swarm_settings_are_refused(settings):
    with pytest.raises(ts.InputError, match=next(iter(settings))):
        ts.Swarm(**settings)


@pytest.mark.parametrize("engine", ["numba", "torch"])
@pytest.mark.parametrize("solver", [ts.Swarm(iterations=10), ts.Exact()])
def test_bad_problems_get_a_status_and_leave_the_rest_alone(engine, solver):
    mask = np.ones((4, 10), bool)
    mask[1, 2:], mask[2] = False, False
    options = {"constraints": ts.Constraints(max_weight=0.3), "solver": solver, "engine": engine}
    found = ts.solve(np.stack([MEAN, MEAN, MEAN, -abs(MEAN)]), COV, mask=mask, **options)
    statuses = [str(ts.Status(each)) for each in found.status[:, 0].tolist()]
    assert statuses == ["ok", "infeasible", "no data", "no excess return"]
    assert (found.weights[1:3] == 0).all()
    assert found.value[1:3].isnan().all()
    torch.testing.assert_close(found.weights[0], ts.solve(MEAN, COV, **options).weights[0])


def test_when_nothing_beats_the_rate_the_answer_is_minimum_variance():
    problem = [-0.05, -0.02], np.diag([0.16, 0.01])
    found = ts.solve(*problem, constraints=ts.Constraints())
    np.testing.assert_allclose(found.weights[0, 0], [1 / 17, 16 / 17])
    assert found.value.item() == pytest.approx(-0.37 / 17 / np.sqrt(0.16 / 17))
    printed = ts.solve(*problem, solver=ts.Swarm.paper())
    assert found.status.item() == printed.status.item() == ts.Status.NO_EXCESS_RETURN
    assert printed.weights[0, 0, 0] > 0.9


def test_one_bad_matrix_among_hundreds_is_named():
    mask = np.tile(np.arange(10) != 4, (300, 1))
    options = {"mask": mask, "solver": ts.Exact()}
    means, many = np.tile(MEAN, (300, 1)), np.tile(COV, (300, 1, 1))
    assert (ts.solve(means, many, **options).status == ts.Status.OK).all()
    many[280] = COV[np.ix_(*[[0, *range(9)]] * 2)]
    with pytest.warns(ts.InputWarning, match=r"1 of .*cov\[280\]"):
        ts.solve(means, many, **options)
    many[270, 8, 9] = many[270, 9, 8] = 9
    with pytest.raises(ts.InputError, match=r"cov\[270\] is not positive"):
        ts.solve(means, many, **options)
    many[260, 9, 0] = 9
    with pytest.raises(ts.InputError, match=r"cov\[260\] is not symmetric"):
        ts.solve(means, many, **options)


def test_equal_limits_by_label_hash_alike():
    one, other = (
        ts.Constraints(max_weight=dict.fromkeys(order, 0.5), groups={"g": (["a"], 0, 1)})
        for order in ("ab", "ba")
    )
    assert len({ts.Strategy(constraints=one), ts.Strategy(constraints=other)}) == 1


def test_a_floor_on_a_group_that_is_absent_says_so():
    with pytest.raises(ts.InputError, match="none of its assets"):
        limits = bind(
            ts.Constraints(groups={"g": (["x"], 0.2, None)}),
            Universe(["a", "b"], Decisions.numbered(1)),
        )
        refuse_clashes(limits, ["a", "b"])


def test_pandas_and_float32_inputs_are_read_and_left_unchanged():
    mean, cov = torch.tensor(MEAN).float(), torch.tensor(COV).float()
    before = cov.clone()
    found = ts.solve(mean, cov).weights, ts.solve(pd.Series(MEAN), pd.DataFrame(COV)).weights
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)
    assert torch.equal(cov, before)


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize(
    "limits",
    [
        {"max_weight": 0.12, "min_weight": {9: 0.05}},
        {"groups": {"odd": ([1, 3, 5, 7], 0.42, 0.45)}},
        {"max_turnover": 0.5},
        {"max_assets": 5, "min_held": 0.15},
        {"min_assets": 7, "max_assets": 7, "min_held": 0.05},
        {"min_weight": -0.2, "max_gross": 1.2},
    ],
)
def test_limits_hold_on_the_assets_of_equally_weighted_clusters(limits, polish):
    members, limits = torch.tensor([[0, 0, 0, 1, 1, 2, 2, 2, 2, 3]]), ts.Constraints(**limits)
    held = torch.tensor([[0.2, 0.1, 0, 0.1, 0.1, 0.1, 0.1, 0.05, 0.15, 0.1]]).double()
    mean, cov = torch.tensor([[0.3, 0.1, -0.1, 0.05]]).double(), torch.eye(4).double()[None]
    bound = bind(limits, Universe(range(10), Decisions.numbered(1)))
    problems = Problems(mean, DenseCovariance(cov), mean != 0, bound, members, holdings=held)
    swarm = ts.Swarm(iterations=20, polish=polish)
    found = solve_problems(
        problems, torch.arange(2), NAMED["sharpe"], swarm, Job(torch.device("cpu"))
    )
    assert (found.status == ts.Status.OK).all()
    for w in found.weights[0].numpy():
        assert w.sum() == pytest.approx(1, abs=1e-9)
        assert all(len(set(w[members[0] == cluster])) == 1 for cluster in range(4))
        assert np.all(w <= limits.max_weight + 1e-9)
        assert w[9] >= 0.05 - 1e-9 or limits.max_weight == 1
        assert not limits.groups or 0.42 - 1e-9 <= w[1:8:2].sum() <= 0.45 + 1e-9
        assert np.abs(w - held[0].numpy()).sum() <= (limits.max_turnover or 9) + 1e-9
        assert (limits.min_assets or 1) <= np.count_nonzero(w) <= (limits.max_assets or 10)
        assert np.abs(w[w != 0]).min() >= limits.min_held - 1e-9
        assert np.abs(w).sum() <= (limits.max_gross or 1) + 1e-9
