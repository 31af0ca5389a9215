"""Dataclasses of tensors whose first dimension counts problems."""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")
IN_CACHE = 2**18  # float64 numbers that a CPU works through without going to memory


def each_tensor(record: Record, change: Callable[[Tensor], Tensor]) -> Record:
    """A copy with `change` applied to every tensor, in nested records too."""
    source: Any = record
    changed: dict[str, Any] = {}
    for field in fields(source):
        value = getattr(source, field.name)
        if isinstance(value, Tensor):
            changed[field.name] = change(value)
        elif is_dataclass(value):
            changed[field.name] = each_tensor(value, change)
    return replace(source, **changed) if changed else record


def take(record: Record, index: Tensor | slice) -> Record:
    """The problems at `index`."""
    return each_tensor(record, lambda tensor: tensor[index])


def tiles(problems: int, seeds: int, most: int) -> Iterator[tuple[slice, slice]]:
    """Cover problems x seeds with rectangles of at most `most` pairs."""
    wide = min(seeds, most)
    tall = most // wide
    for first in range(0, problems, tall):
        for start in range(0, seeds, wide):
            yield slice(first, first + tall), slice(start, start + wide)


def single(record: Record, device: torch.device) -> Record:
    """The record on `device`, in the single precision in which swarms fly."""
    return each_tensor(
        record,
        lambda tensor: tensor.to(device, torch.float32 if tensor.is_floating_point() else None),
    )


def stack_padded(tensors: list[Tensor], fill: float = 0) -> Tensor:
    """Concatenate along the first dimension, padding the others to the largest."""
    shape = [max(sizes) for sizes in zip(*(tensor.shape[1:] for tensor in tensors), strict=True)]
    padded = []
    for tensor in tensors:
        whole = tensor.new_full([len(tensor), *shape], fill)
        whole[tuple(slice(size) for size in tensor.shape)] = tensor
        padded.append(whole)
    return torch.cat(padded)
