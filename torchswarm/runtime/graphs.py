"""Repeats work on a GPU by replaying a CUDA graph, which spares a launch for each operation."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import TypeVar, cast

import torch
from torch import Tensor

WORTH_A_GRAPH = 4  # repeats: one warms up, and recording costs about as much as another

Work = Callable[[], None]
Part = TypeVar("Part", bound=Callable[..., Sequence[Tensor | None]])

_recording = threading.Lock()  # PyTorch allows one recording at a time
_refused: set[tuple[torch.device, str]] = set()


def repeat(
    work: Work, times: int, device: torch.device, *, recordable: bool = True, kind: str = "swarms"
) -> Iterator[None]:
    """Do `work` up to `times` times, yielding after each.

    Recordable work changes tensors in place, reads none on the host and has no other effect. If it
    can't be recorded after all, no more work of its `kind` is.
    """
    is_worth_it = recordable and device.type == "cuda" and times >= WORTH_A_GRAPH
    if is_worth_it and (device, kind) not in _refused:
        work = _run_and_record(work, device, kind)
        times = times - 1
        yield
    for _ in range(times):
        work()
        yield


def finish(step: Work, steps: int, device: torch.device, *, recordable: bool) -> None:
    """Take all the steps of a swarm's finish."""
    for _ in repeat(step, steps, device, recordable=recordable, kind="finishes"):
        pass


def recorded(part: Part, device: torch.device, *, wanted: bool, kind: str) -> Part:
    """`part` of a step that can't be recorded whole, since it also calls a user's code.

    It is recordable work, but for taking tensors of fixed shapes and giving a tuple of them.
    """
    if not (wanted and device.type == "cuda"):
        return part
    inputs: list[Tensor] = []
    outputs: list[Tensor | None] = []
    replay: Work | None = None

    def work() -> None:
        found = part(*inputs)
        if not outputs:
            outputs.extend(map(_copy, found))
        else:
            overwrite(*([each for each in side if each is not None] for side in (outputs, found)))

    def call(*given: Tensor) -> Sequence[Tensor | None]:
        nonlocal replay
        if replay is not None:
            overwrite(inputs, given)
            replay()
        elif (device, kind) in _refused:
            return part(*given)
        else:
            inputs.extend(each.clone() for each in given)
            replay = _run_and_record(work, device, kind)
        return tuple(map(_copy, outputs))

    return cast(Part, call)


def _copy(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.clone()


def overwrite(state: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    """How recordable work hands its results on to its next run."""
    for target, value in zip(state, values, strict=True):
        target.copy_(value)


def _run_and_record(work: Work, device: torch.device, kind: str) -> Work:
    """Do `work` once, and return the fastest way to do it again.

    The run is on the stream that then records, because cuBLAS sets itself up for each stream.
    """
    with _recording, torch.cuda.device(device):
        own = torch.cuda.current_stream()
        side = _side_stream(device)
        side.wait_stream(own)
        try:
            with torch.cuda.stream(side):
                work()
                return _record(work, side, device, kind)
        finally:
            own.wait_stream(side)


def _record(work: Work, stream: torch.cuda.Stream, device: torch.device, kind: str) -> Work:
    """Recording runs nothing, so a failure leaves the tensors as they were."""
    graph = torch.cuda.CUDAGraph()
    try:
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            work()
    except RuntimeError as error:
        _release_generator(stream)
        if isinstance(error, torch.OutOfMemoryError):
            raise
        _refused.add((device, kind))
        warnings.warn(
            f"a CUDA graph could not be recorded on {device} ({error}); {kind} there will run "
            "without one, to the same results but more slowly",
            RuntimeWarning,
            stacklevel=2,
        )
        return work
    return graph.replay


def _release_generator(stream: torch.cuda.Stream) -> None:
    """On older PyTorch, only a recording that ends well takes the random generator out of capture.

    Until then, each of the user's own random draws on this GPU would raise.
    """
    with suppress(RuntimeError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the graph is empty
        with torch.cuda.graph(
            torch.cuda.CUDAGraph(), stream=stream, capture_error_mode="thread_local"
        ):
            pass


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)
