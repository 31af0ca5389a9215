"""Full single precision in matrix products, whatever the caller has chosen for its own."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

# The setting belongs to the process, so the first solve in changes it and the last out restores it.
_lock = threading.Lock()
_restore = ExitStack()
_inside = 0


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No TF32, bfloat16 or autocast inside. PyTorch's defaults are left untouched."""
    global _inside
    with _lock:
        if not _inside:
            _raise_precision(_restore.callback)
        _inside += 1
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        with _lock:
            _inside -= 1
            if not _inside:
                _restore.close()


def _raise_precision(afterwards: Callable[..., Any]) -> None:
    """PyTorch has one overall setting and, since 2.9, one per backend, and wants them to agree."""
    backends: Any = torch.backends
    newer = hasattr(backends, "fp32_precision")
    products = [backends.cuda.matmul, backends.mkldnn.matmul] if newer else []
    before = [product.fp32_precision for product in products]
    overall = "highest"
    with suppress(RuntimeError):  # it cannot be read once the backends have been set apart
        overall = torch.get_float32_matmul_precision()
    for product, precision in zip(products, before, strict=True):
        if overall != "highest" or precision not in ("none", "ieee"):
            afterwards(_put_back, product, precision)
            product.fp32_precision = "ieee"
    if overall != "highest":
        afterwards(torch.set_float32_matmul_precision, overall)
        torch.set_float32_matmul_precision("highest")


def _put_back(product: Any, precision: str) -> None:
    """A precision that was inherited from `torch.backends.fp32_precision` is inherited again."""
    product.fp32_precision = "none"
    if product.fp32_precision != precision:
        product.fp32_precision = precision
