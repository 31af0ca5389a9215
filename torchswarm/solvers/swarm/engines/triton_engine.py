"""The CUDA fast path: hands a landscape to the Triton kernel, one program for each swarm."""

from typing import Any

import torch
from torch import Tensor

from torchswarm.problem.fitness import Landscape
from torchswarm.solvers.swarm.engines.flight import Flight, schedule
from torchswarm.solvers.swarm.randomness import seed_keys
from torchswarm.solvers.swarm.settings import Stretching, Swarm

MAX_WIDTH, MAX_TILE = 64, 4096  # coordinates, and particles x coordinates, that fit in registers


def tile(particles: int, width: int) -> tuple[int, int]:
    """Both sizes padded to what `tl.dot` takes: a power of two, and at least 16."""
    return max(16, 1 << (particles - 1).bit_length()), max(16, 1 << (width - 1).bit_length())


def too_large(particles: int, width: int) -> str | None:
    """Why a swarm does not fit on the chip, if it does not."""
    rows, columns = tile(particles, width)
    if width > MAX_WIDTH:
        return f"more than {MAX_WIDTH} assets or clusters"
    if rows * columns > MAX_TILE:
        return f"{particles} particles at this number of assets (it holds {MAX_TILE // columns})"
    return None


def options(particles: int, width: int) -> dict[str, Any]:
    """The tile and how to compile it: 16 entries a thread, which may use every register."""
    rows, columns = tile(particles, width)
    compiler = {"num_stages": 1, "maxnreg": 255, "enable_fp_fusion": True}
    return {"P": rows, "N": columns, "num_warps": max(1, rows * columns // 512), **compiler}


def working_numbers(land: Landscape, swarm: Swarm) -> int:
    """The floats of device memory that one swarm needs: its result and its keys."""
    return land.mean.shape[1] + 4


def fly(land: Landscape, swarm: Swarm, seeds: Tensor, trace: bool) -> Flight:
    """Run swarms for seeds [M or 1, S] on a float32 landscape."""
    from torchswarm.solvers.swarm.engines import triton_kernel  # Triton is optional

    (problems, width), count, device = land.mean.shape, seeds.shape[1], land.mean.device
    weights = land.mean.new_empty(problems, count, width)
    steps = land.mean.new_empty(problems, count, dtype=torch.int32)
    history = land.mean.new_full((problems, count, swarm.iterations if trace else 1), -torch.inf)
    keys, starts = seed_keys(seeds).expand(problems, -1, -1), land.starts[:, : swarm.particles]
    tensors = (land.mean, land.cov, land.lower, land.upper, starts, keys, schedule(swarm))
    given = swarm.stretching or Stretching()
    whole = {
        "seeds": count,
        "width": width,
        "particles": swarm.particles,
        "given": starts.shape[1],
        "iterations": swarm.iterations,
        "traced": trace,
        "patience": min(swarm.patience or swarm.iterations, swarm.iterations),
        "search_box": land.batch.region.search_box,
        "ratio": land.is_ratio,
        "bounce": swarm.bounce,
        "personal_bests": swarm.personal_bests,
        "after": given.after if swarm.stretching and given.after < swarm.iterations else 0,
        "repel": given.form == "repelling",
    }
    with torch.cuda.device_of(weights):  # Triton launches on the current device
        triton_kernel.fly[(problems * count,)](
            *(tensor.to(device).contiguous() for tensor in tensors),
            *(weights, steps, history),
            **{name: int(value) for name, value in whole.items()},
            **{name: getattr(given, name) for name in ("drift", "gamma1", "gamma2", "mu")},
            tolerance=swarm.tolerance,
            **options(swarm.particles, width),
        )
    return Flight(weights, steps, history.cummax(2).values if trace else None)
