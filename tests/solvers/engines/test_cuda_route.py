"""Whole solves and sweeps on a pretend GPU, which refuses what CUDA would refuse."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.solvers.engines import cases
from tests.solvers.engines.pretend_cuda import GPU, on_gpu, pretend_cuda
from torchswarm.pipeline import training as stages
from torchswarm.solvers.integer import search
from torchswarm.solvers.integer.incumbent import SearchLimit
from torchswarm.solvers.search import ascent
from torchswarm.sweeps import ledger

SMALL = ts.Swarm(particles=4, iterations=3)
CAPPED = ts.Constraints(max_weight=0.4)


@pytest.fixture(autouse=True)
def short_finishes(monkeypatch):
    for name in ("ONE_PEAK", "MANY_PEAKS"):
        monkeypatch.setattr(ascent, name, [replace(getattr(ascent, name)[0], steps=2)])


def assert_same(found, wanted):
    assert found.device == str(GPU)
    for name in ("weights", "value", "gap", "status", "steps"):
        assert on_gpu(getattr(found, name))
        torch.testing.assert_close(getattr(found, name), getattr(wanted, name), equal_nan=True)


def test_the_pretend_gpu_refuses_what_cuda_does(monkeypatch):
    with pretend_cuda(monkeypatch) as gpu:
        here, there = torch.arange(3), torch.arange(3, device=GPU)
        assert (there[here] + here[0]).device == GPU
        assert gpu.waits == ["getitem"]
        for mistake in (
            lambda: here + there,
            lambda: here[there],
            lambda: torch.cat([here, there]),
            lambda: there.__setitem__(there, here),
            lambda: there[:2].numpy(),
            lambda: torch.ones(1, device="cuda"),
        ):
            with pytest.raises(AssertionError):
                mistake()


@pytest.mark.parametrize(("space", "objective", "form"), cases.ROUTES, ids=cases.label)
@pytest.mark.long
def test_every_route_gives_the_cpus_answer(monkeypatch, space, objective, form):
    swarm = {"polish": form != "printed"}
    wanted = cases.solve(space, objective, form, swarm=swarm, trace=True)
    with pretend_cuda(monkeypatch):
        found = cases.solve(space, objective, form, swarm=swarm, trace=True, device=GPU)
    assert_same(found, wanted)
    assert not on_gpu(found.history)


@pytest.mark.parametrize("space", ["search box", "holdings and groups"])
def test_hard_problems_keep_their_statuses(monkeypatch, space):
    mean, cov, _ = cases.market(4)
    mask = torch.arange(7) < torch.tensor([7, 5, 0, 2])[:, None]
    mean[1] = -mean[1].abs()  # nothing beats the risk-free rate
    given = {"mean": mean, "cov": cov, "mask": mask, "returns": None, "guesses": cases.HELD}
    wanted = cases.solve(space, **given, trace=True)
    with pretend_cuda(monkeypatch):
        given |= {name: given[name].to(GPU) for name in ("mean", "cov", "mask")}
        found = cases.solve(space, **given, trace=True, device=GPU)
    assert len(wanted.status.unique()) >= 3
    assert_same(found, wanted)


def test_exact_solves_from_returns_alone(monkeypatch):
    given = {"mean": None, "cov": None, "solver": ts.Exact()}
    wanted = cases.solve(**given)
    with pretend_cuda(monkeypatch):
        found = cases.solve(**given, device=GPU)
    assert_same(found, wanted)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": [float("nan")] * 7}, "finite"),
        ({"cov": -torch.eye(7)}, "positive semi-definite"),
        ({"constraints": ts.Constraints(min_return=5)}, "no portfolio"),
    ],
)
def test_refusals_read_the_same(monkeypatch, given, message):
    with pretend_cuda(monkeypatch), pytest.raises(ts.InputError, match=message):
        cases.solve(**{"returns": None, "mean": [0.1] * 7, "cov": torch.eye(7)} | given, device=GPU)


@pytest.mark.parametrize(
    "strategy",
    [
        ts.Strategy(solver=SMALL, clustering="hierarchical", covariance="james-stein"),
        ts.Strategy(solver=SMALL, objective="cvar", clustering="kmeans", resample=True),
        ts.Strategy(solver=SMALL, constraints=ts.Constraints(max_turnover=0.3), cost_horizon=3),
        ts.Strategy.paper(particles=4, iterations=3),
    ],
    ids=["clustered", "resampled scenarios", "turnover", "paper"],
)
@pytest.mark.long
def test_a_sweep_estimates_and_backtests_on_the_device(monkeypatch, tmp_path, strategy):
    market, seen = ts.synthetic_market(assets=6, years=1), []
    settings = {"seeds": 2, "cost_bps": 3, "schedule": ts.WalkForward(8, 2), "engine": "torch"}
    wanted = ts.sweep(market, strategy, device="cpu", **settings)

    def spy(module, name, device_of):
        def watched(*args, real=getattr(module, name), **kwargs):  # noqa: B008
            seen.append((name, device_of(args[0])))
            return real(*args, **kwargs)

        monkeypatch.setattr(module, name, watched)

    spy(stages, "moments_of", lambda panel: panel.device)
    spy(ledger.Ledger, "trade", lambda own: own.account.holdings.device)
    with pretend_cuda(monkeypatch):
        found = ts.sweep(market, strategy, device=GPU, out=tmp_path / "run", **settings)
    assert set(seen) == {("moments_of", GPU), ("trade", GPU)}
    assert found.device == str(GPU)
    pd.testing.assert_frame_equal(found.summary, wanted.summary)


def test_a_portfolio_and_a_frontier_come_back_to_the_host(monkeypatch):
    market = ts.synthetic_market(assets=6, years=1)
    strategy = ts.Strategy(solver=SMALL, constraints=CAPPED)

    def results(device):
        settings = {"device": device, "engine": "torch"}
        portfolio = ts.optimize(market, strategy, **settings)
        frontier = ts.frontier(market, replace(strategy, solver=ts.Exact()), points=3, **settings)
        return portfolio.weights, portfolio.history, portfolio.cov, frontier.weights

    wanted = results("cpu")
    with pretend_cuda(monkeypatch):
        found = results(GPU)
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def own_inputs():
    market = ts.synthetic_market(assets=6, years=1)
    table = market.returns.rolling(60).sum().abs() + 0.1
    neutral = ts.Constraints(
        net=0, min_weight=-0.3, max_volatility=0.02, exposures={"size": (table, 0, 0.01)}
    )
    tracked = ts.Constraints(max_tracking_error=0.12, max_volatility=0.3, net=(0.5, 1))
    sectors = dict(zip(market.returns, "aabbcc", strict=True))
    return market, {
        "neutral": ts.Strategy(mean=table, constraints=neutral, cost_horizon=3, l2=0.1),
        "scenarios": ts.Strategy(objective="cvar", constraints=tracked, solver=SMALL, l2=0.01),
        "few": ts.Strategy(
            objective="return", constraints=replace(tracked, max_assets=3), solver=SMALL
        ),
        "tracking": ts.Strategy(objective="tracking", clustering=sectors, covariance=ts.Factors(2)),
        "breach": ts.Strategy(
            constraints=ts.Constraints(max_weight=0.17, max_turnover=0.001), mean=table
        ),
        "herc": ts.Strategy(solver=ts.HERC(risk="cdar"), constraints=CAPPED),
        "nested": ts.Strategy(clustering=sectors, allocation="nested", constraints=CAPPED, l2=0.1),
        "hrp": ts.Strategy(solver=ts.HRP(), constraints=CAPPED, covariance=ts.EWMA(3)),
        "budgets": ts.Strategy(
            solver=ts.RiskParity(table), covariance=ts.Factors(market.benchmarks)
        ),
        "given": ts.Strategy(
            solver=ts.Weights(table), covariance=lambda window: 252 * window.cov()
        ),
    }


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:max_turnover was too low")
@pytest.mark.filterwarnings("ignore:.*the book only shrank")
@pytest.mark.parametrize("name", own_inputs()[1])
def test_own_inputs_give_the_cpus_answer(monkeypatch, name):
    market, strategies = own_inputs()
    costs = {"cost_bps": dict.fromkeys(market.returns, 5), "borrow_bps": 50}
    call = {"schedule": ts.WalkForward(6, 3), "engine": "torch", **costs}
    wanted = ts.sweep(market, strategies[name], **call)
    with pretend_cuda(monkeypatch):
        found = ts.sweep(market, strategies[name], **call, device=GPU)
    assert found.device == str(GPU)
    pd.testing.assert_frame_equal(found.summary, wanted.summary, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["scenarios", "tracking"])
def test_cross_validation_gives_the_cpus_answer(monkeypatch, name):
    market, strategies = own_inputs()
    call = {"schedule": ts.PurgedCV(4, 2, 3), "engine": "torch", "cost_bps": 5}
    wanted = ts.sweep(market, strategies[name], **call)
    with pretend_cuda(monkeypatch):
        found = ts.sweep(market, strategies[name], **call, device=GPU)
    assert found.device == str(GPU)
    pd.testing.assert_frame_equal(found.summary, wanted.summary, rtol=1e-4)


@pytest.mark.parametrize("objective", ["cvar", "cdar", "sortino", "calmar", "var"])
@pytest.mark.parametrize("space", ["search box", "costs"])
@pytest.mark.long
def test_exact_steps_on_scenarios_give_the_cpus_answer(monkeypatch, space, objective):
    expected = cases.solve(space, objective, swarm={"polish": True}, engine="torch")
    with pretend_cuda(monkeypatch):
        found = cases.solve(space, objective, swarm={"polish": True}, device=GPU)
        assert on_gpu(found.weights)
        torch.testing.assert_close(found.value.cpu(), expected.value)


HOLDING_ROUTES = {
    "exact": {"objective": "variance", "solver": ts.Exact()},
    "swaps": {"objective": "variance"},
    "moves": {"objective": "cvar"},
    "local moves": {"objective": "calmar", "solver": SMALL},
    "rule": {"solver": ts.InverseVolatility()},
}


@pytest.mark.filterwarnings("ignore:the weights are the best that were found")
@pytest.mark.parametrize("name", HOLDING_ROUTES)
@pytest.mark.long
def test_searches_over_holdings_give_the_cpus_answer(monkeypatch, name):
    for limit in ("BRIEF", "_LONGER"):  # so that each seed searches on
        monkeypatch.setattr(search, limit, SearchLimit(nodes=1))
    returns = ts.synthetic_market(assets=12, years=0.3).returns.to_numpy() + 0.002
    given = {"returns": returns, "holdings": [0.5, 0.3, 0.2] + [0] * 9, "seeds": 2}
    given["constraints"] = ts.Constraints(max_assets=3, max_turnover=0.7)
    wanted = ts.solve(**given, **HOLDING_ROUTES[name], engine="torch")
    assert wanted.used_seeds == (name not in ("exact", "rule"))
    with pretend_cuda(monkeypatch):
        found = ts.solve(**given, **HOLDING_ROUTES[name], device=GPU)
        assert on_gpu(found.weights)
        torch.testing.assert_close(found.value.cpu(), wanted.value)
