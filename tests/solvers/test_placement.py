"""Which device each job goes to, and how little the host waits. The GPU is a pretend one."""

import ast
import sqlite3
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._device import _device_constructors

import torchswarm as ts
from experiments.common import MARKETS
from tests.solvers.engines.pretend_cuda import GPU, on_gpu, pretend_cuda, pretend_triton
from tests.sweeps.support import QUICK, SCHEDULE, quick, returns, two_markets
from torchswarm.runtime.transfers import all_sent, sent
from torchswarm.solvers import placement
from torchswarm.solvers.search import ascent
from torchswarm.sweeps import chunk, run, task

MEAN = np.array([[0.1, 0.05, 0.08]] * 4)
COV = np.diag([0.04, 0.01, 0.09])
BARE = QUICK.solver
WORK = 4 * 3 * BARE.particles * BARE.iterations  # of one seed on MEAN


@pytest.fixture
def gpu(monkeypatch):
    with pretend_cuda(monkeypatch, is_current=True) as found:
        yield found
        monkeypatch.undo()  # later, it would put back any stand-in that the test replaced


def test_copies_to_the_gpu_are_queued_and_those_back_share_one_wait(gpu):
    there = [sent(np.arange(3), GPU), sent(torch.ones(1).expand(2, 2), GPU, torch.float64)]
    assert all(map(on_gpu, there)) and not gpu.waits
    whole, ones = all_sent(there, torch.device("cpu"))
    assert whole.tolist() == [0, 1, 2] and ones.dtype == torch.float64 and not on_gpu(ones)
    assert len(gpu.waits) == 1


SMALL_JOBS = {
    "one portfolio": lambda: ts.optimize(returns()),
    "one swarm": lambda: ts.optimize(returns(), ts.Strategy.paper()),
    "a frontier": lambda: ts.frontier(returns(), points=3),
    "a stepped sweep": lambda: ts.sweep(
        returns(), quick(constraints=ts.Constraints(max_turnover=0.3)), seeds=3, schedule=SCHEDULE
    ),
    "a rule": lambda: ts.sweep(returns(), ts.Strategy(solver=ts.HRP()), schedule=SCHEDULE),
}


@pytest.mark.parametrize("name", SMALL_JOBS)
def test_small_jobs_never_touch_the_gpu(gpu, monkeypatch, name):
    """Even asking whether there is one makes CUDA fail in any process that is forked later."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: 1 / 0)
    assert SMALL_JOBS[name]().device == "cpu"
    assert (gpu.operations, gpu.waits) == (0, [])


def test_a_build_of_pytorch_without_cuda_does_not_weigh_the_routes(monkeypatch):
    monkeypatch.setattr(placement, "LEAST_EXACT_PROBLEMS", 4)  # so that MEAN could move
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(placement, "route_of", lambda *_: 1 / 0)
    assert ts.solve(MEAN, COV).device == "cpu"


def test_swarms_go_to_the_gpu_by_their_work(gpu, monkeypatch):
    monkeypatch.setattr(placement, "LEAST_SWARM_WORK", 2 * WORK)
    assert ts.solve(MEAN, COV, solver=BARE).device == "cpu"
    found = ts.solve(MEAN, COV, solver=BARE, seeds=2)
    assert found.device == "cuda"
    assert found.weights.numpy().shape == (4, 2, 3)  # arrays went in, so this is on the CPU
    monkeypatch.setattr(placement, "LEAST_SWARM_WORK", 1)
    assert ts.optimize(returns(), QUICK).device == "cpu"


def test_many_exact_problems_go_to_the_gpu_unless_they_count_holdings(gpu, monkeypatch):
    monkeypatch.setattr(placement, "LEAST_EXACT_PROBLEMS", 4)
    assert ts.solve(MEAN[:3], COV).device == "cpu"
    found = ts.solve(MEAN, COV)
    assert (found.device, found.engine) == ("cuda", "torch")
    best = MEAN[0] / COV.diagonal()
    np.testing.assert_allclose(found.weights[:, 0], [best / best.sum()] * 4, atol=1e-8)
    few = ts.Constraints(max_assets=2)
    assert ts.solve(MEAN, COV, constraints=few, seeds=1000).device == "cpu"


@pytest.mark.parametrize("solver", [BARE, ts.Exact(), ts.InverseVolatility()], ids=repr)
def test_a_named_device_is_obeyed_and_results_follow_the_inputs(gpu, solver):
    named = ts.solve(MEAN[0], COV, solver=solver, device=GPU)
    assert named.device == str(GPU) and on_gpu(named.weights) and on_gpu(named.status)
    followed = ts.solve(torch.tensor(MEAN[0], device=GPU), COV, solver=solver)
    assert followed.device == "cpu" and on_gpu(followed.weights) and on_gpu(followed.gap)
    assert not on_gpu(ts.solve(torch.tensor(MEAN[0], device=GPU), COV, device="cpu").weights)


@pytest.mark.parametrize("limits", [None, ts.Constraints(max_assets=3)], ids=["box", "holdings"])
@pytest.mark.long
def test_an_objective_runs_wherever_its_own_tensors_are(gpu, monkeypatch, limits):
    monkeypatch.setattr(ascent, "ONE_PEAK", [replace(ascent.ONE_PEAK[0], steps=2)])

    def best(tensors_on, device):
        liked = torch.arange(6.0, device=tensors_on)
        strategy = ts.Strategy(
            objective=lambda weights: (weights * liked).sum(-1),
            solver=replace(BARE, polish=True),
            constraints=limits,
        )
        return ts.optimize(returns(), strategy, device=device, engine="torch").value

    wanted = best("cpu", "cpu")
    assert [best(GPU, GPU), best(GPU, None)] == pytest.approx([wanted, wanted], rel=1e-12)
    with pytest.warns(ts.InputWarning, match=r"only on the CPU.*\.to\(weights.device\)"):
        assert best("cpu", GPU) == pytest.approx(wanted)


def test_an_objectives_own_fault_is_not_blamed_on_the_device(gpu):
    with pytest.raises(ZeroDivisionError):
        ts.optimize(returns(), quick(objective=lambda weights: 1 / 0), device=GPU)


def test_every_new_tensor_names_its_device():
    """Or `torch.set_default_device` would decide."""
    makers = {f"torch.{each.__name__}" for each in _device_constructors()}
    calls = [
        (f"{path.name}:{node.lineno}", "device" in (keyword.arg for keyword in node.keywords))
        for path in Path(ts.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in makers
    ]
    assert len(calls) > 50
    assert [place for place, is_named in calls if not is_named] == []


def test_the_default_device_changes_nothing(tmp_path):
    """A meta tensor has no values, so one that strays into the work raises."""
    strategies = {
        "swarm": quick(clustering="kmeans", covariance=ts.EWMA(3)),
        "few": ts.Strategy(objective="cvar", constraints=ts.Constraints(max_assets=3)),
    }

    def figures(out):
        result = ts.sweep(two_markets(), strategies, seeds=2, schedule=SCHEDULE, out=out)
        return result.summary, result.compare().verdict, ts.optimize(returns()).baselines

    wanted = figures(None)
    with torch.device("meta"):
        found = figures(tmp_path)
    for ours, theirs in zip(found, wanted, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)


def test_windows_of_all_lengths_share_their_graphs(gpu, monkeypatch):
    monkeypatch.setattr(ascent, "MANY_PEAKS", [replace(ascent.MANY_PEAKS[0], steps=20)])
    strategy = ts.Strategy(
        objective="var", solver=ts.Swarm(particles=4, iterations=50, patience=45)
    )
    call = {"schedule": ts.WalkForward(train=2, every=3), "engine": "torch"}
    found = ts.sweep(returns(), strategy, device=GPU, **call)
    assert len(gpu.graphs) == 2 + len(ascent.MANY_PEAKS)  # with the relaxation's and the swarms'
    wanted = ts.sweep(returns(), strategy, device="cpu", **call)
    values = (each.decisions(*each.markets, *each.strategies)["value"] for each in (found, wanted))
    np.testing.assert_allclose(*values, rtol=0.05)


@pytest.mark.long
def test_the_papers_sweep_keeps_the_device_fed(monkeypatch, shared):
    """The counts do not depend on the seeds, as long as those fit in a chunk."""
    files = (shared / "data" / "markets" / f"{name}.csv" for name in MARKETS)
    markets = {file.stem: ts.to_returns(ts.read_prices(file)) for file in files}
    names = ("swarm", "hierarchical", "kmeans", "dbscan")
    strategies = {name: ts.Strategy.paper(name) for name in names}
    with pretend_cuda(monkeypatch, triton=True) as gpu:
        pretend_triton(monkeypatch, gpu)
        found = ts.sweep(markets, strategies, seeds=2, device=GPU)
    assert found.engine == "triton" and len(gpu.waits) <= 400 and gpu.operations <= 60_000
    pd.testing.assert_frame_equal(found.summary, ts.sweep(markets, strategies, seeds=2).summary)


@pytest.fixture
def all_is_large(gpu, monkeypatch):
    monkeypatch.setattr(run, "is_worth_a_gpu", lambda *given: True)


def test_the_cpu_prepares_the_next_chunk_and_packs_the_last_during_a_solve(
    all_is_large, monkeypatch, tmp_path
):
    clustered, packed = threading.Event(), threading.Event()
    waited_for = iter([clustered, packed])

    def setting(event, function):
        return lambda *given: (function(*given), event.set())[0]

    def decide(*given, real=chunk.decide):
        assert next(waited_for).wait(60)
        return real(*given)

    strategies = {"plain": QUICK, "clustered": quick(clustering="hierarchical")}
    wanted = ts.sweep(returns(), strategies, schedule=SCHEDULE, device="cpu")
    monkeypatch.setattr(task.Task, "cluster", setting(clustered, task.Task.cluster))
    monkeypatch.setattr(task.Task, "keep", setting(packed, task.Task.keep))
    monkeypatch.setattr(chunk, "decide", decide)
    found = ts.sweep(returns(), strategies, schedule=SCHEDULE, out=tmp_path)
    pd.testing.assert_frame_equal(found.summary, wanted.summary)
    assert next(waited_for, None) is None


def test_beside_a_gpu_users_code_keeps_its_thread_and_finished_chunks_are_stored(
    all_is_large, tmp_path
):
    database = sqlite3.connect(":memory:")  # which refuses any other thread

    def covariance(window):
        return window.cov() * database.execute("select 252").fetchone()[0]

    strategies = {
        "sound": quick(covariance=covariance),
        "faulty": quick(objective=lambda weights: 1 / 0),
    }
    with pytest.raises(ZeroDivisionError):
        ts.sweep(returns(), strategies, schedule=SCHEDULE, out=tmp_path)
    database.close()
    with pytest.warns(ts.InputWarning, match="holds 1 of 2"):
        assert ts.load(tmp_path).summary["strategy"].tolist() == ["sound"]


def test_a_warning_from_another_thread_reaches_the_caller(all_is_large):
    twins = returns().assign(twin=lambda table: table.iloc[:, 0] + table.iloc[:, 1])
    with pytest.warns(ts.InputWarning, match="rank-deficient") as caught:
        ts.sweep(twins, quick(covariance="sample"), schedule=SCHEDULE)
    assert caught[0].filename == __file__
