"""Cuts problems x seeds into pieces whose swarms fit the CPU's cache or the device's memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchswarm.errors import InputError, keyword, parameter
from torchswarm.runtime import threads
from torchswarm.runtime.memory import check_fits, free_bytes, is_out_of_memory
from torchswarm.solvers.search.engines.shared import SwarmResult
from torchswarm.solvers.search.settings import SwarmSettings
from torchswarm.solvers.search.space import SearchSpace

# Bytes of working memory. More would only leave the CPU's cache, or crowd a GPU that is busy.
BUDGET = {"cpu": 2**25, "mps": 2**29, "cuda": 2**32}
MOST_CACHES = 8  # CPU threads whose budgets add up
SHARE = 0.4  # of free memory; a CUDA graph keeps its own copy of a step's temporaries
_ARRAYS = 8  # about how many times over a swarm holds its largest array
_FEWER = "use fewer " + parameter("particles")

Engine = Callable[[SearchSpace, SwarmSettings, Tensor, bool], SwarmResult]


def run_in_chunks(
    run: Engine, space: SearchSpace, swarm: SwarmSettings, seeds: Tensor, trace: bool, numbers: int
) -> SwarmResult:
    """Call `run` on as many swarms at a time as fit, when each works on `numbers` floats."""
    problems, width = space.lower.shape
    count = seeds.shape[1]
    device = space.lower.device
    size = 4 * (numbers + 4 * swarm.iterations * trace)
    one_swarm = f"one swarm of {swarm.particles} particles"
    if device.type == "cpu":  # where running out ends the process, and can't be retried
        check_fits(size, one_swarm, _FEWER + ", rows or groups", by_machine=True)
    weights = space.lower.new_empty(problems, count, width)
    steps = space.lower.new_empty(problems, count, dtype=torch.int32)
    history = weights.new_empty(problems, count, swarm.iterations, device="cpu") if trace else None
    seeds = seeds.expand(problems, -1)

    def run_piece(rows: slice, columns: slice) -> None:
        own_seeds = seeds[rows, columns]
        with threads.sized_for(own_seeds.numel() * numbers / _ARRAYS):
            result = run(space.take(rows), swarm, own_seeds, trace)
        weights[rows, columns] = result.weights
        steps[rows, columns] = result.steps
        if history is not None and result.history is not None:
            history[rows, columns] = result.history.cpu()

    most = max(1, budget(device) // size)
    pending = [(slice(0, problems), slice(0, count))]
    while pending:
        rows, columns = pending.pop()
        swarms = (rows.stop - rows.start) * (columns.stop - columns.start)
        if swarms <= most:
            try:
                run_piece(rows, columns)
                continue
            except RuntimeError as error:  # the retry is outside, where its arrays are free
                if not is_out_of_memory(error):
                    raise
                if swarms == 1:
                    need = f" needs about {size / 2**20:,.0f} MiB, more than is free on {device}; "
                    remedy = _FEWER + ", or " + keyword("device", "cpu")
                    raise InputError(one_swarm + need + remedy) from error
                most = (swarms + 1) // 2
        if columns.stop - columns.start > 1:  # seeds first: problems with one seed share its draws
            pending += [(rows, half) for half in _halves(columns)]
        else:
            pending += [(half, columns) for half in _halves(rows)]
    return SwarmResult(weights, steps, history)


def budget(device: torch.device) -> int:
    """The bytes that one chunk may use."""
    if device.type == "cpu":
        return BUDGET["cpu"] * min(MOST_CACHES, threads.available())
    if device.type == "mps":
        return BUDGET["mps"]
    return min(BUDGET["cuda"], int(SHARE * free_bytes(device)))


def _halves(span: slice) -> tuple[slice, slice]:
    middle = (span.start + span.stop) // 2
    return slice(middle, span.stop), slice(span.start, middle)
