"""The CUDA fast path: hands a search space to the Triton kernel, one program for each swarm."""

import os
from typing import Any

import torch
from torch import Tensor

from torchswarm.runtime.transfers import sent
from torchswarm.solvers.search.engines.shared import SwarmResult, schedule
from torchswarm.solvers.search.randomness import seed_keys
from torchswarm.solvers.search.settings import Stretching, SwarmSettings
from torchswarm.solvers.search.space import SearchSpace

MAX_WIDTH = 64  # coordinates
MAX_TILE = 4096  # particles x coordinates that fit in registers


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


def uncovered(space: SearchSpace, swarm: SwarmSettings) -> str | None:
    """What this engine lacks, of all that the fused CPU engine covers."""
    if space.batch.cardinality is not None:
        return "holding limits"
    return too_large(swarm.particles, space.batch.width)


def options(particles: int, width: int) -> dict[str, Any]:
    """The tile and how to compile it: 16 entries a thread, which may use every register."""
    rows, columns = tile(particles, width)
    compiler = {"num_stages": 1, "maxnreg": 255, "enable_fp_fusion": True}
    if os.environ.get("TRITON_INTERPRET") != "1":  # an older interpreter refuses the option
        compiler["sanitize_overflow"] = False  # the hash wraps, which TRITON_DEBUG=1 would trap
    return {"P": rows, "N": columns, "num_warps": max(1, rows * columns // 512), **compiler}


def working_numbers(space: SearchSpace, swarm: SwarmSettings) -> int:
    """The floats of device memory that one swarm needs: its result and its keys."""
    return space.batch.width + 4


def run(space: SearchSpace, swarm: SwarmSettings, seeds: Tensor, trace: bool) -> SwarmResult:
    """Run swarms for seeds [M or 1, S] on a float32 search space."""
    from torchswarm.solvers.search.engines import triton_kernel  # Triton is optional

    problems, width = space.lower.shape
    count = seeds.shape[1]
    device = space.lower.device
    weights = space.lower.new_empty(problems, count, width)
    steps = space.lower.new_empty(problems, count, dtype=torch.int32)
    history = space.lower.new_full((problems, count, swarm.iterations if trace else 1), -torch.inf)
    keys = seed_keys(seeds).expand(problems, -1, -1)
    starts = space.starts[:, : swarm.particles]
    tensors = (
        space.form.q,
        space.form.P.dense(),
        space.lower,
        space.upper,
        starts,
        keys,
        schedule(swarm),
    )
    given = swarm.stretching or Stretching()
    whole = {
        "seeds": count,
        "width": width,
        "particles": swarm.particles,
        "given": starts.shape[1],
        "iterations": swarm.iterations,
        "traced": trace,
        "patience": min(swarm.patience or swarm.iterations, swarm.iterations),
        "search_box": space.batch.region.search_box,
        "ratio": space.form.is_ratio,
        "bounce": swarm.bounce,
        "personal_bests": swarm.personal_bests,
        "after": given.after if swarm.stretching and given.after < swarm.iterations else 0,
        "repel": given.form == "repelling",
    }
    with torch.cuda.device_of(weights):  # Triton launches on the current device
        triton_kernel.run[(problems * count,)](
            *(sent(tensor, device).contiguous() for tensor in tensors),
            *(weights, steps, history),
            **{name: int(value) for name, value in whole.items()},
            **{name: getattr(given, name) for name in ("drift", "gamma1", "gamma2", "mu")},
            tolerance=swarm.tolerance,
            **options(swarm.particles, width),
        )
    return SwarmResult(weights, steps, history.cummax(2).values if trace else None)
