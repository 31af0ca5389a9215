"""Repeats work on a GPU by replaying a CUDA graph, which spares a launch for each operation."""

import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache

import torch

WORTH_A_GRAPH = 4  # repeats: one warms up, and recording costs about as much as another

Work = Callable[[], None]

_recording = threading.Lock()  # PyTorch allows one recording at a time
_refused: set[torch.device] = set()


def repeat(work: Work, times: int, device: torch.device, *, recordable: bool) -> Iterator[None]:
    """Do `work` up to `times` times, yielding after each.

    Recordable work changes tensors in place, reads none on the host and has no other effect.
    """
    if recordable and device.type == "cuda" and times >= WORTH_A_GRAPH and device not in _refused:
        work = _run_and_record(work, device)
        times = times - 1
        yield
    for _ in range(times):
        work()
        yield


def _run_and_record(work: Work, device: torch.device) -> Work:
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
                return _record(work, side, device)
        finally:
            own.wait_stream(side)


def _record(work: Work, stream: torch.cuda.Stream, device: torch.device) -> Work:
    """Recording runs nothing, so a failure leaves the tensors as they were."""
    graph = torch.cuda.CUDAGraph()
    try:
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            work()
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        _refused.add(device)
        warnings.warn(
            f"a CUDA graph could not be recorded on {device} ({error}); swarms there will run "
            "without one, to the same results but more slowly",
            RuntimeWarning,
            stacklevel=2,
        )
        return work
    return graph.replay


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)
