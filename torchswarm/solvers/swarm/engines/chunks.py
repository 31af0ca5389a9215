"""Cuts problems x seeds into pieces whose swarms fit the CPU's cache or the device's memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.problem.batched import take
from torchswarm.problem.fitness import Landscape
from torchswarm.solvers.swarm.engines.flight import Flight
from torchswarm.solvers.swarm.settings import Swarm

# Bytes of working memory. More would only leave the CPU's cache, or crowd a GPU that is busy.
BUDGET = {"cpu": 2**25, "mps": 2**29, "cuda": 2**32}
SHARE = 0.4  # of free memory; a CUDA graph keeps its own copy of a step's temporaries

Engine = Callable[[Landscape, Swarm, Tensor, bool], Flight]


def fly_in_chunks(
    fly: Engine, land: Landscape, swarm: Swarm, seeds: Tensor, trace: bool, numbers: int
) -> Flight:
    """Run `fly` on as many swarms at a time as fit, when each works on `numbers` floats."""
    (problems, width), count, device = land.mean.shape, seeds.shape[1], land.mean.device
    weights = land.mean.new_empty(problems, count, width)
    steps = land.mean.new_empty(problems, count, dtype=torch.int32)
    history = weights.new_empty(problems, count, swarm.iterations, device="cpu") if trace else None
    seeds, size = seeds.expand(problems, -1), 4 * (numbers + 4 * swarm.iterations * trace)

    def run(rows: slice, columns: slice) -> None:
        flight = fly(take(land, rows), swarm, seeds[rows, columns], trace)
        weights[rows, columns], steps[rows, columns] = flight.weights, flight.steps
        if history is not None and flight.history is not None:
            history[rows, columns] = flight.history.cpu()

    most, pending = max(1, budget(device) // size), [(slice(0, problems), slice(0, count))]
    while pending:
        rows, columns = pending.pop()
        swarms = (rows.stop - rows.start) * (columns.stop - columns.start)
        if swarms <= most:
            try:
                run(rows, columns)
                continue
            except (
                torch.OutOfMemoryError
            ) as error:  # the retry is outside, where its arrays are free
                if swarms == 1:
                    raise InputError(
                        f"one swarm of {swarm.particles} particles needs about {size / 2**20:,.0f} "
                        f"MiB, more than is free on {device}; use fewer particles, or device='cpu'"
                    ) from error
                most = (swarms + 1) // 2
        if columns.stop - columns.start > 1:  # seeds first: problems with one seed share its draws
            pending += [(rows, half) for half in _halves(columns)]
        else:
            pending += [(half, columns) for half in _halves(rows)]
    return Flight(weights, steps, history)


def budget(device: torch.device) -> int:
    """The bytes that one chunk may use."""
    if device.type != "cuda":
        return BUDGET[device.type] * (
            min(8, torch.get_num_threads()) if device.type == "cpu" else 1
        )
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return min(BUDGET["cuda"], int(SHARE * (torch.cuda.mem_get_info(device)[0] + idle)))


def _halves(span: slice) -> tuple[slice, slice]:
    middle = (span.start + span.stop) // 2
    return slice(middle, span.stop), slice(span.start, middle)
