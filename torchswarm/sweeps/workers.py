"""A Dask cluster on this machine, for as long as one sweep takes."""

import logging
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torchswarm.checks import count, refusal
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.runtime.devices import Device
from torchswarm.runtime.processes import start_module
from torchswarm.solvers.placement import offered
from torchswarm.solvers.search.engines import job_for

MOST_WORKERS = 256
_LOOPBACK = "127.0.0.1"
_ANY_PORT = f"{_LOOPBACK}:0"  # Dask serves HTTP even without a dashboard, by default to everyone
_SECONDS_TO_START = 300
_SECONDS_TO_STOP = 10


def worker_gpus(workers: Any, device: Device, engine: str) -> list[str | None]:
    """For each worker, its GPU as `CUDA_VISIBLE_DEVICES` names it, or None for the CPU."""
    if isinstance(workers, str) and workers != "auto":
        raise refusal("workers", workers, "give a count, or 'auto' for one on each GPU or core")
    wanted = None if isinstance(workers, str) else count("workers", workers, 1, MOST_WORKERS)
    job = job_for(device, engine) if wanted else offered(job_for(device, engine))
    if job.device.type == "cpu":
        return [None] * (wanted or min(torch.get_num_threads(), MOST_WORKERS))
    if job.device != torch.device("cuda"):
        raise InputError(
            parameter("workers") + " gives each worker a GPU of its own, and "
            + keyword("device", str(job.device)) + " is a single one; drop either, or choose GPUs "
            "with CUDA_VISIBLE_DEVICES"
        )  # fmt: skip
    present = torch.cuda.device_count()
    if wanted and wanted > present:
        cause = f" needs as many GPUs, and there are {present}; use "
        raise InputError(keyword("workers", wanted) + cause + keyword("workers", "auto"))
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else list(map(str, range(present)))
    return [name.strip() for name in names[: wanted or present]]


@contextmanager
def local_client(gpus: list[str | None]) -> Iterator[Any]:
    """A client of a new cluster on the loopback, with a worker for each of `gpus`.

    Workers are started as commands. Dask's own way would run the caller's script again in each,
    unless that guards itself with `if __name__ == "__main__"`.
    """
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        remedy = " needs Dask; install torchswarm-portfolio[dask]"
        raise InputError(parameter("workers") + remedy) from None
    threads = max(1, torch.get_num_threads() // len(gpus))
    with ExitStack() as started:
        cluster = LocalCluster(
            n_workers=0, host=_LOOPBACK, dashboard_address=_ANY_PORT, silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False},
        )  # fmt: skip
        processes: list[subprocess.Popen[bytes]] = []
        started.callback(_stop, processes)  # by then the closing cluster has asked them to leave
        started.enter_context(cluster)
        client = started.enter_context(Client(cluster, set_as_default=False))
        for gpu in gpus:
            processes.append(_start(cluster.scheduler_address, gpu, threads))
        _await_workers(client, processes)
        try:
            yield client
        except KeyboardInterrupt:
            for process in processes:  # a busy worker would first finish its chunk
                process.kill()
            raise


def _start(scheduler: str, gpu: str | None, threads: int) -> "subprocess.Popen[bytes]":
    command = ["distributed.cli.dask_worker", scheduler, "--host", _LOOPBACK]
    command += ["--no-dashboard", "--dashboard-address", _ANY_PORT, "--death-timeout", "60"]
    # A sweep bounds its own memory. Beside a GPU, a second thread prepares and packs chunks.
    command += ["--memory-limit", "0", "--nthreads", "1" if gpu is None else "2"]
    command += [] if gpu is None else ["--resources", "GPU=1"]
    variables = {
        "CUDA_VISIBLE_DEVICES": gpu or "-1",  # on Windows, an empty value would unset it
        "DASK_LOGGING__DISTRIBUTED": "critical",  # a step's error reaches the caller anyway
        # Python tidies up after a worker that Ctrl-C has ended, and need not say so.
        "PYTHONWARNINGS": os.environ.get("PYTHONWARNINGS", "ignore:resource_tracker"),
    }
    # In a session of its own, it leaves Ctrl-C to the caller.
    return start_module(command, threads, variables, start_new_session=True)


def _await_workers(client: Any, processes: "list[subprocess.Popen[bytes]]") -> None:
    deadline = time.monotonic() + _SECONDS_TO_START
    while (joined := len(client.nthreads())) < len(processes):
        if time.monotonic() > deadline or any(each.poll() is not None for each in processes):
            raise InputError(
                f"only {joined} of {len(processes)} " + parameter("workers") + " started; see any "
                "error that they printed, or ask for fewer"
            )
        time.sleep(0.05)


def _stop(processes: "list[subprocess.Popen[bytes]]") -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.wait(_SECONDS_TO_STOP)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
