"""A GPU that is broken, full or of another kind must not make a job fail."""

import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchswarm as ts
from tests.solvers.engines.pretend_cuda import GPU, on_gpu, pretend_cuda
from tests.sweeps.support import SCHEDULE, returns
from torchswarm import bench
from torchswarm.bench import jobs
from torchswarm.cli import commands
from torchswarm.pipeline import gradients
from torchswarm.problem.user_code import _suspected_devices
from torchswarm.runtime import devices, graphs, scans, threads, thresholds
from torchswarm.solvers import driver, placement, routes
from torchswarm.solvers.gradients import adjoint
from torchswarm.solvers.search import ascent
from torchswarm.solvers.search.engines import triton_engine

MEAN = np.array([0.1, 0.05, 0.08]) + np.linspace(0, 0.04, 5)[:, None] * [0, 1, 0]
COV = np.diag([0.04, 0.01, 0.09])
BARE = ts.Swarm(particles=4, iterations=3, polish=False)
CPU = torch.device("cpu")


@pytest.fixture
def gpu(monkeypatch):
    with pretend_cuda(monkeypatch, is_current=True) as found:
        yield found
        monkeypatch.undo()  # later, it would put back any stand-in that the test replaced


@pytest.fixture
def saved(monkeypatch, tmp_path):
    monkeypatch.setenv(thresholds.VARIABLE, str(tmp_path / "new" / "thresholds.json"))
    return thresholds.file()


def test_a_card_without_kernels_is_probed_once_and_left_alone(gpu, monkeypatch):
    probes = []

    def probe(device):
        probes.append(device)
        raise RuntimeError("CUDA error: no kernel image is available\nand more")

    monkeypatch.setattr(devices, "_probe", probe)
    monkeypatch.setattr(placement, "LEAST_EXACT_PROBLEMS", 2)
    with pytest.warns(RuntimeWarning, match="no kernel image.*the CPU does the work") as caught:
        assert {ts.solve(MEAN, COV).device, ts.sweep(returns(), schedule=SCHEDULE).device} == {
            "cpu"
        }
    assert len(caught) == len(probes) == 1 and gpu.operations == 0
    with pytest.raises(ts.InputError, match=r"no kernel image.*device='cpu'"):
        ts.solve(MEAN, COV, device="cuda")


def test_each_route_has_its_own_threshold_and_saved_ones_are_used(gpu, saved):
    scenarios = {"returns": np.stack([returns().to_numpy()[:40]] * 5), "objective": "cvar"}
    assert ts.solve(**scenarios).device == "cpu"
    thresholds.save({"simplex with cuts": 5, "active set": math.inf})
    thresholds.save({"swarms": 1})
    assert json.loads(saved.read_text())["active set"] is None
    assert ts.solve(**scenarios).device == ts.solve(MEAN, COV, solver=BARE).device == "cuda"
    assert ts.solve(MEAN, COV).device == "cpu"


@pytest.mark.parametrize("text", ["", "[1]", '{"swarms": "many"}', '{"swarms": -1}', "\xff{"])
def test_unreadable_thresholds_are_reported(saved, text):
    saved.parent.mkdir()
    saved.write_bytes(text.encode("latin-1"))
    with pytest.warns(ts.InputWarning, match="holds no thresholds.*bench --save"):
        assert placement.thresholds()["swarms"] == placement.LEAST_SWARM_WORK


def test_bench_has_a_job_that_takes_each_route(monkeypatch):
    assert {job.route for job in jobs.JOBS.values()} - {None} == set(placement.thresholds())
    taken, real = [], routes.first_route
    monkeypatch.setattr(
        routes,
        "first_route",
        lambda *given, **more: taken.append(real(*given, **more)) or taken[-1],
    )
    for job in jobs.JOBS.values():
        if job.route and job.unit == "problems":
            taken.clear()
            job.run(1, device="cpu")
            assert job.route in {each.name for each in taken}


def test_the_break_even_is_where_two_lines_cross():
    def row(job, device, start, each, passed=True):
        times = {"seconds": start + 1000 * each, "seconds_for_two": start + 2 * each}
        return {"job": job, "device": device, "count": 1000, "passed": passed, **times}

    rows = [row(job, "cpu", 0.01, 0.003) for job in ("exact CVaR", "exact EVaR", "factors")]
    rows += [row("exact CVaR", "cuda", 0.21, 0.001), row("exact EVaR", "cuda", 0.2, 0.004)]
    rows += [row("factors", "cuda", 0, 0, passed=False)]
    wanted = {"simplex with cuts": 100, "Newton": math.inf, "dual Newton": math.inf}
    assert jobs.break_evens(pd.DataFrame(rows)) == pytest.approx(wanted)


@pytest.mark.parametrize("solver", [BARE, ts.Exact()], ids=["swarms", "exact"])
@pytest.mark.parametrize("room", [1, 3, 7])
def test_work_in_double_precision_is_halved_until_it_fits(monkeypatch, solver, room):
    given = {"solver": solver, "seeds": 3, "constraints": ts.Constraints(max_weight=0.6)}
    wanted, real = ts.solve(MEAN, COV, **given), driver.Driver.solve_batch

    def solve_batch(self, batch, seeds, objective):
        if len(batch) * seeds.shape[1] > room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return real(self, batch, seeds, objective)

    monkeypatch.setattr(driver.Driver, "solve_batch", solve_batch)
    found = ts.solve(MEAN, COV, **given)
    assert found.weights.equal(wanted.weights) and found.status.equal(wanted.status)
    room = 0
    with pytest.raises(ts.InputError, match="one problem needs more memory"):
        ts.solve(MEAN, COV, **given)


@pytest.mark.parametrize(
    "call",
    [
        lambda count: ts.sweep(
            returns(), ts.Strategy(objective="var"), seeds=count, schedule=SCHEDULE, device=GPU
        ),
        lambda count: ts.sweep(
            returns(),
            ts.grid(ts.Strategy(objective="variance"), max_turnover=np.linspace(1, 1.1, count)),
            schedule=SCHEDULE,
            device=GPU,
        ),
    ],
    ids=["finishes", "chains"],
)
@pytest.mark.long
def test_launches_and_waits_do_not_grow_with_seeds_or_settings(monkeypatch, call):
    monkeypatch.setattr(ascent, "MANY_PEAKS", [ascent.Stage(5, 0.1, 0.01)])
    counts = []
    for count in (2, 8):
        with pretend_cuda(monkeypatch) as gpu:
            call(count)
        counts.append([gpu.operations, len(gpu.waits)])
    np.testing.assert_allclose(*counts, rtol=0.1)


@pytest.mark.long
def test_a_large_chain_keeps_its_books_on_the_gpu_and_a_small_one_beside_it_does_not(gpu, saved):
    thresholds.save({"active set": 4})
    strategies = {
        f"t{at}": ts.Strategy(constraints=ts.Constraints(max_turnover=1 + at / 9))
        for at in range(4)
    }
    strategies["alone"] = ts.Strategy(
        objective="variance", constraints=ts.Constraints(max_turnover=1)
    )
    found = ts.sweep(returns(), strategies, schedule=SCHEDULE)
    wanted = ts.sweep(returns(), strategies, schedule=SCHEDULE, device="cpu")
    assert found.device == "cpu, cuda"
    np.testing.assert_allclose(found.summary["sharpe"], wanted.summary["sharpe"], rtol=1e-4)


@pytest.mark.parametrize(("objective", "short"), [("var", 0.02), ("calmar", 0.005)])
@pytest.mark.long
def test_tensor_finishes_end_near_the_compiled_ones(objective, short):
    years = ts.synthetic_market(assets=12, years=3).returns.to_numpy()[:750].reshape(3, 250, 12)
    wanted, found = (
        ts.solve(returns=years + 0.001, objective=objective, engine=engine).value
        for engine in ("auto", "torch")
    )
    assert ((wanted - found) / wanted.abs()).mean() < short


def test_lists_of_device_tensors_and_one_covariance_for_all(gpu):
    means = [torch.tensor(each, device=GPU) for each in MEAN]
    found = ts.solve(means, torch.tensor(COV, device=GPU), device=GPU)
    torch.testing.assert_close(found.weights.cpu(), ts.solve(MEAN, COV).weights, atol=1e-7, rtol=0)
    assert not on_gpu(torch.ones(3).expand_as(means[0]))


def test_an_objective_follows_the_device_that_its_error_names(monkeypatch):
    with pretend_cuda(monkeypatch):  # on which the GPU is not the current one
        liked = torch.arange(3.0, device=GPU)
        found = ts.solve(MEAN, COV, objective=lambda weights: weights @ liked, solver=BARE)
        assert found.device == "cpu" and found.value.isfinite().all()
        monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
        assert _suspected_devices("found mps:0 and cpu!", CPU) == [torch.device("mps", 0)]
        assert _suspected_devices("found cuda:0 and cuda:1!", GPU) == [torch.device("cuda", 0), CPU]
        assert _suspected_devices("division by zero", CPU) == []


def test_a_failed_recording_is_followed_by_one_that_frees_the_generator(gpu, monkeypatch):
    recordings, real = [], gpu.record
    monkeypatch.setattr(torch.cuda, "graph", lambda *a, **k: recordings.append(1) or real(*a, **k))
    count = torch.zeros(1, device=GPU)
    with pytest.warns(RuntimeWarning, match="finishes there will run without one"):
        graphs.finish(lambda: count.add_(count.item() * 0 + 1), 5, GPU, recordable=True)
    assert count.item() == 5 and len(recordings) == 2


def test_a_recorded_part_follows_its_inputs_and_leaves_earlier_results_alone(gpu):
    double = graphs.recorded(lambda x: (2 * x, None), GPU, wanted=True, kind="finishes")
    found = [double(torch.full((2,), float(at), device=GPU)) for at in range(4)]
    assert [(each.tolist(), none) for each, none in found] == [([x, x], None) for x in (0, 2, 4, 6)]
    assert [graph.replays for graph in gpu.graphs] == [3]


def test_a_part_that_cannot_be_recorded_still_runs(gpu):
    def part(x):
        return (x + x.item(),)

    with pytest.warns(RuntimeWarning, match="without one") as caught:
        for _ in range(2):
            double = graphs.recorded(part, GPU, wanted=True, kind="finishes")
            assert [double(torch.tensor([x], device=GPU))[0].item() for x in (1, 5)] == [2, 10]
    assert len(caught) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    "limits",
    [
        {"custom": {"spread": lambda weights: weights.square().sum(-1) - 0.4}},
        {"groups": {"first": ([0, 1], 0.7, 0.8)}},
        {"lots": 0.05, "net": (0.9, 1)},
    ],
    ids=["own limit", "groups", "lots"],
)
def test_the_finish_of_a_users_function_is_recorded_around_it(monkeypatch, limits):
    monkeypatch.setattr(ascent, "MANY_PEAKS", [ascent.Stage(8, 0.1, 0.01)])
    given = {
        "objective": lambda weights, mean: (weights * mean).sum(-1) - weights.pow(4).sum(-1),
        "constraints": ts.Constraints(**limits),
        "solver": ts.Swarm(particles=8, iterations=8),
        "engine": "torch",
    }
    wanted = ts.solve(MEAN, COV, **given)
    with pretend_cuda(monkeypatch) as gpu:
        found = ts.solve(MEAN, COV, **given, device=GPU)
        torch.testing.assert_close(found.value.cpu(), wanted.value, atol=1e-7, rtol=0)
    assert len(gpu.graphs) < 16 < sum(graph.replays for graph in gpu.graphs)


@pytest.mark.parametrize("length", [1, 2, 7, 64])
def test_the_running_maximum_by_doubling(length):
    values = torch.randn(3, length, generator=torch.Generator().manual_seed(length))
    assert scans.by_doubling(values).equal(values.cummax(1).values)


def test_a_device_without_lu_solve_has_the_host_solve_for_its_gradients(gpu, monkeypatch):
    class WithoutLu(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            assert "lu_" not in func.__name__ or not on_gpu(args[0])
            return func(*args, **(kwargs or {}))

    given = torch.eye(2)[None], torch.ones(1, 1, 2), torch.tensor([[[1.0], [3.0]]])
    monkeypatch.setattr(adjoint, "float64_device", lambda device: CPU)
    with WithoutLu():
        along, on_rows = adjoint.solve_kkt(*(each.to(GPU) for each in given))
    assert on_gpu(along) and along.flatten().tolist() == [-1, 1] and on_rows.item() == 2


def test_a_device_without_float64_is_sent_a_single_precision_gap(gpu, monkeypatch):
    monkeypatch.setattr(gradients, "float64_device", lambda device: CPU)
    mean = torch.tensor(MEAN, dtype=torch.float32, device=GPU, requires_grad=True)
    found = ts.solve(mean, COV, objective=ts.Utility(20), differentiable=True)
    assert on_gpu(found.gap) and found.gap.dtype == found.value.dtype == torch.float32


def test_the_kernels_hash_may_wrap_under_tritons_debugging(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    assert triton_engine.options(64, 50)["sanitize_overflow"] is False


def test_threads_are_set_where_pytorch_exports_no_setter(monkeypatch):
    """As on Windows."""
    monkeypatch.setattr(threads, "_in_pytorch", lambda name: None)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with threads.sized_for(0):
            assert (torch.get_num_threads(), threads.available()) == (1, 2)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.long
def test_a_compiled_model_may_hold_the_layer():
    torch.manual_seed(0)
    linear, layer = torch.nn.Linear(4, 3), ts.PortfolioLayer(ts.Utility(20))

    def model(features):
        return layer(linear(features) / 10, torch.tensor(COV).float()).square().sum()

    features, slopes = torch.randn(5, 4), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the compiler's own
        for run in (model, torch.compile(model, backend="aot_eager")):
            slopes += torch.autograd.grad(run(features), linear.weight)
    assert slopes[0].abs().sum() > 0
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("transform", ["grad", "vmap", "jacrev"])
def test_torch_func_is_refused_by_name(transform):
    layer = ts.PortfolioLayer(ts.Utility(20))
    with pytest.raises(ts.InputError, match=r"torch\.func can't.*use backward"):
        getattr(torch.func, transform)(lambda mean: layer(mean, COV).sum())(torch.tensor(MEAN))


def test_bench_saves_only_what_it_has_measured(saved, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ts.InputError, match="there is none"):
        commands.bench({"save": True})
    for flags in ({"device": "cpu"}, {"swarms": 4}, {"format": "csv"}):
        with pytest.raises(ts.InputError, match="--save"):
            commands.bench({"save": True} | flags)
    assert not saved.exists()
    monkeypatch.setattr(jobs, "JOBS", {"exact Sharpe": jobs.JOBS["exact Sharpe"]._replace(most=8)})
    monkeypatch.setattr(bench, "bench", lambda: pd.DataFrame({"passed": [True]}))
    monkeypatch.setattr("torchswarm.bench.versions.versions", dict)
    with pretend_cuda(monkeypatch, is_current=True):
        commands.bench({"save": True, "format": "json"})
    assert list(json.loads(saved.read_text())) == ["active set"]
    assert str(saved) in "".join(capsys.readouterr().err.split())


def test_a_wide_chain_is_placed_before_it_has_holdings(saved):
    thresholds.save({"interior point": 2})
    settings = ts.grid(ts.Strategy(objective="variance"), max_turnover=[1.0, 1.1, 1.2])
    assert ts.sweep(returns(), settings, schedule=SCHEDULE).summary["sharpe"].notna().all()
