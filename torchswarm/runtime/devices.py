"""Choosing a device."""

import torch

from torchswarm.errors import InputError, keyword, parameter

CPU = torch.device("cpu")
Device = str | torch.device | None


def available_device(device: Device, *, use_gpu: bool = True) -> torch.device:
    """The device named. For None or "auto", CUDA if there is one and `use_gpu` allows it."""
    if device is None or device == "auto":
        device = "cuda" if use_gpu and torch.cuda.is_available() else "cpu"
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
    return chosen


def float64_device(device: torch.device) -> torch.device:
    """Where the double-precision work for `device` is done. Apple's GPUs have no float64."""
    return CPU if device.type == "mps" else device
