"""Copies between the host and a device.

A plain copy makes the host wait until the device has finished all that it was given, and the
device then idles until it is given more. Copies through pinned memory join its queue instead.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchswarm.runtime.devices import CPU, float64_device

_MOST_PINNED = 2**27  # bytes; PyTorch never returns pinned memory, and a longer copy hides its wait


def sent(
    values: Tensor | np.ndarray, device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """`values` on `device`. The host does not wait for a copy to a GPU."""
    tensor = values if isinstance(values, Tensor) else torch.tensor(values, device=CPU)
    if device.type != "cuda" or not tensor.is_cpu or tensor.nbytes > _MOST_PINNED:
        return tensor.to(device, dtype)
    with torch.cuda.device(device):  # or pinning would start up the current GPU too
        return tensor.to(CPU, dtype).contiguous().pin_memory().to(device, non_blocking=True)


def sent_like(values: Tensor | np.ndarray, other: Tensor) -> Tensor:
    return sent(values, other.device, other.dtype)


def in_float64(values: Tensor) -> Tensor:
    """Apple's GPUs have none, and can't convert on the way to the host either."""
    return values.to(float64_device(values.device)).double()


def all_sent(tensors: Iterable[Tensor], device: torch.device) -> list[Tensor]:
    """Each of `tensors` on `device`. To fetch them from a GPU, the host waits only once."""
    tensors = list(tensors)
    if all(each.device == device for each in tensors):
        return tensors
    sources = {each.device for each in tensors if each.is_cuda}
    if device != CPU or not sources:
        return [sent(each, device) for each in tensors]
    queued = [each.to(CPU, non_blocking=each.nbytes <= _MOST_PINNED) for each in tensors]
    for source in sources:
        torch.cuda.current_stream(source).synchronize()
    return [each.clone() for each in queued]  # results are kept, and must not stay pinned


def largest(values: Tensor) -> float:
    """On the host, and NaN if any is. NumPy takes a fraction of PyTorch's time on a few numbers."""
    if values.numel() == 1:
        return float(values.item())
    return float(values.numpy().max() if values.is_cpu else values.max())
