"""Keeping a GPU fed: the CPU clusters the next chunk and packs the last while it solves one."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import cached_property
from typing import Any

from torchswarm.pipeline.decide import differs_by_seed
from torchswarm.pipeline.prepare import reads_scenarios
from torchswarm.pipeline.sizes import keeps_factors
from torchswarm.problem.objectives import as_objective
from torchswarm.results.case import Case
from torchswarm.runtime.threads import cancelling_pool
from torchswarm.solvers.placement import likely_route, swarm_route, thresholds
from torchswarm.sweeps.admission import Backtest
from torchswarm.sweeps.plan import SharedBatch
from torchswarm.sweeps.runners import Finished, Needs, Runner, unwrapped
from torchswarm.sweeps.task import Task


def is_worth_a_gpu(backtests: Sequence[Backtest], seeds: int) -> bool:
    """Whether the work that a sweep can do at once reaches some route's threshold."""
    work: Counter[str] = Counter()
    for each in backtests:
        strategy, kind = each.strategy, each.kind
        takes_turns = differs_by_seed(strategy, each.setting.costs)
        problems = (1 if takes_turns else len(each.case.windows)) * (seeds if kind.seeded else 1)
        if kind.evaluations:
            route = swarm_route(as_objective(strategy.objective))
            work[route] += problems * len(each.case.assets) * kind.evaluations
        elif strategy.solver.optimises:
            form = {
                "on_scenarios": reads_scenarios(strategy),
                "has_factors": keeps_factors(strategy),
            }
            work[likely_route(**form)] += problems
    least = thresholds()
    return any(amount >= least[route] for route, amount in work.items())


class OverlappingRunner(Runner):
    """The caller's thread drives the GPU, on the caller's stream, and runs any user's code."""

    has_gpus = True
    holds_warnings = True

    def run(self, plan: Sequence[SharedBatch], cases: Sequence[Case], task: Task) -> Finished:
        packing: deque[Future[Any]] = deque()

        def collect(leave: int) -> Finished:
            while len(packing) > leave:
                yield from packing.popleft().result()

        with cancelling_pool(1) as self._preparing, cancelling_pool(1) as packer:
            try:
                for finish in _one_ahead(self._steps(plan, cases, task)):
                    packing.append(packer.submit(task.keep, finish.result()))
                    yield from collect(leave=1)
                yield from collect(leave=0)
            except (Exception, KeyboardInterrupt):
                yield from collect(leave=0)  # what was finished is still stored
                raise

    def _call(self, function: Callable[..., Any], *arguments: Any, needs: Needs = Needs.CPU) -> Any:
        def call() -> Any:
            return function(*unwrapped(list(arguments), (Future, _Deferred)))

        if needs == Needs.DEVICE:
            return _Deferred(call)
        return self._preparing.submit(call) if needs == Needs.ANY_THREAD else call()


class _Deferred:
    """A call that is made when its result is first asked for."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self._call = call

    @cached_property
    def _value(self) -> Any:
        value = self._call()
        del self._call  # it holds the estimates
        return value

    def result(self) -> Any:
        return self._value


def _one_ahead(steps: Iterator[Any]) -> Iterator[Any]:
    """Each step, once the preparation of the next has been started."""
    current = next(steps, None)
    while current is not None:
        following = next(steps, None)
        yield current
        current = following
