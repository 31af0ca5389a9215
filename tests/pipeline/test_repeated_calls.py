"""A loop of small calls reuses its limits and their structure, which must not show in a result."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchswarm as ts
from torchswarm.pipeline.by_name import _bound_once
from torchswarm.problem import regroup

LIMITS = {
    "search box": None,
    "capped": ts.Constraints(max_weight=0.3),
    "looser": ts.Constraints(max_weight=0.5),
    "group": ts.Constraints(groups={"first": ts.Group([0, 1], 0.5, 0.7)}),
    "gross": ts.Constraints(min_weight=-0.3, max_gross=1.2),
    "turnover": ts.Constraints(max_turnover=0.2),
    "return": ts.Constraints(min_return=0.0125),
    "volatility": ts.Constraints(max_volatility=0.012),
    "tail": ts.Constraints(max_risk={"cvar": 0.014}),
    "longer tail": ts.Constraints(max_risk={"cvar": 0.016}),
    "few": ts.Constraints(max_assets=2),
}


def forget():
    _bound_once.cache_clear()
    regroup._last_built.clear()


def solved(name, seed, problems=1, assets=5, rows=40):
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(problems, rows, assets)) * np.linspace(0.015, 0.03, assets)
    returns += rng.permutation(np.linspace(0.005, 0.015, assets)) - returns.mean(1, keepdims=True)
    holdings = rng.dirichlet(np.ones(assets), problems) if name == "turnover" else None
    limits = LIMITS[name] and replace(LIMITS[name])
    return ts.solve(returns=returns, objective=ts.Utility(5), constraints=limits, holdings=holdings)


def assert_as_if_alone(calls):
    forget()
    in_a_loop = [solved(*call) for call in calls]
    for call, found in zip(calls, in_a_loop, strict=True):
        forget()
        alone = solved(*call)
        assert (alone.status == ts.Status.OK).all(), call
        for name in ("weights", "value", "gap", "status"):
            assert torch.equal(getattr(found, name), getattr(alone, name)), (call, name)


@pytest.mark.parametrize("name", LIMITS)
def test_new_data_and_sizes_under_the_same_limits(name):
    sizes = [(1, 5, 40), (1, 5, 40), (1, 6, 40), (1, 6, 50), (2, 6, 50), (2, 6, 50), (1, 5, 40)]
    assert_as_if_alone([(name, seed, *size) for seed, size in enumerate(sizes)])


def test_limits_that_take_turns_on_one_size():
    names = list(LIMITS)
    assert_as_if_alone([(name, at % 2) for at, name in enumerate(names + names[::-1])])


def test_the_structure_is_built_once_and_a_change_to_a_result_does_not_reach_it(monkeypatch):
    forget()
    builds, build = [], regroup._built
    monkeypatch.setattr(regroup, "_built", lambda *given: builds.append(1) or build(*given))
    for best in range(4):
        mean = np.roll([0.4, 0.3, 0.2, 0.1], best)
        found = ts.solve(mean, np.eye(4), objective="return", constraints=LIMITS["capped"])
        np.testing.assert_allclose(found.weights[0, 0], np.roll([0.3, 0.3, 0.3, 0.1], best))
        found.weights.numpy()[:] = 7
    assert len(builds) == 1


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_gradients_follow_a_plain_call(mode):
    """With no bound in force, the weights are 1/n + (mean - its average) / aversion."""
    forget()
    settings = {"objective": ts.Utility(2), "constraints": ts.Constraints(max_weight=0.6)}
    cov = torch.eye(4, dtype=torch.float64)
    with mode():
        ts.solve([0.2, 0.1, 0.1, 0.3], cov, **settings)
    for asset in range(2):
        mean = torch.tensor([0.1, 0.2, 0.15, 0.05], dtype=torch.float64, requires_grad=True)
        ts.solve(mean, cov, **settings, differentiable=True).weights[0, 0, asset].backward()
        torch.testing.assert_close(mean.grad, (cov[asset] - 1 / 4) / 2)
