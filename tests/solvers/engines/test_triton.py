"""The Triton engine without a GPU: interpreted, compiled, chosen and distrusted."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchswarm as ts
from tests.solvers.engines import cases, triton_checks
from tests.solvers.engines.pretend_cuda import GPU, pretend_cuda
from torchswarm.solvers.search import engines
from torchswarm.solvers.search.engines import torch_engine, trial, triton_engine

TILES = ["80,64,64", "90,64,64"]  # the largest, as architecture, particles and assets
# Old interpreters read a loop's bound in a way that NumPy deprecates, and from 2.4 refuses.
OLD_INTERPRETER = "ignore:Conversion of an array with ndim:DeprecationWarning"


def run_checks(arguments, environment):
    command = [sys.executable, "-W", "error", "-W", OLD_INTERPRETER, "-m", triton_checks.__name__]
    command += arguments
    root, environment = Path(__file__).parents[3], os.environ | environment
    done = subprocess.run(command, env=environment, cwd=root, capture_output=True, timeout=900)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def checks(tmp_path_factory):
    """The interpreter and the compiler, side by side."""
    pytest.importorskip("triton")
    fresh = {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path_factory.mktemp("triton"))}
    with ThreadPoolExecutor() as pool:
        yield {
            "interpret": pool.submit(run_checks, ["interpret"], {"TRITON_INTERPRET": "1"}),
            "compile": pool.submit(run_checks, ["compile", *TILES], fresh),
        }


@pytest.fixture
def interpreted(checks):
    return checks["interpret"].result()


def assert_agrees(found, name):
    wanted = triton_checks.outcome(triton_checks.solve(name, "torch"))
    assert (found["engine"], found["steps"]) == ("triton", wanted["steps"])
    np.testing.assert_allclose(found["history"], wanted["history"], rtol=2e-5)
    np.testing.assert_allclose(found["weights"], wanted["weights"], atol=2e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", triton_checks.CASES)
def test_the_interpreted_kernel_agrees_with_torch(interpreted, name):
    assert_agrees(interpreted[name], name)


@pytest.mark.gpu
@pytest.mark.parametrize("name", triton_checks.CASES)
def test_the_kernel_agrees_with_torch_on_a_gpu(name):
    assert_agrees(triton_checks.outcome(triton_checks.solve(name, "triton", "cuda")), name)


@pytest.mark.long
def test_the_cases_reach_what_they_are_named_for(interpreted):
    plain = replace(triton_checks.PAIR, stretching=None)
    unstretched = triton_checks.solve("repelling", "torch", solver=plain).history.tolist()
    ends = [unstretched, *(interpreted[form]["history"] for form in ("repelling", "printed"))]
    assert np.diff(np.sort(np.array(ends)[:, 0, 0, -1])).min() > 1e-3
    assert interpreted["patience"]["steps"][0][0] < 10
    assert not np.array(interpreted["masks"]["weights"])[0, :, 1].any()
    assert interpreted["trial"] is None


@pytest.mark.long
@pytest.mark.parametrize("tile", TILES)
def test_the_kernel_compiles_without_spills_or_tf32(checks, tile):
    kernel = checks["compile"].result()[tile]
    assert kernel["target"] == f"sm_{tile[:2]}"
    assert (kernel["STACK"], kernel["LOCAL"]) == (0, 0)
    assert kernel["tensor cores"] == 0 and kernel["fma"] >= 16 * 16
    assert kernel["kernels"] == 1, "a change of settings compiled the kernel again"


@pytest.fixture
def stand_in(monkeypatch):
    """Puts a function in the kernel's place, on a pretend GPU."""
    trial.fault.cache_clear()
    with pretend_cuda(monkeypatch, triton=True):
        yield lambda run: monkeypatch.setattr(triton_engine, "run", run)
    trial.fault.cache_clear()


def in_tf32(searched, *rest):
    short = (searched.form.P.view(torch.int32) >> 13 << 13).view(torch.float32)
    return torch_engine.run(replace(searched, fitness=replace(searched.form, P=short)), *rest)


def without_stretching(searched, swarm, *rest):
    return torch_engine.run(searched, replace(swarm, stretching=None), *rest)


def without_a_compiler(*_):
    raise RuntimeError("Failed to find C compiler")


def test_auto_tries_the_kernel_once_and_then_uses_it(stand_in):
    calls = []
    stand_in(lambda *given: calls.append(given) or torch_engine.run(*given))
    found = [cases.solve(engine="auto", device=GPU, solver=triton_checks.BARE) for _ in range(2)]
    assert [each.engine for each in found] == ["triton"] * 2
    assert len(calls) == 2 + 2


@pytest.mark.parametrize("broken", [in_tf32, without_stretching, without_a_compiler])
def test_auto_warns_once_of_a_broken_kernel_and_uses_torch(monkeypatch, stand_in, broken):
    searched, swarm = cases.search_space(monkeypatch)
    stand_in(broken)
    with pytest.warns(RuntimeWarning, match="failed its check on cuda:1"):
        assert engines.pick_engine("auto", searched, swarm, GPU) == "torch"
    assert engines.pick_engine("auto", searched, replace(swarm, particles=64), GPU) == "torch"
    with pytest.raises(ts.InputError, match=r"failed its check .* use engine='torch'"):
        engines.pick_engine("triton", searched, swarm, GPU)


@pytest.mark.parametrize(
    ("route", "assets", "particles", "cause"),
    [
        (("search box",), 65, 16, "more than 64 assets"),
        (("search box",), 33, 65, r"65 particles .* \(it holds 64\)"),
        (("holdings",), 7, 8, "holding limits"),
        (("groups",), 7, 8, "groups"),
        (("bounds", "cvar"), 7, 8, "scenarios"),
        (("bounds", "sharpe", "cluster"), 7, 8, "cluster-guided"),
    ],
)
def test_what_the_kernel_lacks_goes_to_torch(monkeypatch, route, assets, particles, cause):
    data = dict(zip(("mean", "cov", "returns"), cases.market(1, assets), strict=True))
    given = {"swarm": {"particles": particles}, "clusters": None, **data}
    searched, swarm = cases.search_space(monkeypatch, *route, **given)
    with pretend_cuda(monkeypatch, triton=True):
        assert engines.pick_engine("auto", searched, swarm, GPU) == "torch"
        with pytest.raises(ts.InputError, match=cause):
            engines.pick_engine("triton", searched, swarm, GPU)


def test_triton_needs_its_package_and_a_gpu(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    searched, swarm = cases.search_space(monkeypatch)
    with pretend_cuda(monkeypatch, triton=True), pytest.raises(ts.InputError, match="runs on CUDA"):
        engines.pick_device("cpu", "triton")
    with pretend_cuda(monkeypatch, triton=False):
        assert engines.pick_engine("auto", searched, swarm, GPU) == "torch"
        with pytest.raises(ts.InputError, match="needs the triton package"):
            engines.pick_device(None, "triton")
