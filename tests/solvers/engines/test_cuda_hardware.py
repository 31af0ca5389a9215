"""What only a real GPU can show. Triton's own such tests are with its others."""

import pytest
import torch

import torchswarm as ts
from tests.solvers.engines import cases
from torchswarm.runtime import graphs
from torchswarm.solvers.search.engines import torch_engine, trial

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize(("space", "objective", "form"), cases.ROUTES, ids=cases.label)
def test_a_graph_replays_the_eager_steps(monkeypatch, space, objective, form):
    given = {"swarm": {"particles": 16, "iterations": 55}, "trace": True}
    replayed = cases.solve(space, objective, form, device="cuda", **given)
    monkeypatch.setattr(graphs, "WORTH_A_GRAPH", 99)
    eager = cases.solve(space, objective, form, device="cuda", **given)
    on_cpu = cases.solve(space, objective, form, **given)
    torch.testing.assert_close(replayed.history, eager.history)
    torch.testing.assert_close(replayed.history[..., 0], on_cpu.history[..., 0], rtol=1e-3, atol=0)


@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
@pytest.mark.parametrize(("space", "objective", "form"), cases.ROUTES, ids=cases.label)
def test_a_step_never_synchronises(monkeypatch, space, objective, form):
    searched, swarm = cases.search_space(monkeypatch, space, objective, form)
    searched = searched.to(torch.device("cuda"), torch.float32)
    state = torch_engine.initialise(searched, swarm, torch.tensor([[3], [7]]), True)
    torch.cuda.set_sync_debug_mode("error")
    try:
        torch_engine.advance(state, torch_engine.stepper(state, searched, swarm), 2)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert state.done.item() == 2


@pytest.mark.parametrize("tile", [(16, 16), (64, 32), (64, 64), (256, 16)])
def test_the_kernel_passes_its_trial(tile):
    pytest.importorskip("triton")
    assert trial.fault(torch.device("cuda"), *tile) is None


def test_the_last_gpu_reaches_the_cpus_optimum():
    mean, cov, _ = cases.market(8, 20, 200)
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    found = ts.solve(mean, cov, seeds=4, solver=ts.Swarm(polish=False), device=device)
    exact = ts.solve(mean, cov, solver=ts.Exact(), device="cpu")
    assert found.weights.device == device
    assert (1 - found.value.cpu() / exact.value).median() < 1e-3
