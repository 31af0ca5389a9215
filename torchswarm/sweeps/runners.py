"""Running planned chunks, in this process or on a Dask cluster."""

import warnings
from collections.abc import Generator, Iterable, Sequence
from typing import Any

import numpy as np

from torchswarm.checks import refusal
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU
from torchswarm.sweeps.plan import Stack
from torchswarm.sweeps.task import Shared, Task

# A part for each market of the stack, packed if the sweep is stored.
Finished = Generator[tuple[Stack, list[Any]], None, None]


def run_here(plan: Iterable[Stack], cases: Sequence[Case], tasks: Sequence[Task]) -> Finished:
    for stack in plan:
        task = tasks[stack.strategy]
        shared = task.share([cases[at] for at in stack.markets], stack.blocks[0])
        for number, seeds in enumerate(stack.blocks):
            yield stack, task.run(shared, seeds, first=number == 0)
        del shared  # or two stacks' estimates would be held at once


class DaskRunner:
    """A Dask client's workers. They get CPU arrays, choose their own device and write nothing."""

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise refusal("client", client, "give a distributed.Client, or None to run here")
        self._client = client
        self.threads = max(1, sum(client.nthreads().values()))
        workers = client.scheduler_info()["workers"].values()
        self.has_gpus = any(worker["resources"].get("GPU") for worker in workers)

    def run(self, plan: Iterable[Stack], cases: Sequence[Case], tasks: Sequence[Task]) -> Finished:
        from distributed import as_completed

        waiting: dict[Any, Stack] = {}
        arrivals = as_completed(loop=self._client.loop)

        def collect(leave: int) -> Finished:
            while len(waiting) > leave:
                future = next(arrivals)
                parts = future.result()
                yield waiting.pop(future), parts

        with warnings.catch_warnings():
            # Scattered data would die with its worker. The scheduler can rebuild a task's result.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = [self._submit(_keep, case) for case in cases]
        gpu = {"GPU": 1} if self.has_gpus else None
        try:
            for stack in plan:
                own = [sent[at] for at in stack.markets]
                task = tasks[stack.strategy]
                shared = self._submit(_share_remotely, own, task, stack.blocks[0], resources=gpu)
                for number, seeds in enumerate(stack.blocks):
                    chunk = (task, shared, seeds, number == 0)
                    future = self._submit(_run_remotely, *chunk, resources=gpu)
                    waiting[future] = stack
                    arrivals.add(future)
                    # Results wait on the workers until they are written, so only a few may.
                    yield from collect(leave=2 * self.threads)
            yield from collect(leave=0)
        finally:
            if waiting and self._client.status == "running":
                self._client.cancel(list(waiting))

    def _submit(self, function: Any, *arguments: Any, resources: Any = None) -> Any:
        return self._client.submit(function, *arguments, pure=False, resources=resources)


def _keep(case: Case) -> Case:
    return case


def _share_remotely(cases: list[Case], task: Task, seeds: np.ndarray) -> Shared:
    return task.share(cases, seeds).to(CPU)


def _run_remotely(task: Task, shared: Shared, seeds: np.ndarray, first: bool) -> list[Any]:
    return task.run(shared.to(task.terms.float64_device()), seeds, first=first)
