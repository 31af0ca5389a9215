"""Checks of the Triton kernel that each need a process of their own. They print JSON.

TRITON_INTERPRET=1 python -m tests.solvers.engines.triton_checks interpret
python -m tests.solvers.engines.triton_checks compile [ARCH,PARTICLES,ASSETS ...]
"""

import json
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import torch

import torchswarm as ts
from tests.solvers.engines.cases import market
from torchswarm.solvers.search.engines import trial, triton_engine

BARE = ts.Swarm(particles=7, iterations=3, polish=False)
PAIR = replace(BARE, particles=2, iterations=14, tolerance=0.1)  # which has always gathered
CAPPED = ts.Constraints(min_weight=0.01, max_weight=0.3)
# Name -> assets, and the arguments of `solve`.
CASES = {
    **{f"{assets} assets": (assets, {}) for assets in (1, 3, 15, 16, 17, 33)},
    "a full tile": (64, {"solver": replace(BARE, particles=64), "constraints": CAPPED}),
    "variance": (5, {"objective": "variance", "constraints": CAPPED}),
    "utility": (5, {"objective": ts.Utility(9), "constraints": ts.Constraints(min_weight=-0.3)}),
    "masks": (6, {"mask": [[1, 0, 1, 1, 1, 1], [1] * 6], "seeds": [2**31, 2**40 + 1]}),
    "guesses": (
        3,
        {"guesses": [[0.2, 0.3, 0.5], [0.6, 0.2, 0.2]], "solver": replace(PAIR, iterations=1)},
    ),
    "paper": (9, {"solver": ts.Swarm.paper(particles=7, iterations=8)}),
    "patience": (5, {"solver": replace(BARE, iterations=50, patience=2, tolerance=0.05)}),
    **{
        form: (12, {"solver": replace(PAIR, stretching=ts.Stretching(form, after=2)), "seeds": [1]})
        for form in ("repelling", "printed")
    },
}


def solve(name, engine, device="cpu", **changes):
    assets, given = CASES[name]
    mean, cov, _ = market(len(given.get("mask", [0])), assets)
    given = {"solver": BARE} | given | changes
    return ts.solve(mean, cov, **given, engine=engine, device=device, trace=True)


def outcome(solution):
    names = ("weights", "history", "steps")
    return {name: getattr(solution, name).tolist() for name in names} | {"engine": solution.engine}


def interpret():
    trial.SEEDS = 1
    found = {name: outcome(solve(name, "triton")) for name in CASES}
    return found | {"trial": trial.fault(torch.device("cpu"), 16, 32)}


def build(arch, particles, assets):
    """Go through the engine's own launch, for a named GPU, up to where the kernel would run."""
    import triton
    from triton.backends.compiler import GPUTarget

    from torchswarm.solvers.search.engines.triton_kernel import run as kernel

    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_target=lambda: GPUTarget("cuda", arch, 32),
            get_current_device=lambda: arch,
            get_current_stream=lambda device: 0,
        )
    )
    built = []
    kernel.run = lambda *args, **given: built.append(
        type(kernel).run(kernel, *args, **given | {"warmup": True})
    )
    swarms = ts.Swarm(particles=particles), ts.Swarm.paper(particles=particles - 1, iterations=1)
    for swarm, constraints in zip(swarms, (None, CAPPED), strict=True):
        searched = trial._nearly_flat(assets, constraints).to("cpu", torch.float32)
        triton_engine.run(searched, swarm, torch.tensor([[0]]), constraints is None)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(built[0].asm["cubin"])
        cubin.flush()
        tools = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"
        command = [tools / "cuobjdump", "-res-usage", cubin.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    ptx = built[0].asm["ptx"]
    return {
        **{key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)},
        "target": re.search(r"\.target (sm_\d+)", ptx)[1],
        "fma": ptx.count("fma.rn.f32"),
        "tensor cores": len(re.findall(r"tf32|mma\.", ptx)),
        "kernels": len({each.hash for each in built}),
    }


def every_tile():
    sizes = [(particles, assets) for particles in (16, 32, 64, 128, 256) for assets in (16, 32, 64)]
    fitting = [size for size in sizes if not triton_engine.too_large(*size)]
    return [f"{arch},{particles},{assets}" for arch in (80, 90) for particles, assets in fitting]


if __name__ == "__main__":
    if sys.argv[1] == "interpret":
        print(json.dumps(interpret()))
    else:
        tiles = sys.argv[2:] or every_tile()
        print(json.dumps({each: build(*map(int, each.split(","))) for each in tiles}))
