"""What the benchmarks share: the devices to try, and a stopwatch."""

import time
from collections.abc import Callable
from typing import Any

import torch

from torchswarm.runtime.devices import CPU, Device, default_device
from torchswarm.solvers.search.engines import pick_device

SECONDS = 1.0


def devices(device: Device) -> list[torch.device]:
    if device not in (None, "auto"):
        return [pick_device(device)]
    present = {"cpu": True, "cuda": default_device() != CPU, "mps": torch.mps.device_count()}
    return [torch.device(name) for name, found in present.items() if found]


def grown(run: Callable[[int], Any], size: int, most: int) -> tuple[int, float]:
    """The size at which `run(size)` takes about a second, or else `most`, and its seconds there."""
    while True:
        start = time.perf_counter()
        run(size)
        seconds = time.perf_counter() - start
        if seconds > SECONDS / 2 or size >= most:
            return size, seconds
        size = min(most, size * min(16, round(SECONDS / seconds)))


def failure(error: Exception) -> dict[str, Any]:
    return {"passed": False, "note": f"{type(error).__name__}: {error}"}
