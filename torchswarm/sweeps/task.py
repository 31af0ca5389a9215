"""The steps of a sweep that a runner carries out, here or on a worker.

Each market's windows are admitted, clustered and estimated once. Each stack then tries one seed if
seeds should not matter, and finishes a block of seeds at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from torchswarm.pipeline.decide import even_blocks
from torchswarm.pipeline.prepare import Prepared, estimated_problems, find_clusters
from torchswarm.pipeline.stopwatch import Stopwatch
from torchswarm.pipeline.training import Training
from torchswarm.results.case import Case
from torchswarm.results.parts import Part
from torchswarm.runtime.devices import CPU
from torchswarm.strategy import Strategy
from torchswarm.sweeps.chunk import Chunk, Estimated, SweepTerms
from torchswarm.sweeps.plan import Family, Stack


class Timed(NamedTuple):
    """What a step made, and the seconds that it spent in each stage."""

    value: Any
    seconds: dict[str, float]


# For each bundle: the results of `train`, of `cluster` or None, and of `estimate`.
Inputs = Sequence[Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Task:
    """A sweep's terms, whether its results are `stored`, and whether its steps are `remote`."""

    terms: SweepTerms
    stored: bool
    remote: bool

    def train(self, market: Case, family: Family) -> Timed:
        watch = Stopwatch()
        with watch.timing("estimation"):
            case = market.on(family.windows)
            training = Training.of(case)
        return Timed((case, training), watch.seconds)

    def cluster(self, trained: Timed, strategy: Strategy, family: Family) -> Timed:
        watch = Stopwatch()
        with watch.timing("clustering"):
            clusters = find_clusters(trained.value[1], strategy, family.lasts)
        return Timed(clusters, watch.seconds)

    def estimate(self, trained: Timed, clustered: Timed | None, strategy: Strategy) -> Timed:
        watch = Stopwatch()
        labels = None if clustered is None else clustered.value.labels
        with watch.timing("estimation"):
            device = self.terms.float64_device()
            problems = estimated_problems(trained.value[1], strategy, labels, device)
        return Timed(problems.to(CPU) if self.remote else problems, watch.seconds)

    def try_one_seed(self, stack: Stack, inputs: Inputs) -> Timed:
        """Its parts, if they turn out to be those of every seed."""
        watch = Stopwatch()
        trial = Chunk(self._estimated(stack, inputs), stack.blocks[0][:1], self.terms, watch)
        # Seeds can matter after all, in a window that the exact solver fails to settle.
        return Timed(None if trial.used_seeds else trial.parts(), watch.seconds)

    def finish(
        self, stack: Stack, inputs: Inputs, trial: Timed | None, earlier: Sequence[Timed]
    ) -> list[tuple[int, Any]]:
        """The parts of the stack's one block by market, packed if stored.

        The first part reports the time of the whole block, and of the `earlier` steps.
        """
        watch = Stopwatch(*(step.seconds for step in earlier))
        (seeds,) = stack.blocks
        runs: list[list[Part]]
        if trial is not None and trial.value is not None:
            runs = [[part.standing_for(seeds) for part in trial.value]]
        else:
            estimated = self._estimated(stack, inputs)
            blocks = even_blocks(seeds, stack.at_once)
            runs = [Chunk(estimated, block, self.terms, watch).parts() for block in blocks]
        lanes = [
            (bundle.family.market, trained.value[0].on(lane.windows))
            for bundle, (trained, _, _) in zip(stack.bundles, inputs, strict=True)
            for lane in bundle.lanes
        ]
        finished: list[tuple[int, Any]] = []
        for parts in runs:
            for (market, case), part in zip(lanes, parts, strict=True):
                origin = part.origin | {"seconds": {} if finished else watch.seconds}
                finished.append((market, self._kept(replace(part, origin=origin), case)))
        return finished

    def _estimated(self, stack: Stack, inputs: Inputs) -> list[Estimated]:
        device = self.terms.float64_device()
        found = []
        for bundle, (trained, clustered, estimated) in zip(stack.bundles, inputs, strict=True):
            problems = estimated.value.to(device)
            linkages = {}
            if clustered is not None:
                labels, linkages = clustered.value
                problems = replace(problems, clusters=torch.tensor(labels, device=device))
            case, training = trained.value
            prepared = Prepared(case, bundle.strategy, training, problems, None)
            found.append(Estimated(bundle, prepared, linkages))
        return found

    def _kept(self, part: Part, case: Case) -> Any:
        if not self.stored:
            return part
        from torchswarm.sweeps.storage.tables import pack  # PyArrow loads only for a stored run

        return pack(part, case)
