"""The loops over vectors in which both kernels spend their time."""

from typing import Any

from torchswarm.runtime.jit import inner, reduction


@inner
def add(total: Any, multiple: float, vector: Any) -> None:
    for at in range(len(total)):
        total[at] += multiple * vector[at]


@reduction
def dot(left: Any, right: Any, size: int) -> float:
    total = 0.0
    for at in range(size):
        total += left[at] * right[at]
    return total
