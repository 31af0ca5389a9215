"""Checks and times every engine that this machine can run, on synthetic problems."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any, cast

import pandas as pd
import torch
from torch import Tensor

from torchswarm.bench import trials
from torchswarm.checks import count
from torchswarm.errors import InputError, parameter
from torchswarm.pipeline.solve import solve
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.sizes import MAX_ASSETS, MAX_SEEDS
from torchswarm.runtime.devices import CPU, Device
from torchswarm.runtime.memory import check_fits
from torchswarm.solvers.exact import Exact
from torchswarm.solvers.search.engines.triton_engine import too_large
from torchswarm.solvers.search.solver import Swarm
from torchswarm.solvers.solution import Solution

SWARM = Swarm(polish=False, patience=None)
PROBLEMS = 4  # in the check, as are the seeds
SEEDS = 2
EARLY = 5  # steps over which engines must agree; later, rounding sends swarms different ways
ROUNDING = 1e-4
SHORTFALL = 5e-3  # allowed beyond twice the reference's own, which grows with the assets
MOST_SWARMS = 2**18
COLUMNS = (
    *("assets", "limits", "engine", "device", "swarms", "cold_seconds", "seconds"),
    *("swarms_per_second", "particle_steps_per_second", "shortfall", "disagreement"),
    *("passed", "note"),
)

Solve = Callable[..., Solution]


def bench(
    *,
    assets: int | Iterable[int] = (20, 50),
    swarms: int | None = None,
    device: Device = None,
) -> pd.DataFrame:
    """Check and time bare swarms of 64 particles x 200 steps on every engine.

    Args:
        assets: the sizes of the problems.
        swarms: how many to time. By default, enough to take about a second.
        device: the only device to try. By default, the CPU and the current GPU.

    Returns:
        A row for each size, kind of limits and engine. "shortfall" is the median relative distance
        from the exact optimum, and "disagreement" that from the torch engine on the CPU over the
        first steps. "cold_seconds" is the check's time, with any compiling. An engine that fails
        has "passed" False and the reason in "note".

    Raises:
        InputError: if a count is out of range, or the device is not available.
    """
    listed = assets if isinstance(assets, Iterable) else [assets]
    sizes = [count("assets", size, 2, MAX_ASSETS) for size in listed]
    if not sizes:
        raise InputError(parameter("assets") + " is empty; give at least one size, such as 20")
    if swarms is not None:
        swarms = count("swarms", swarms, 1, MAX_SEEDS)
        subject = f"{swarms:,} " + parameter("swarms")
        check_fits(8 * swarms * (max(sizes) + 4), subject, "ask for fewer", by_machine=True)
    devices = trials.devices(device)
    rows = []
    for size, limits in product(sizes, ("search box", "bounds")):
        constraints = Constraints(max_weight=min(1.0, 4 / size)) if limits == "bounds" else None
        mean, cov = _moments(size)
        some = partial(solve, mean, cov, constraints=constraints, solver=SWARM, seeds=SEEDS)
        one = partial(solve, mean[0], cov[0], constraints=constraints, solver=SWARM)
        optimum = some(solver=Exact(), engine="torch", device="cpu").value
        reference = some(engine="torch", device="cpu", trace=True)
        for place in devices:
            for engine in _engines(place, size):
                on: dict[str, Any] = {"engine": engine, "device": str(place)}
                row = {"assets": size, "limits": limits, **on, "swarms": 0}
                try:
                    row |= _check(partial(some, **on), reference, optimum)
                    row |= _time(partial(one, **on), swarms)
                except Exception as error:  # finding a broken engine is the purpose
                    row |= trials.failure(error)
                rows.append(row)
    return pd.DataFrame(rows, columns=COLUMNS)


def _engines(device: torch.device, assets: int) -> list[str]:
    if device.type == "cuda" and find_spec("triton") and not too_large(SWARM.particles, assets):
        return ["torch", "triton"]
    return ["torch", "numba"] if device.type == "cpu" else ["torch"]


def _moments(assets: int) -> tuple[Tensor, Tensor]:
    """Annual means [M, N] and covariances [M, N, N] of markets with one common factor."""
    generator = torch.Generator().manual_seed(assets)
    mean, beta, own = torch.rand(
        3, PROBLEMS, assets, generator=generator, dtype=torch.float64, device=CPU
    )
    beta = 0.08 + 0.16 * beta
    own = 0.15 + 0.2 * own
    return 0.2 * mean - 0.02, beta[:, None] * beta[..., None] + own.square().diag_embed()


def _check(run: Solve, reference: Solution, optimum: Tensor) -> dict[str, Any]:
    start = time.perf_counter()
    found = run(trace=True)
    shortfall, usual = (float((1 - s.value.cpu() / optimum).median()) for s in (found, reference))
    seconds = time.perf_counter() - start
    ratios = cast(Tensor, found.history) / cast(Tensor, reference.history)
    disagreement = float((ratios[..., :EARLY] - 1).abs().amax(2).median())
    faults = {
        "its first steps differ from those of torch on the CPU": not disagreement < ROUNDING,
        "it ends too far from the exact optimum": not -ROUNDING < shortfall < 2 * usual + SHORTFALL,
    }
    note = "; ".join(fault for fault, present in faults.items() if present)
    figures = {"cold_seconds": seconds, "shortfall": shortfall, "disagreement": disagreement}
    return figures | {"passed": not note, "note": note}


def _time(run: Solve, swarms: int | None) -> dict[str, float]:
    """Whole calls of `solve`, grown until one is long enough unless `swarms` is given."""
    # Copying a result waits for the device.
    size, seconds = trials.grown(
        lambda size: run(seeds=size).value.cpu(), swarms or 64, swarms or MOST_SWARMS
    )
    return {
        "swarms": size,
        "seconds": seconds,
        "swarms_per_second": size / seconds,
        "particle_steps_per_second": size * SWARM.particles * SWARM.iterations / seconds,
    }
