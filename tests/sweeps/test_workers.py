"""Workers that a sweep starts on this machine, and workers that join a cluster late."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch
from dask.sizeof import sizeof
from distributed import Client, LocalCluster

import torchswarm as ts
from tests.solvers.engines.pretend_cuda import pretend_cuda
from tests.sweeps.support import QUICK, SCHEDULE, assert_same, quick, returns
from torchswarm.sweeps import remote, workers

# It has no guard on __main__, and its objective is defined there.
SCRIPT = """
import os, psutil, sys, torchswarm as ts
print("started")
def own(weights, returns):
    caller = psutil.Process(pid)
    with open(os.path.join(folder, str(os.getpid())), "w") as file:
        for process in (caller, *caller.children(recursive=True)):
            for each in process.net_connections():
                file.write(each.laddr.ip + " ")
    return returns.mean(-1) - weights.amax(-1) / 100
pid, folder = os.getpid(), sys.argv[1]
strategy = ts.Strategy(objective=own, solver=ts.Swarm(particles=8, iterations=4, polish=False))
call = dict(seeds=12, chunk_size=1, schedule=ts.WalkForward(6, 3))
market = ts.synthetic_market(5, years=1)
found = ts.sweep(market, strategy, workers=2, **call)
addresses = {ip for name in os.scandir(folder) for ip in open(name).read().split()}
print(len(os.listdir(folder)), *addresses, len(psutil.Process().children()))
print(found.summary.equals(ts.sweep(market, strategy, **call).summary))
"""


@pytest.mark.long
def test_local_workers_share_the_work_on_the_loopback_and_then_leave(tmp_path):
    (tmp_path / "seen").mkdir()
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", tmp_path / "seen"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.stdout.split() == ["started", "2", "127.0.0.1", "0", "True"], done.stderr


@pytest.mark.long
def test_each_worker_is_shown_its_own_gpu_and_its_share_of_the_cores(monkeypatch):
    def settings():
        return os.environ["CUDA_VISIBLE_DEVICES"], os.environ["OMP_NUM_THREADS"]

    monkeypatch.setattr(torch, "get_num_threads", lambda: 6)
    with workers.local_client(["3", "GPU-7f"]) as client:
        assert sorted(client.run(settings).values()) == [("3", "3"), ("GPU-7f", "3")]
        runner = remote.DaskRunner(client)
    assert (runner.has_gpus, runner.slots) == (True, 2)


def test_a_worker_on_the_cpu_is_shown_no_gpu(monkeypatch):
    monkeypatch.setattr(workers, "start_module", lambda command, threads, given, **more: given)
    assert workers._start("tcp://127.0.0.1:1", None, 1)["CUDA_VISIBLE_DEVICES"] == "-1"


def test_workers_go_to_gpus_or_cores(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    cores = [None] * torch.get_num_threads()
    assert workers.worker_gpus("auto", "cpu", "auto") == cores
    with pretend_cuda(monkeypatch):
        assert workers.worker_gpus("auto", None, "auto") == ["0", "1"]
        assert workers.worker_gpus("auto", None, "numba") == cores
        assert workers.worker_gpus(3, None, "auto") == [None] * 3
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5, 2")
        assert workers.worker_gpus("auto", None, "auto") == ["5", "2"]
        assert workers.worker_gpus(1, "cuda", "auto") == ["5"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"workers": 0}, "workers"),
        ({"workers": True}, "workers"),
        ({"workers": 10**6}, "256"),
        ({"workers": "gpus"}, "'auto'"),
        ({"workers": 2, "client": object()}, "keep one"),
        ({"workers": 3, "device": "cuda"}, "there are 2"),
        ({"workers": "auto", "device": "cuda:1"}, "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_bad_workers_are_refused_before_a_folder_is_made(monkeypatch, tmp_path, given, message):
    with pretend_cuda(monkeypatch), pytest.raises(ts.InputError, match=message):
        ts.sweep(returns(), QUICK, schedule=SCHEDULE, out=tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


def test_a_worker_that_cannot_start_is_reported(monkeypatch):
    monkeypatch.setattr(workers, "_start", lambda *_: subprocess.Popen([sys.executable, "-c", ""]))
    with pytest.raises(ts.InputError, match="only 0 of 1 workers started"):
        ts.sweep(returns(), QUICK, schedule=SCHEDULE, workers=1)


def test_a_finished_run_starts_no_worker(monkeypatch, tmp_path):
    wanted = ts.sweep(returns(), QUICK, schedule=SCHEDULE, out=tmp_path)
    monkeypatch.setattr(workers, "_start", None)
    assert_same(ts.sweep(returns(), QUICK, schedule=SCHEDULE, out=tmp_path, workers=2), wanted)


def test_dask_is_told_the_size_of_what_it_holds():
    shared = np.zeros(10**5)
    frame = returns()
    solution = ts.Solution(*[torch.zeros(10**4, dtype=torch.float64)] * 6, "", "")
    held = remote._Held([(shared, shared), {"nested": solution}, frame])
    assert sizeof(held) == pytest.approx(8 * (10**5 + 10**4 + frame.size), rel=0.02)


solving = set()


def until_four_solve_at_once(weights):
    solving.add(threading.get_ident())
    deadline = time.monotonic() + 60
    while len(solving) < 4:
        assert time.monotonic() < deadline, "the later workers were given nothing"
        time.sleep(0.01)
    return -weights.amax(-1)


@pytest.mark.long
def test_workers_that_join_later_are_used():
    """The first worker alone would be allowed three chunks."""
    private = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    private["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **private) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def add_workers():
            while not solving:
                time.sleep(0.01)
            cluster.scale(4)

        threading.Thread(target=add_workers, daemon=True).start()
        strategy = quick(objective=until_four_solve_at_once)
        result = ts.sweep(
            returns(), strategy, seeds=40, schedule=SCHEDULE, chunk_size=1, client=client
        )
    assert len(result.summary) == 40 and len(solving) == 4
