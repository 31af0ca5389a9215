from dataclasses import replace

import pytest
import torch

import torchswarm as ts
from tests.solvers.engines.pretend_cuda import pretend_cuda
from torchswarm import bench as module
from torchswarm.bench import bench, jobs
from torchswarm.solvers.search.engines import numba_engine


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(module, "SWARM", replace(module.SWARM, iterations=20))


def test_every_cpu_engine_is_checked_and_timed(brief):
    table = bench(assets=6, swarms=3, device="cpu")
    assert table[["limits", "engine"]].to_numpy().tolist() == [
        [limits, engine] for limits in ("search box", "bounds") for engine in ("torch", "numba")
    ]
    assert table.passed.all() and (table.note == "").all()
    assert table.shortfall.between(0, 0.01).all()
    assert (table.particle_steps_per_second * table.seconds).tolist() == pytest.approx(
        [3 * 64 * 20] * 4
    )


def other_draws(run, searched, swarm, seeds, trace):
    return run(searched, swarm, seeds + 1, trace)


def wrong_weights(run, *given):
    flight = run(*given)
    return replace(flight, weights=flight.weights.flip(2))


def crash(*_):
    raise RuntimeError("no such instruction")


@pytest.mark.parametrize(
    ("broken", "note"),
    [
        (other_draws, "first steps"),
        (wrong_weights, "exact optimum"),
        (crash, "no such instruction"),
    ],
)
def test_a_broken_engine_is_reported_beside_the_sound_one(monkeypatch, brief, broken, note):
    real = numba_engine.run
    monkeypatch.setattr(numba_engine, "run", lambda *given: broken(real, *given))
    table = bench(assets=[8], swarms=1, device="cpu")
    assert table.passed.tolist() == [True, False] * 2
    assert table.note[~table.passed].str.contains(note).all()


def test_the_batch_grows_until_it_takes_long_enough(monkeypatch):
    clock = [0.0]

    def run(seeds):
        clock[0] += seeds / 10_000
        return ts.Solution(*[torch.zeros(1)] * 6, "", "")

    monkeypatch.setattr(module.time, "perf_counter", lambda: clock[0])
    timed = module._time(run, None)
    assert 0.5 < timed["seconds"] < 2 and timed["swarms_per_second"] == pytest.approx(10_000)


@pytest.mark.long
def test_the_other_jobs_are_checked_on_the_cpu_and_the_gpu(monkeypatch):
    monkeypatch.setattr(jobs, "ROWS", 60)
    with pretend_cuda(monkeypatch, is_current=True):
        brief = {name: job for name, job in jobs.JOBS.items() if name != "sweep"}
        monkeypatch.setattr(jobs, "JOBS", brief)
        table = jobs.jobs(most=2)
    assert table.passed.all(), table.note.tolist()
    assert table.groupby("device").size().to_dict() == {"cpu": 12, "cuda": 11}
    assert (table.per_second * table.seconds).tolist() == pytest.approx([2] * 23)


@pytest.mark.long
@pytest.mark.parametrize("broken", [wrong_weights, crash])
def test_a_broken_engine_fails_the_jobs_that_use_it(monkeypatch, broken):
    real = numba_engine.run
    monkeypatch.setattr(numba_engine, "run", lambda *given: broken(real, *given))
    table = jobs.jobs("cpu", most=1)
    assert table.job[~table.passed].tolist() == ["Sharpe swarm", "VaR swarm", "sweep"]


@pytest.mark.parametrize(
    "given", [{"assets": []}, {"assets": [1]}, {"assets": 2.5}, {"swarms": 0}, {"device": "tpu"}]
)
def test_bad_arguments_are_refused(given):
    with pytest.raises(ts.InputError, match=next(iter(given))):
        bench(**given)


@pytest.mark.gpu
def test_every_engine_passes_on_a_gpu():
    table = bench(assets=20, swarms=256, device="cuda")
    assert table.passed.all(), table.note.tolist()
