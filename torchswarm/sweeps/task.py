"""The steps of a sweep that a runner carries out, here or on a worker.

Each market's windows are admitted, forecast, clustered and estimated once. Each batch then tries
one seed if seeds should not matter, and finishes a block of seeds at a time.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchswarm.errors import held_back
from torchswarm.pipeline.decide import even_blocks
from torchswarm.pipeline.prepare import Prepared, estimated_problems, find_clusters, with_own_values
from torchswarm.pipeline.stopwatch import Stopwatch
from torchswarm.pipeline.training import Training
from torchswarm.problem.problems import Problems
from torchswarm.results.case import Case
from torchswarm.results.parts import Part
from torchswarm.runtime import threads
from torchswarm.runtime.devices import CPU, float64_device
from torchswarm.strategy import Strategy
from torchswarm.sweeps.chunk import Chunk, Estimated, SweepOptions
from torchswarm.sweeps.plan import SharedBatch, SharedWindows


class Timed(NamedTuple):
    """What a step made, the seconds that it spent in each stage, and a worker's warnings."""

    value: Any
    seconds: dict[str, float]
    warnings: Sequence[str] = ()


class Steps(NamedTuple):
    """The result of each step towards one set of estimates, or None for no need."""

    trained: Any
    forecast: Any
    clustered: Any
    estimated: Any
    inputs: Any


class Traded(NamedTuple):
    """A `part`, with the position of its `market`, and that market on the part's schedule."""

    market: int
    case: Case
    part: Part


Inputs = Sequence[Sequence[Any]]  # the `Steps` of each set of estimates in a batch


@dataclass(frozen=True, eq=False)
class Task:
    """A sweep's options, whether its results are `stored`, and whether a step `holds_warnings`."""

    options: SweepOptions
    stored: bool
    holds_warnings: bool

    def train(self, market: Case, windows: SharedWindows) -> Timed:
        case = market.on(windows.union)
        return self._timed("estimation", lambda: (case, Training.of(case)))

    def forecast(self, trained: Timed, strategy: Strategy) -> Timed:
        return self._timed("estimation", lambda: self._here(trained.value[1]).forecasts(strategy))

    def cluster(
        self, trained: Timed, forecast: Timed, strategy: Strategy, windows: SharedWindows
    ) -> Timed:
        training = _covered(trained, forecast)
        return self._timed("clustering", lambda: find_clusters(training, strategy, windows.lasts))

    def estimate(
        self, trained: Timed, forecast: Timed, strategy: Strategy, clustered: Timed | None
    ) -> Timed:
        def problems() -> Problems:
            labels = None if clustered is None else clustered.value.labels
            return estimated_problems(self._here(_covered(trained, forecast)), strategy, labels)

        return self._timed("estimation", problems)

    def solver_inputs(self, trained: Timed, forecast: Timed, strategy: Strategy) -> Timed:
        return self._timed(
            "estimation", lambda: _covered(trained, forecast).solver_inputs(strategy)
        )

    def try_one_seed(self, batch: SharedBatch, inputs: Inputs) -> Timed:
        """Its parts, if they turn out to be those of every seed."""
        watch = Stopwatch()
        with held_back(self.holds_warnings) as said, _threads_for(batch, seeds=1):
            trial = Chunk(self._estimated(batch, inputs), batch.blocks[0][:1], self.options, watch)
            # Seeds can matter after all, in a window that the exact solver fails to settle.
            return Timed(None if trial.used_seeds else trial.parts(), watch.seconds, said)

    def finish(
        self, batch: SharedBatch, inputs: Inputs, trial: Timed | None, earlier: Sequence[Timed]
    ) -> list[Traded]:
        """The parts of the batch's one block.

        The first part reports the time and the warnings of the whole block and the `earlier` steps.
        """
        watch = Stopwatch(*(step.seconds for step in earlier))
        (seeds,) = batch.blocks
        said = [text for step in earlier for text in step.warnings]
        runs: list[list[Part]]
        if trial is not None and trial.value is not None:
            runs = [[part.standing_for(seeds) for part in trial.value]]
        else:
            estimated = self._estimated(batch, inputs)
            blocks = even_blocks(seeds, batch.at_once)
            with held_back(self.holds_warnings) as own, _threads_for(batch, len(blocks[0])):
                runs = [Chunk(estimated, block, self.options, watch).parts() for block in blocks]
            said += own
        cases = [
            (estimates.windows.market, trained.value[0].on(schedule.windows))
            for estimates, (trained, *_) in zip(batch.estimates, inputs, strict=True)
            for schedule in estimates.schedules
        ]
        finished: list[Traded] = []
        for parts in runs:
            for (market, case), part in zip(cases, parts, strict=True):
                origin = part.origin | {"seconds": {} if finished else watch.seconds}
                if said and not finished:
                    origin["warnings"] = list(dict.fromkeys(said))
                finished.append(Traded(market, case, replace(part, origin=origin)))
        return finished

    def keep(self, finished: list[Traded]) -> list[tuple[int, Any]]:
        """The parts by market, packed if they are to be stored."""
        if not self.stored:
            return [(market, part) for market, _, part in finished]
        from torchswarm.sweeps.storage.tables import pack  # PyArrow loads only for a stored run

        return [(market, pack(part, case)) for market, case, part in finished]

    def _estimated(self, batch: SharedBatch, inputs: Inputs) -> list[Estimated]:
        found = []
        for estimates, steps in zip(batch.estimates, inputs, strict=True):
            trained, forecast, clustered, estimated, own = steps
            problems = with_own_values(estimated.value, forecast.value, own and own.value)
            linkages = {}
            if clustered is not None:
                labels, linkages = clustered.value
                problems = replace(problems, clusters=torch.tensor(labels, device=CPU))
            training = self._here(_covered(trained, forecast))
            prepared = Prepared(trained.value[0], estimates.strategy, training, problems, None)
            found.append(Estimated(estimates, prepared, linkages))
        return found

    def _here(self, training: Training) -> Training:
        """Each of Dask's workers has a device of its own."""
        return training.on(float64_device(self.options.job().device))

    def _timed(self, stage: str, make: Callable[[], Any]) -> Timed:
        watch = Stopwatch()
        with watch.timing(stage), held_back(self.holds_warnings) as said:
            value = make()
        return Timed(value, watch.seconds, said)


def _threads_for(batch: SharedBatch, seeds: int) -> AbstractContextManager[None]:
    """By the most returns that one schedule earns. A solve chooses for itself."""
    schedules = (schedule for estimates in batch.estimates for schedule in estimates.schedules)
    earned = (
        len(each.names) * each.windows.paths * np.ptp(each.windows.edges) for each in schedules
    )
    return threads.sized_for(seeds * max(earned))


def _covered(trained: Timed, forecast: Timed) -> Training:
    return trained.value[1].covered_by(forecast.value)
