"""Choosing a device."""

import warnings
from functools import cache

import torch

from torchswarm.errors import InputError, keyword, parameter

CPU = torch.device("cpu")
Device = str | torch.device | None


def named_device(device: str | torch.device) -> torch.device:
    """It must be there, and work."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            parameter("device") + f" is {device!r}; choose 'cpu', 'cuda', 'cuda:1' or 'mps'"
        ) from error
    present = {"cpu": lambda: 1, "cuda": torch.cuda.device_count, "mps": torch.mps.device_count}
    if chosen.type not in present or (chosen.index or 0) >= present[chosen.type]():
        raise InputError(
            f"device {device!r} is not available on this machine; use " + keyword("device", "cpu")
        )
    if chosen.type == "cuda" and (fault := _fault(chosen)):
        raise InputError(f"{fault}, or use " + keyword("device", "cpu"))
    return chosen


def default_device() -> torch.device:
    """The current GPU if there is one that works, and else the CPU.

    Asking starts CUDA, which then fails in any process that is forked later. So only a job that is
    large enough to move asks.
    """
    gpu = torch.device("cuda")
    if not torch.cuda.is_available():
        return CPU
    if fault := _fault(gpu):
        _warn_once(f"{fault}. Until then the CPU does the work")
    return CPU if fault else gpu


def float64_device(device: torch.device) -> torch.device:
    """Where the double-precision work for `device` is done. Apple's GPUs have no float64."""
    return CPU if device.type == "mps" else device


@cache
def _fault(gpu: torch.device) -> str:
    """CUDA is available even on a card that this build of PyTorch has no kernels for."""
    try:
        _probe(gpu)
    except (RuntimeError, AssertionError) as error:  # the latter is PyTorch's for "no CUDA"
        if isinstance(error, torch.OutOfMemoryError):
            return ""  # it is busy now, and may be free later
        cause = str(error).strip().partition("\n")[0]
        return f"PyTorch can't run on {gpu} ({cause}); install a build that supports this GPU"
    return ""


def _probe(gpu: torch.device) -> None:
    torch.ones(1, dtype=torch.float64, device=gpu).add_(1)


@cache
def _warn_once(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=3)
