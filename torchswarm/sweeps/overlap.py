"""Keeping a GPU fed: the CPU clusters the next chunk and packs the last while it solves one."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import cached_property
from typing import Any

from torchswarm.results.case import Case
from torchswarm.runtime.threads import cancelling_pool
from torchswarm.sweeps.plan import SharedBatch
from torchswarm.sweeps.runners import Finished, Needs, Runner, unwrapped
from torchswarm.sweeps.task import Task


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
