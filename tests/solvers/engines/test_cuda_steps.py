"""The torch engine's steps: no waiting on the host, and replay from a graph."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.solvers.engines import cases
from tests.solvers.engines.pretend_cuda import GPU, pretend_cuda, tensors_in
from torchswarm.solvers.search import engines
from torchswarm.solvers.search.engines import torch_engine

SEEDS = torch.tensor([[3, 7]])


class OnMeta(TorchDispatchMode):
    """A meta tensor has no values, so reading one on the host raises by itself."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        factorisations = ("linalg_solve", "linalg_lu", "::lu_", "cholesky")
        assert not any(word in func.name() for word in factorisations), func
        assert all(tensor.is_meta or not tensor.ndim for tensor in tensors_in(args)), func
        result = func(*args, **kwargs or {})
        assert all(tensor.is_meta for tensor in tensors_in(result)), func
        assert all(tensor.dtype != torch.float64 for tensor in tensors_in(result)), func
        return result


@pytest.fixture
def short_graphs(monkeypatch):
    monkeypatch.setattr(torch_engine, "GRAPH_STEPS", 2)


def run(searched, swarm, device):
    return engines.run("torch", searched, swarm, SEEDS, torch.device(device), True)


def assert_same(found, wanted):
    for name, tensor in vars(found).items():
        assert torch.equal(tensor, getattr(wanted, name)), name


@pytest.mark.parametrize(("space", "objective", "form"), cases.ROUTES, ids=cases.label)
def test_a_step_stays_on_the_device_and_reads_nothing(monkeypatch, space, objective, form):
    searched, swarm = cases.search_space(monkeypatch, space, objective, form)
    searched = searched.to(torch.device("meta"), torch.float32)
    state = torch_engine.initialise(searched, swarm, SEEDS.T, True)
    with OnMeta():
        torch_engine.advance(state, torch_engine.stepper(state, searched, swarm), 1)
    assert state.position.is_meta


def test_the_host_waits_only_when_patience_may_have_run_out(monkeypatch):
    def waits(**settings):
        searched, swarm = cases.search_space(monkeypatch, swarm=settings)
        monkeypatch.setattr(engines.torch_engine.graphs, "WORTH_A_GRAPH", 99)
        with pretend_cuda(monkeypatch) as gpu:
            run(searched, swarm, GPU)
        return len(gpu.waits)

    fixed = waits(iterations=1, patience=None)
    assert waits(iterations=22, patience=None) == fixed
    assert waits(iterations=42, patience=50) == fixed
    assert waits(iterations=42, patience=35) == fixed + 1


@pytest.mark.parametrize("space", ["search box", "groups", "holdings"])
def test_replay_gives_the_eager_result(monkeypatch, short_graphs, space):
    searched, swarm = cases.search_space(monkeypatch, space, swarm={"iterations": 9})
    with pretend_cuda(monkeypatch) as gpu:
        found = run(searched, swarm, GPU)
    assert [graph.replays for graph in gpu.graphs] == [3]  # after a warm-up; one step is left over
    assert (gpu.current.index, gpu.stream) == (0, "own")
    assert_same(found, run(searched, swarm, "cpu"))


def test_replay_ends_once_every_swarm_has_stopped(monkeypatch, short_graphs):
    searched, swarm = cases.search_space(monkeypatch, swarm={"iterations": 200, "patience": 3})
    with pretend_cuda(monkeypatch) as gpu:
        found = run(searched, swarm, GPU)
    assert gpu.graphs[0].replays == (found.steps.max() - 1) // 2 < 10
    assert_same(found, run(searched, swarm, "cpu"))


@pytest.mark.parametrize("space", ["search box", "groups", "holdings"])
def test_a_users_function_is_called_at_every_step_between_two_graphs(monkeypatch, space):
    calls = []

    def objective(weights, returns):
        calls.append(returns.max().item())
        return returns.mean(-1)

    searched, swarm = cases.search_space(monkeypatch, space, objective, swarm={"iterations": 9})
    calls.clear()
    with pretend_cuda(monkeypatch) as gpu:
        found = run(searched, swarm, GPU)
    assert (len(calls), [graph.replays for graph in gpu.graphs]) == (9, [8, 8])
    assert_same(found, run(searched, swarm, "cpu"))


def test_a_failed_recording_warns_once_and_changes_no_result(monkeypatch, short_graphs):
    searched, swarm = cases.search_space(monkeypatch, swarm={"iterations": 8})
    wanted, step = run(searched, swarm, "cpu"), torch_engine._respond

    def unrecordable(state, *rest):
        step(state, *rest)
        state.best_score.max().item()

    monkeypatch.setattr(torch_engine, "_respond", unrecordable)
    with pretend_cuda(monkeypatch) as gpu:
        with pytest.warns(RuntimeWarning, match="graph could not be recorded on cuda:1"):
            first = run(searched, swarm, GPU)
        second = run(searched, swarm, GPU)
    assert (gpu.graphs, gpu.stream) == ([], "own")
    assert_same(first, wanted)
    assert_same(second, wanted)
