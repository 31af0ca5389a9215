"""The order of a plan's steps, and running them one after another."""

from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any

from torchswarm.clustering.own import Clusterer
from torchswarm.results.case import Case
from torchswarm.strategy import Strategy
from torchswarm.sweeps.plan import (
    SharedBatch,
    SharedEstimates,
    clusters_key,
    forecasts_key,
    inputs_key,
    moments_key,
)
from torchswarm.sweeps.task import Steps, Task

# The position of a market and a part of its results, packed if the sweep is stored.
Finished = Generator[tuple[int, Any], None, None]


class Needs(Enum):
    """What a step runs on. A user's code may rely on the thread that it was set up in."""

    CPU = auto()
    ANY_THREAD = auto()
    DEVICE = auto()


class Runner:
    """Carries out each step as it is asked for.

    Attributes:
        slots: how many chunks its workers solve at once, or 0 without workers.
        has_gpus: whether chunks can go to a GPU.
        holds_warnings: whether steps run elsewhere, and so hand their warnings back.
    """

    slots = 0
    has_gpus = False
    holds_warnings = False

    def run(self, plan: Sequence[SharedBatch], cases: Sequence[Case], task: Task) -> Finished:
        for finished in self._steps(plan, cases, task):
            yield from task.keep(finished)

    def _call(self, function: Callable[..., Any], *arguments: Any, needs: Needs = Needs.CPU) -> Any:
        """The result, or what later calls can take in its place."""
        return function(*arguments)

    def _steps(
        self, plan: Sequence[SharedBatch], cases: Sequence[Any], task: Task
    ) -> Iterator[Any]:
        """The last step of each chunk. What chunks share is made once, and dropped after use."""
        last_use = {
            key: at
            for at, batch in enumerate(plan)
            for each in batch.estimates
            for key in _keys(each)
        }
        made: dict[Hashable, Any] = {}
        for at, batch in enumerate(plan):
            known = set(made)
            inputs = [self._inputs(each, cases, task, made) for each in batch.estimates]
            earlier = [step for key, step in made.items() if key not in known]
            trial = None
            if not batch.seeded:
                first = replace(batch, blocks=[batch.blocks[0][:1]])
                trial = self._call(task.try_one_seed, first, inputs, needs=Needs.DEVICE)
                earlier.append(trial)
            for seeds in batch.blocks:
                block = replace(batch, blocks=[seeds])
                yield self._call(task.finish, block, inputs, trial, earlier, needs=Needs.DEVICE)
                earlier = []
            made = {key: step for key, step in made.items() if last_use[key] > at}
            del inputs, trial  # or two batches' estimates would be held at once

    def _inputs(
        self,
        estimates: SharedEstimates,
        cases: Sequence[Any],
        task: Task,
        made: dict[Hashable, Any],
    ) -> list[Any]:
        """The fields of `Steps`, as a list, which Dask looks inside for results."""
        windows = estimates.windows
        strategy = estimates.strategy
        keys = _keys(estimates)

        def step(
            key: Hashable, function: Callable[..., Any], *arguments: Any, needs: Needs = Needs.CPU
        ) -> Any:
            if key not in made:
                made[key] = self._call(function, *arguments, needs=needs)
            return made[key]

        trained = step(keys.trained, task.train, cases[windows.market], windows)
        forecast = step(keys.forecast, task.forecast, trained, strategy)
        given = trained, forecast, strategy
        clustered = inputs = None
        if strategy.clustering is not None:
            needs = _needs_of_clusters(strategy)
            clustered = step(keys.clustered, task.cluster, *given, windows, needs=needs)
        averaged = clustered if strategy.allocation == "equal" else None
        estimated = step(keys.estimated, task.estimate, *given, averaged, needs=Needs.DEVICE)
        if strategy.solver.has_inputs:
            inputs = step(keys.inputs, task.solver_inputs, *given)
        return [trained, forecast, clustered, estimated, inputs]


def unwrapped(value: Any, wrappers: Any) -> Any:
    """`value`, with the result of each of the `wrappers` in it, however deep in lists."""
    if isinstance(value, list):
        return [unwrapped(each, wrappers) for each in value]
    return value.result() if isinstance(value, wrappers) else value


def _needs_of_clusters(strategy: Strategy) -> Needs:
    """A named covariance and our own clusterings are known to run none of a user's code."""
    if isinstance(strategy.covariance, str) and not isinstance(strategy.clustering, Clusterer):
        return Needs.ANY_THREAD
    return Needs.CPU


def _keys(estimates: SharedEstimates) -> Steps:
    """What tells apart the steps that they need."""
    windows = estimates.windows
    strategy = estimates.strategy
    return Steps(
        trained=windows,
        forecast=(windows, "forecasts", forecasts_key(strategy)),
        clustered=(windows, "clusters", clusters_key(strategy)),
        estimated=(windows, "moments", moments_key(strategy)),
        inputs=(windows, "inputs", inputs_key(strategy)),
    )
