"""Running a plan's steps, in this process or on a Dask cluster."""

import warnings
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from torchswarm.checks import refusal
from torchswarm.results.case import Case
from torchswarm.sweeps.plan import (
    Bundle,
    Stack,
    clusters_key,
    forecasts_key,
    inputs_key,
    moments_key,
)
from torchswarm.sweeps.task import Steps, Task

# The position of a market and a part of its results, packed if the sweep is stored.
Finished = Generator[tuple[int, Any], None, None]


class Runner:
    """Carries out each step as it is asked for."""

    threads = 0  # of workers
    has_gpus = False

    def run(self, plan: Sequence[Stack], cases: Sequence[Case], task: Task) -> Finished:
        for parts in self._steps(plan, cases, task):
            yield from parts

    def _call(self, function: Callable[..., Any], *arguments: Any, on_device: bool = False) -> Any:
        """The result, or what later calls can take in its place."""
        return function(*arguments)

    def _steps(self, plan: Sequence[Stack], cases: Sequence[Any], task: Task) -> Iterator[Any]:
        """The last step of each chunk. What chunks share is made once, and dropped after use."""
        last_use = {
            key: at
            for at, stack in enumerate(plan)
            for each in stack.bundles
            for key in _keys(each)
        }
        made: dict[Hashable, Any] = {}
        for at, stack in enumerate(plan):
            known = set(made)
            inputs = [self._inputs(bundle, cases, task, made) for bundle in stack.bundles]
            earlier = [step for key, step in made.items() if key not in known]
            trial = None
            if not stack.seeded:
                first = replace(stack, blocks=[stack.blocks[0][:1]])
                trial = self._call(task.try_one_seed, first, inputs, on_device=True)
                earlier.append(trial)
            for seeds in stack.blocks:
                block = replace(stack, blocks=[seeds])
                yield self._call(task.finish, block, inputs, trial, earlier, on_device=True)
                earlier = []
            made = {key: step for key, step in made.items() if last_use[key] > at}
            del inputs, trial  # or two stacks' estimates would be held at once

    def _inputs(
        self, bundle: Bundle, cases: Sequence[Any], task: Task, made: dict[Hashable, Any]
    ) -> list[Any]:
        """The fields of `Steps`, as a list, which Dask looks inside for results."""
        family = bundle.family
        strategy = bundle.strategy
        keys = _keys(bundle)

        def step(
            key: Hashable, function: Callable[..., Any], *arguments: Any, **place: bool
        ) -> Any:
            if key not in made:
                made[key] = self._call(function, *arguments, **place)
            return made[key]

        trained = step(keys.trained, task.train, cases[family.market], family)
        forecast = step(keys.forecast, task.forecast, trained, strategy)
        given = trained, forecast, strategy
        clustered = inputs = None
        if strategy.clustering is not None:
            clustered = step(keys.clustered, task.cluster, *given, family)
        averaged = clustered if strategy.allocation == "equal" else None
        estimated = step(keys.estimated, task.estimate, *given, averaged, on_device=True)
        if strategy.solver.has_inputs:
            inputs = step(keys.inputs, task.solver_inputs, *given)
        return [trained, forecast, clustered, estimated, inputs]


class DaskRunner(Runner):
    """A Dask client's workers. They get CPU arrays, choose their own device and write nothing."""

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise refusal("client", client, "give a distributed.Client, or None to run here")
        self._client = client
        self.threads = max(1, sum(client.nthreads().values()))
        workers = client.scheduler_info()["workers"].values()
        self.has_gpus = any(worker["resources"].get("GPU") for worker in workers)

    def run(self, plan: Sequence[Stack], cases: Sequence[Case], task: Task) -> Finished:
        from distributed import as_completed

        waiting: set[Any] = set()
        arrivals = as_completed(loop=self._client.loop)

        def collect(leave: int) -> Finished:
            while len(waiting) > leave:
                future = next(arrivals)
                parts = future.result()
                waiting.remove(future)
                yield from parts

        with warnings.catch_warnings():
            # Scattered data would die with its worker. The scheduler can rebuild a task's result.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = [self._call(_keep, replace(case)) for case in cases]
        try:
            for future in self._steps(plan, sent, task):
                waiting.add(future)
                arrivals.add(future)
                # Results wait on the workers until they are written, so only a few may.
                yield from collect(leave=2 * self.threads)
            yield from collect(leave=0)
        finally:
            if waiting and self._client.status == "running":
                self._client.cancel(list(waiting))

    def _call(self, function: Callable[..., Any], *arguments: Any, on_device: bool = False) -> Any:
        resources = {"GPU": 1} if on_device and self.has_gpus else None
        return self._client.submit(function, *arguments, pure=False, resources=resources)


def _keys(bundle: Bundle) -> Steps:
    """What tells apart the steps that it needs."""
    family = bundle.family
    strategy = bundle.strategy
    return Steps(
        trained=family,
        forecast=(family, "forecasts", forecasts_key(strategy)),
        clustered=(family, "clusters", clusters_key(strategy)),
        estimated=(family, "moments", moments_key(strategy)),
        inputs=(family, "inputs", inputs_key(strategy)),
    )


def _keep(case: Case) -> Case:
    return case
