"""One chunk of a sweep: a batch's settings under some seeds, solved and backtested."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchswarm.errors import Message
from torchswarm.pipeline.decide import Backend, decide, differs_by_seed, problem_bytes
from torchswarm.pipeline.prepare import Prepared, mandate_of
from torchswarm.pipeline.stopwatch import Stopwatch
from torchswarm.pipeline.variants import Variants
from torchswarm.problem.batched import concatenate_padded
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.problems import Problems
from torchswarm.results.case import Case
from torchswarm.results.parts import Part
from torchswarm.runtime.devices import CPU, float64_device
from torchswarm.runtime.transfers import all_sent, sent
from torchswarm.solvers.assembly import released
from torchswarm.solvers.base import Job
from torchswarm.solvers.chain import Chain, Refuted, can_chain
from torchswarm.solvers.driver import solving
from torchswarm.solvers.explain import conflicts
from torchswarm.solvers.placement import offered, placed
from torchswarm.solvers.solution import Solution
from torchswarm.strategy import is_nested
from torchswarm.sweeps.ledger import Ledger, Targets
from torchswarm.sweeps.plan import SharedEstimates
from torchswarm.sweeps.shrinking import Hedges
from torchswarm.sweeps.turns import Turns, chained_bytes

_JOINED_ON_CPU = 2**25  # bytes; larger arrays spend their time in page faults
_WORTH_A_BATCH = 20  # problems, however large


@dataclass(frozen=True)
class SweepOptions(Backend):
    """`fallback` is one of `FALLBACKS`, and `forecast` asks for the forecast metrics.

    `memory` bounds the bytes of the problems that are joined at once. Only a sweep that
    `is_large` looks for a GPU before it solves.
    """

    fallback: str
    forecast: bool
    memory: float
    is_large: bool

    def job(self, *, trace: bool = False) -> Job:
        job = super().job(trace=trace)
        return offered(job) if self.is_large else job


class Estimated(NamedTuple):
    """The estimates that some backtests share, and the trees where their schedules end."""

    shared: SharedEstimates
    prepared: Prepared
    linkages: dict[int, np.ndarray]


class Chunk:
    """Building one decides on every window and trades. `parts` then scores the outcome.

    Attributes:
        used_seeds: False if no seed played a part, so that any other would give the same.
    """

    def __init__(
        self, batch: Sequence[Estimated], seeds: np.ndarray, options: SweepOptions, watch: Stopwatch
    ) -> None:
        self._batch = batch
        self._seeds = seeds
        self._options = options
        self._watch = watch
        self._strategy = batch[0].shared.strategy
        self._job = options.job()
        self._engines: set[str] = set()
        self._devices: set[str] = set()
        self._hedges = Hedges()
        self.used_seeds = bool(self._strategy.resample)
        self._variants: list[Variants] = []
        self._ledgers: list[list[Ledger]] = []
        for shared, prepared, _ in batch:
            with watch.timing("solve"):
                windows = np.unique(
                    np.concatenate([schedule.positions for schedule in shared.schedules])
                )
                self._variants.append(Variants.of(prepared, shared.variants, windows))
        if not differs_by_seed(*batch[0].shared.variants[0]):
            self._decide_at_once()
            return
        strategy = self._strategy
        try:
            self._step_through_dates(may_chain=not (strategy.resample or is_nested(strategy)))
        except Refuted:
            self._step_through_dates(may_chain=False)
        for variants in self._variants:
            variants.conclude()

    def parts(self) -> list[Part]:
        """A part for each schedule on each set of estimates."""
        origin = {
            "engine": "+".join(sorted(self._engines - {"none"})) or "none",
            "device": "+".join(sorted(self._devices)),
        }
        parts = []
        with self._watch.timing("backtest"):
            for (_, _, linkages), ledgers in zip(self._batch, self._ledgers, strict=True):
                for ledger in ledgers:
                    linkage = linkages.get(int(ledger.schedule.positions[-1]))
                    notes = origin | ledger.shrinking(self._hedges)
                    parts.append(ledger.part(notes, linkage, forecast=self._options.forecast))
        return parts

    def _open_ledgers(self, device: torch.device) -> None:
        common = self._seeds, self._options.fallback, device
        self._ledgers = []
        with self._watch.timing("backtest"):
            for (shared, prepared, _), variants in zip(self._batch, self._variants, strict=True):
                remedy = partial(_remedy, shared, variants)
                self._ledgers.append(
                    [Ledger(schedule, prepared, remedy, *common) for schedule in shared.schedules]
                )

    def _decide_at_once(self) -> None:
        """Solve each distinct pair of a variant and a window, whichever schedules need it."""
        pairs: list[tuple[np.ndarray, np.ndarray]] = []  # by estimates: windows and variants
        places = []  # by ledger: where its decisions [V, W] are among all the solved pairs
        for shared, *_ in self._batch:
            # A pair is numbered window x stride + variant, so that repeats are equal numbers,
            # and problems that share a covariance are neighbours.
            stride = len(shared.variants)
            wanted = [
                schedule.positions * stride + schedule.distinct_variants[:, None]
                for schedule in shared.schedules
            ]
            distinct = np.unique(np.concatenate([each.ravel() for each in wanted]))
            done = sum(len(windows) for _, windows in pairs)
            places += [done + distinct.searchsorted(each) for each in wanted]
            pairs.append(np.divmod(distinct, stride))
        with self._watch.timing("solve"):
            solved = _joined([self._solve(piece, self._seeds) for piece in self._pieces(pairs)])
        self._open_ledgers(solved.weights.device)
        ledgers = [ledger for of_bundle in self._ledgers for ledger in of_bundle]
        with self._watch.timing("backtest"):
            for ledger, rows in zip(ledgers, places, strict=True):
                # From [V, W, S, ...] to the ledger's [V x S, W, ...].
                picked = (field[sent(rows, field.device)] for field in solved)
                by_row = (field.transpose(1, 2).flatten(0, 1) for field in picked)
                weights, status, *figures = by_row
                ledger.trade(weights, status)
                ledger.record(status, *figures)

    def _pieces(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> Iterator[list[Problems]]:
        """Each window's covariance is copied, so only so many problems are stated at once."""
        sharing = min(len(windows) / len(np.unique(windows)) for windows, _ in pairs)
        most = self._most_problems(partial(problem_bytes, self._strategy, sharing=sharing))
        piece: list[Problems] = []
        for variants, (windows, which) in zip(self._variants, pairs, strict=True):
            for first in range(0, len(which), most):
                rows = slice(first, first + most)
                if sum(map(len, piece)) + len(which[rows]) > most:
                    yield piece
                    piece = []
                piece.append(variants.problems(which[rows], windows[rows]))
        yield piece

    def _most_problems(self, size: Callable[[Case], int]) -> int:
        widest = max(size(each.prepared.case) for each in self._batch)
        memory = self._options.memory
        if self._job.device.type != "cuda":
            memory = min(memory, max(_JOINED_ON_CPU, _WORTH_A_BATCH * widest))
        return max(1, int(memory // widest))

    def _step_through_dates(self, *, may_chain: bool) -> None:
        """One batch for each schedule's first decision, one for the second, and so on."""
        turns = self._turns(float64_device(self._job.device) if self._job.is_named else CPU)
        if self._job.device != CPU and not self._job.is_named:  # the books go where the solves do
            task = as_objective(self._strategy.objective), self._strategy.solver
            first = turns.without_holdings(range(1))
            self._job = replace(placed(self._job, first, 1, *task), is_named=True)
            turns = self._turns(self._job.exact_device)
        at_once = self._most_problems(partial(chained_bytes, self._strategy)) // turns.widest
        for steps in turns.in_blocks(at_once):
            if not (may_chain and len(steps) > 1 and self._chained(turns, steps)):
                for step in steps:
                    self._take_turn(turns, step)

    def _turns(self, device: torch.device) -> Turns:
        self._open_ledgers(device)
        return Turns(self._variants, self._ledgers, self._seeds)

    def _take_turn(self, turns: Turns, step: int) -> None:
        with self._watch.timing("estimation"):
            problems = turns.problems(step)
        with self._watch.timing("solve"):
            solved = self._solve(problems, turns.seeds(sum(map(len, problems))))
        with self._watch.timing("backtest"):
            turns.trade(step, solved.weights, solved.status)
            turns.record(range(step, step + 1), solved)

    def _chained(self, turns: Turns, steps: range) -> bool:
        """Take these turns as a `Chain`, if they can be one."""
        task = as_objective(self._strategy.objective), self._strategy.solver, self._job
        with self._watch.timing("estimation"):
            problems = turns.without_holdings(steps)
        if not can_chain(problems, turns.widest, *task):
            return False
        timing = self._watch.timing
        with solving(problems.take(slice(turns.widest)), 1, *task[:2]):
            with timing("solve"):
                chain = Chain(problems, torch.tensor(turns.seeds(len(problems)), device=CPU), *task)
            for step in steps:
                with timing("solve"):
                    weights, status = chain.decide(turns.holdings(step))
                with timing("backtest"):
                    turns.trade(step, weights, status)
            with timing("solve"):
                solution = chain.verified()
        turns.record(steps, self._targets(released(solution)))
        return True

    def _solve(self, problems: list[Problems], seeds: np.ndarray) -> Targets:
        return self._targets(decide(Problems.join(problems), seeds, self._strategy, self._job))

    def _targets(self, solution: Solution) -> Targets:
        self._engines.update(solution.engine.split("+"))
        self._devices.add(solution.device)
        self.used_seeds |= solution.used_seeds
        status, value, gap = all_sent((solution.status, solution.value, solution.gap), CPU)
        return Targets(solution.weights, status, value, gap, self._hedges.numbered(solution))


def _remedy(shared: SharedEstimates, variants: Variants, variant: int, window: int) -> Message:
    """For a decision that is infeasible, whatever is held."""
    problem = variants.problems(np.array([variant]), np.array([window]))
    if variants.takes_holdings:
        problem = replace(problem, holdings=problem.mean.new_zeros(1, problem.count_columns()))
    prepared = replace(variants.prepared, strategy=shared.variants[variant].strategy)
    return conflicts.remedy(mandate_of(prepared, problem, window))


def _joined(pieces: list[Targets]) -> Targets:
    """The weights are on the GPU if any piece left them there."""
    weights, *figures = zip(*pieces, strict=True)
    device = next((each.device for each in weights if not each.is_cpu), CPU)
    return Targets(*(concatenate_padded(each, 0) for each in (all_sent(weights, device), *figures)))
