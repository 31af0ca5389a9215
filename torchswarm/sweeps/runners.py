"""Running planned chunks, in this process or on a Dask cluster."""

import warnings
from collections.abc import Generator, Hashable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchswarm.errors import InputError
from torchswarm.pipeline.prepare import Stopwatch, moved, prepare
from torchswarm.results.case import Case
from torchswarm.solvers import Problems
from torchswarm.strategy import Strategy
from torchswarm.sweeps.chunk import Rules, run_chunk
from torchswarm.sweeps.plan import Stack

# A part for each market of the stack, packed if the sweep is stored.
Finished = Generator[tuple[Stack, list[Any]], None, None]


@dataclass(frozen=True, eq=False)
class Task:
    """What all chunks of one strategy share."""

    name: Hashable
    strategy: Strategy
    rules: Rules
    stored: bool

    def run(
        self, cases: list[Case], prepared: list[Problems], seeds: np.ndarray, watch: Stopwatch
    ) -> list[Any]:
        parts = run_chunk(cases, prepared, self.strategy, seeds, self.rules, watch)
        if not self.stored:
            return parts
        from torchswarm.sweeps.storage.tables import pack

        return [pack(part, case, self.name) for part, case in zip(parts, cases, strict=True)]


def run_here(plan: Iterable[Stack], cases: Sequence[Case], tasks: Sequence[Task]) -> Finished:
    for stack in plan:
        own, task, watch = [cases[at] for at in stack.markets], tasks[stack.strategy], Stopwatch()
        prepared = [prepare(case, task.strategy, task.rules.home(), watch) for case in own]
        for seeds in stack.blocks:
            yield stack, task.run(own, prepared, seeds, watch)
            watch = Stopwatch()
        del prepared  # or two stacks' estimates would be held at once


class Cluster:
    """A Dask client's workers. They get CPU arrays, choose their own device and write nothing."""

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(
                f"client is {client!r}; give a distributed.Client, or None to run here"
            )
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
                own, task = [sent[at] for at in stack.markets], tasks[stack.strategy]
                shared = self._submit(_prepare_remotely, own, task, resources=gpu)
                for number, seeds in enumerate(stack.blocks):
                    chunk = (own, task, shared, seeds, number == 0)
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


def _prepare_remotely(cases: list[Case], task: Task) -> tuple[list[Problems], Stopwatch]:
    device, watch, cpu = task.rules.home(), Stopwatch(), torch.device("cpu")
    return [moved(prepare(case, task.strategy, device, watch), cpu) for case in cases], watch


def _run_remotely(
    cases: list[Case],
    task: Task,
    shared: tuple[list[Problems], Stopwatch],
    seeds: np.ndarray,
    first: bool,
) -> list[Any]:
    prepared = [moved(problems, task.rules.home()) for problems in shared[0]]
    return task.run(cases, prepared, seeds, deepcopy(shared[1]) if first else Stopwatch())
