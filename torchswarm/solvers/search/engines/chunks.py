"""Cuts problems x seeds into pieces whose swarms fit the CPU's cache or the device's memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchswarm.errors import InputError, keyword, parameter
from torchswarm.runtime import threads
from torchswarm.runtime.halving import Tile, in_tiles_that_fit
from torchswarm.runtime.memory import check_fits, free_bytes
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

    def run_tile(tile: Tile) -> SwarmResult:
        with threads.sized_for(tile.size * numbers / _ARRAYS):
            return run(space.take(tile.problems), swarm, seeds[tile], trace)

    def refusal() -> InputError:
        need = f" needs about {size / 2**20:,.0f} MiB, more than is free on {device}; "
        return InputError(one_swarm + need + _FEWER + ", or " + keyword("device", "cpu"))

    whole, most = Tile(slice(0, problems), slice(0, count)), max(1, budget(device) // size)
    # Seeds first, since problems with one seed share its draws.
    for tile, result in in_tiles_that_fit(run_tile, whole, most, refusal, seeds_first=True):
        weights[tile], steps[tile] = result.weights, result.steps
        if history is not None and result.history is not None:
            history[tile] = result.history.cpu()
    return SwarmResult(weights, steps, history)


def budget(device: torch.device) -> int:
    """The bytes that one chunk may use."""
    if device.type == "cpu":
        return BUDGET["cpu"] * min(MOST_CACHES, threads.available())
    if device.type == "mps":
        return BUDGET["mps"]
    return min(BUDGET["cuda"], int(SHARE * free_bytes(device)))
