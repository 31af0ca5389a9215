"""Nothing given is dropped in silence, and nothing too large is attempted."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.sweeps.support import returns
from torchswarm.bench import bench

GIVEN = {
    "mean": torch.tensor([0.05, 0.03]),
    "cov": torch.eye(2) / 25,
    "returns": torch.tensor([[0.01, -0.02], [-0.01, 0.03], [0.02, 0.01]]),
    "holdings": torch.tensor([0.5, 0.5]),
    "guesses": torch.tensor([0.5, 0.5]),
    "cost": torch.tensor(0.001),
}


def tracked(tensor):
    return tensor.clone().requires_grad_()


@pytest.mark.parametrize("name", GIVEN)
def test_solve_says_that_no_gradient_comes_back(name):
    given = GIVEN | {name: tracked(GIVEN[name])}
    with pytest.warns(ts.InputWarning, match=f"{name} requires gradients.*detach"):
        found = ts.solve(**given)
    with torch.no_grad():
        assert torch.equal(ts.solve(**given).weights, found.weights)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ts.solve([x, x / 2], np.eye(2)),
        lambda x: ts.solve({"A": x, "B": x / 2}, np.eye(2)),
        lambda x: ts.solve([x * GIVEN["mean"]] * 2, np.eye(2)),
        lambda x: ts.Market(x * GIVEN["returns"], periods_per_year=12),
        lambda x: ts.Market(list(x * GIVEN["returns"]), periods_per_year=12),
        lambda x: ts.optimize(returns(), holdings={"TECH1": x}),
        lambda x: ts.Utility(x),
        lambda x: ts.Constraints(max_weight=x),
        lambda x: ts.Constraints(max_weight=x.expand(2)),
    ],
)
def test_so_does_whatever_else_takes_a_tensor(call):
    with pytest.warns(ts.InputWarning, match="requires gradients"):
        call(tracked(torch.tensor(0.5)))


@pytest.mark.parametrize(
    "assets",
    [
        {"A": 0.5, "B": 1.5},
        {"A": True, "B": False},
        pd.Series({"A": 0.5, "B": 1.5}),
        pd.Series({"A": True, "B": False}),
        np.array([True, False]),
    ],
)
def test_loadings_and_masks_are_no_group(assets):
    with pytest.raises(ts.InputError, match="only the labels"):
        ts.Group(assets, 0.25, 0.3)
    with pytest.raises(ts.InputError, match="only the labels"):
        ts.Constraints(groups={"beta": (assets, 0.25, 0.3)})


@pytest.mark.parametrize("assets", [{"A": "banks", "B": "oil"}, [1, 0, 1, 1]])
def test_what_may_be_loadings_comes_with_a_warning(assets):
    with pytest.warns(ts.InputWarning, match="only the labels"):
        ts.Group(assets, max_weight=0.3)


@pytest.mark.parametrize(
    "assets", [{"A": 1, "B": 1}, pd.Series(["A", "B"]), pd.Index(["A", "B"]), {"B", "A"}]
)
def test_labels_in_any_container_are_a_group(assets):
    assert ts.Group(assets, max_weight=0.3).assets == ("A", "B")


def test_a_cap_on_a_cluster_that_does_not_exist_comes_with_a_warning():
    limits = ts.Constraints(max_cluster_weight={4: 0.1})
    with pytest.warns(ts.InputWarning, match="names cluster 4"):
        ts.solve([0.1, 0.2], np.eye(2), clusters=[0, 1], constraints=limits)


def wide(problems, assets):
    return torch.ones(1, assets, dtype=torch.float64).expand(problems, -1)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: ts.solve(wide(100, 500), np.eye(500), seeds=10**7), "split the work"),
        (lambda: ts.solve([1, 2], np.eye(2), seeds=10**12), "split them"),
        (
            lambda: ts.solve(
                [1, 2], np.eye(2), seeds=10**5, solver=ts.Swarm(iterations=10**6), trace=True
            ),
            "drop trace",
        ),
        (
            lambda: ts.solve(wide(10**4, 2000), returns=np.tile([[0.1], [-0.1]], 2000)),
            "split the work",
        ),
        (
            lambda: ts.solve(wide(10**4, 2000), np.eye(2000), mask=np.arange(2000) > 0),
            "split the work",
        ),
        (lambda: ts.frontier(returns(), points=10**9), "to 1,000,000"),
        (lambda: ts.optimize(returns(), ts.Strategy(resample=True), resamples=10**9), "to 10,0"),
        (lambda: ts.synthetic_market(10**8), "fewer"),
        (lambda: bench(assets=4096, swarms=10**7), "fewer"),
    ],
)
def test_work_that_would_not_fit_is_refused(call, remedy):
    with pytest.raises(ts.InputError, match=remedy):
        call()


def test_a_frontier_within_the_count_is_still_held_to_memory(monkeypatch):
    monkeypatch.setattr("torchswarm.runtime.memory._installed_gib", lambda: 16)
    with pytest.raises(ts.InputError, match=r"1,000,000 points would take 11\.2 GiB.*fewer"):
        ts.frontier(returns(500), points=10**6)
