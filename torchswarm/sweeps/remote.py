"""Running a plan's steps on a Dask cluster."""

import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import Any

from torchswarm.checks import refusal
from torchswarm.results.case import Case
from torchswarm.runtime.memory import size_of
from torchswarm.sweeps.plan import SharedBatch
from torchswarm.sweeps.runners import Finished, Needs, Runner, unwrapped
from torchswarm.sweeps.task import Task

_LOOK_EVERY = 0.5  # seconds between counts of the workers


class DaskRunner(Runner):
    """A Dask client's workers. They get CPU arrays, choose their own device and write nothing."""

    holds_warnings = True

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise refusal("client", client, "give a distributed.Client, or None to run here")
        self._client = client
        self._count_workers()

    def run(self, plan: Sequence[SharedBatch], cases: Sequence[Case], task: Task) -> Finished:
        waiting: set[Any] = set()
        arrivals: SimpleQueue[Any] = SimpleQueue()

        def collect() -> Finished:
            with suppress(Empty):
                future = arrivals.get(timeout=_LOOK_EVERY)
                parts = future.result().value
                waiting.remove(future)
                yield from parts
            if time.monotonic() > self._counted + _LOOK_EVERY:
                self._count_workers()

        with warnings.catch_warnings():
            # Scattered data would die with its worker. The scheduler can rebuild a task's result.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = [self._call(_market, replace(case)) for case in cases]
        try:
            for finished in self._steps(plan, sent, task):
                future = self._call(task.keep, finished)
                del finished  # or the worker would hold the results twice
                waiting.add(future)
                future.add_done_callback(arrivals.put)
                # Results wait on the workers until they are written, so only a few may.
                while len(waiting) > 2 * self.slots:
                    yield from collect()
            while waiting:
                yield from collect()
        finally:
            if waiting and self._client.status == "running":
                self._client.cancel(list(waiting))

    def _count_workers(self) -> None:
        """They may join and leave at any time."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        gpus = sum(worker["resources"].get("GPU", 0) for worker in workers)
        self.has_gpus = gpus > 0
        self.slots = max(1, int(gpus) or sum(self._client.nthreads().values()))
        self._counted = time.monotonic()

    def _call(self, function: Callable[..., Any], *arguments: Any, needs: Needs = Needs.CPU) -> Any:
        resources = {"GPU": 1} if needs == Needs.DEVICE and self.has_gpus else None
        key = f"{function.__name__}-{uuid.uuid4().hex}"  # Dask learns durations by the first part
        return self._client.submit(_step, function, *arguments, key=key, resources=resources)


@dataclass(frozen=True, eq=False)
class _Held:
    """A step's result on a worker. By its size Dask decides what to move, and what to spill."""

    value: Any

    def result(self) -> Any:
        return self.value

    def __sizeof__(self) -> int:
        return size_of(self.value)


def _step(function: Callable[..., Any], *arguments: Any) -> _Held:
    return _Held(function(*unwrapped(list(arguments), _Held)))


def _market(case: Case) -> Case:
    return case
