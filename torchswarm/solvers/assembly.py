"""Putting one solution together from those of its batches."""

from dataclasses import replace

import torch
from torch import Tensor

from torchswarm.problem.batched import Index, index_for
from torchswarm.runtime.transfers import sent, sent_like
from torchswarm.solvers.solution import Solution

_TENSORS = ("weights", "value", "gap", "status", "steps", "history")


def _tensors(solution: Solution) -> dict[str, Tensor]:
    return {name: each for name in _TENSORS if (each := getattr(solution, name)) is not None}


def widened(solution: Solution, like: Solution) -> Solution:
    """`solution` with its one column copied for each seed of `like`, if that has more."""
    seeds = like.value.shape[1]
    if solution.value.shape[1] >= seeds:
        return solution
    wider = {
        name: each.expand(-1, seeds, *each.shape[2:]).clone()
        for name, each in _tensors(solution).items()
    }
    return replace(solution, **wider)  # type: ignore[arg-type]


def put(
    whole: Solution,
    index: Index,
    part: Solution,
    columns: slice = slice(None),
    only: Tensor | None = None,
) -> Solution:
    """Write `part` into the problems at `index` and the seeds in `columns`, where `only` is set."""
    for name, source in _tensors(part).items():
        target = getattr(whole, name)[:, columns]
        source = sent_like(source, target)
        rows = index_for(target, index)
        if only is not None:
            chosen = sent(only, target.device).view(*only.shape, *[1] * (source.ndim - 2))
            source = source.where(chosen, target[rows])
        target[rows] = source
    engines = sorted({*whole.engine.split("+"), *part.engine.split("+")} - {""})
    shrunk_by = dict(whole._shrunk_by)
    if part._shrunk_by:
        positions = range(len(whole.status))[index] if isinstance(index, slice) else index.tolist()
        for at, hedges in part._shrunk_by.items():
            shrunk_by[positions[at]] = hedges | shrunk_by.get(positions[at], frozenset())
    return replace(
        whole,
        engine="+".join(engines),
        used_seeds=whole.used_seeds or part.used_seeds,
        _shrunk_by=shrunk_by,
    )


def released(solution: Solution) -> Solution:
    """With ordinary tensors, which the caller may change or take gradients through."""
    own = {
        name: each.clone(memory_format=torch.contiguous_format)
        if each.is_inference()
        else each.contiguous()
        for name, each in _tensors(solution).items()
    }
    return replace(solution, engine=solution.engine or "none", **own)  # type: ignore[arg-type]
