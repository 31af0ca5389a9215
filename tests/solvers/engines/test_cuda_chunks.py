"""Chunks: their size, halving on out-of-memory, and that no cut changes a bit of a result."""

import weakref

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchswarm as ts
from tests.solvers.engines import cases
from tests.solvers.engines.pretend_cuda import GPU, pretend_cuda, tensors_in
from torchswarm.solvers.search import engines
from torchswarm.solvers.search.engines import chunks, torch_engine

CPU = torch.device("cpu")
SEEDS = torch.arange(5)[None]


class Peak(TorchFunctionMode):
    """The most bytes that tensors made inside held at one time."""

    now = most = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        old = {id(tensor.untyped_storage()) for tensor in tensors_in(args, kwargs)}
        for storage in (tensor.untyped_storage() for tensor in tensors_in(result)):
            if id(storage) not in old:
                self.count(storage.nbytes())
                weakref.finalize(storage, self.count, -storage.nbytes())
        return result

    def count(self, size):
        self.now += size
        self.most = max(self.most, self.now)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def limit_memory(monkeypatch, swarms):
    """Make the engine run out of memory beyond `swarms`. Returns the sizes that it is asked for."""
    asked, real, arrays = [], torch_engine.run, weakref.WeakSet()

    def run(searched, swarm, seeds, trace):
        assert not arrays, "a failed attempt still holds its memory"
        asked.append(seeds.numel())
        if asked[-1] > swarms:
            arrays.add(held := torch.zeros(1))
            raise torch.OutOfMemoryError(f"no room beside {held}")
        return real(searched, swarm, seeds, trace)

    monkeypatch.setattr(torch_engine, "run", run)
    return asked


def test_chunks_are_halved_until_they_fit(monkeypatch):
    wanted = cases.solve(seeds=8, trace=True)
    asked = limit_memory(monkeypatch, 5)
    found = cases.solve(seeds=8, trace=True)
    assert asked == [16, 8, 4, 4, 4, 4]
    assert torch.equal(found.weights, wanted.weights) and torch.equal(found.history, wanted.history)


def test_no_room_for_one_swarm_names_the_way_out(monkeypatch):
    limit_memory(monkeypatch, 0)
    with pytest.raises(ts.InputError, match=r"one swarm of 2 particles .* fewer particles"):
        cases.solve()


def test_chunks_follow_the_free_memory(monkeypatch):
    searched, swarm = cases.search_space(monkeypatch, swarm={"iterations": 1})
    asked, each = limit_memory(monkeypatch, 99), 4 * torch_engine.working_numbers(searched, swarm)
    with pretend_cuda(monkeypatch) as gpu:
        for swarms in (10.5, 5.5, 0):
            gpu.free = swarms * each / chunks.SHARE
            engines.run("torch", searched, swarm, SEEDS, GPU, False)
    assert asked == [10, 4, 2, 4, *[1] * 10]


@pytest.mark.parametrize(
    ("space", "objective"),
    [
        ("bounds", "sharpe"),
        ("turnover", "sharpe"),
        ("holdings and groups", "sharpe"),
        ("search box", "calmar"),
    ],
)
def test_the_memory_estimate_covers_the_peak(monkeypatch, space, objective):
    mean, cov, returns = cases.market(1, 21, 200)
    given = {
        "mean": mean,
        "cov": cov,
        "returns": returns,
        "clusters": None,
        "holdings": [1 / 21] * 21,
    }
    swarm = {"particles": 64, "iterations": 1}
    searched, swarm = cases.search_space(
        monkeypatch, space, objective, "cluster", swarm=swarm, **given
    )
    with Peak() as peak:
        torch_engine.run(searched.to(CPU, torch.float32), swarm, SEEDS, False)
    assert 0.3 < peak.most / (4 * 5 * torch_engine.working_numbers(searched, swarm)) < 1


@pytest.mark.parametrize("particles", [1, 7, 50, 64])
@pytest.mark.parametrize(("space", "objective", "form"), cases.ROUTES[::2], ids=cases.label)
def test_a_swarm_runs_alike_alone_and_in_a_batch(monkeypatch, space, objective, form, particles):
    searched, swarm = cases.search_space(
        monkeypatch, space, objective, form, swarm={"particles": particles}
    )
    whole = engines.run("torch", searched, swarm, SEEDS, CPU, True)
    alone = engines.run("torch", searched.take(slice(1, 2)), swarm, SEEDS[:, 3:4], CPU, True)
    assert torch.equal(alone.weights[0, 0], whole.weights[1, 3])
    assert torch.equal(alone.history[0, 0], whole.history[1, 3])


@pytest.mark.parametrize(("assets", "particles"), [(3, 1), (20, 33), (50, 700), (200, 16)])
@pytest.mark.parametrize("objective", ["sharpe", "sortino"])
def test_a_solution_is_the_same_on_any_threads(threads, objective, assets, particles):
    mean, cov, returns = cases.market(2, assets, 400)
    solver = ts.Swarm(particles=particles, iterations=3, polish=False)

    def solve(count, problems, seeds):
        threads(count)
        moments = {"mean": mean[problems], "cov": cov[problems], "returns": returns[problems]}
        return ts.solve(
            **moments, seeds=seeds, objective=objective, solver=solver, engine="torch", device="cpu"
        )

    whole = solve(1, slice(None), [3, 7, 9]).weights
    assert torch.equal(solve(3, slice(None), [9, 7, 3]).weights, whole.flip(1))
    for count in (1, 3):
        assert torch.equal(solve(count, slice(1, 2), [7]).weights[0, 0], whole[1, 1])


@pytest.mark.parametrize("space", ["search box", "groups", "turnover"])
def test_the_exact_finish_rounds_alike_alone_and_in_a_batch(space):
    mean, cov, _ = cases.market(3, 23)
    given = {
        "returns": None,
        "clusters": None,
        "holdings": [1 / 23] * 23,
        "swarm": {"polish": True},
    }
    whole = cases.solve(space, mean=mean, cov=cov, seeds=[3, 7], **given)
    alone = cases.solve(space, mean=mean[1], cov=cov[1], seeds=[7], **given)
    for name in ("weights", "value", "gap"):
        assert torch.equal(getattr(alone, name)[0, 0], getattr(whole, name)[1, 1]), name
