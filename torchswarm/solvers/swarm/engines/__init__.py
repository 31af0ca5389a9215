"""One algorithm, three engines. Each has `fly(landscape, swarm, seeds, trace) -> Flight`."""

import os
import warnings
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.problem.batched import single
from torchswarm.problem.fitness import Landscape
from torchswarm.problem.objectives.base import on_moments
from torchswarm.runtime.precision import full_precision
from torchswarm.solvers.swarm.engines import trial, triton_engine
from torchswarm.solvers.swarm.engines.chunks import fly_in_chunks
from torchswarm.solvers.swarm.engines.flight import Flight
from torchswarm.solvers.swarm.settings import Swarm

ENGINES = ("auto", "torch", "numba", "triton")

_distrusted: set[torch.device] = set()


def pick_device(device: str | torch.device | None, engine: str = "auto") -> torch.device:
    """The device asked for, or else CUDA where there is one and `engine` can use it."""
    if engine not in ENGINES:
        raise InputError(f"engine is {engine!r}; choose one of {ENGINES}")
    if device is None or device == "auto":
        device = "cuda" if engine != "numba" and torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"device is {device!r}; choose 'cpu', 'cuda', 'cuda:1' or 'mps'"
        ) from error
    present = {"cpu": lambda: 1, "cuda": torch.cuda.device_count, "mps": torch.mps.device_count}
    if chosen.type not in present or (chosen.index or 0) >= present[chosen.type]():
        raise InputError(f"device {device!r} is not available on this machine; use device='cpu'")
    if engine == "numba" and chosen.type != "cpu":
        raise InputError(f"engine='numba' runs on the CPU, not on {device!r}; use engine='auto'")
    if engine == "triton":
        _check_triton(chosen)
    return chosen


def pick_engine(engine: str, land: Landscape, swarm: Swarm, device: torch.device) -> str:
    """The engine asked for if it covers the problem, or for "auto" the fastest that does."""
    fused = engine
    if engine == "auto":
        fused = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
    if fused == "torch" or (fused == "triton" and not find_spec("triton")):
        return "torch"
    beyond = _beyond_fused(land, swarm) or (fused == "triton" and _beyond_triton(land, swarm))
    if beyond and engine != "auto":
        raise InputError(f"engine={engine!r} does not cover {beyond}; use engine='auto' or 'torch'")
    if beyond:
        return "torch"
    if device.type == "cuda" and not _passes_trial(engine, land, swarm, device):
        return "torch"
    return fused


def fly(
    engine: str, land: Landscape, swarm: Swarm, seeds: Tensor, device: torch.device, trace: bool
) -> Flight:
    """Run the swarms of a float64 landscape, for seeds [M or 1, S]."""
    land = replace(land, batch=replace(land.batch, cov=land.cov[:, :0]))  # not worth converting
    module, land = import_module(f"{__name__}.{engine}_engine"), single(land, device)
    if engine == "numba":
        return module.fly(land, swarm, seeds, trace)
    with full_precision(device):
        numbers = module.working_numbers(land, swarm)
        return fly_in_chunks(module.fly, land, swarm, seeds, trace, numbers)


def _check_triton(device: torch.device) -> None:
    if not find_spec("triton"):
        raise InputError(
            "engine='triton' needs the triton package; install it, or use engine='auto'"
        )
    interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        raise InputError(
            f"engine='triton' runs on CUDA, not on {str(device)!r}; use engine='auto', or set "
            "TRITON_INTERPRET=1 before Python starts to step through it slowly on the CPU"
        )


def _passes_trial(engine: str, land: Landscape, swarm: Swarm, device: torch.device) -> bool:
    """Whether the Triton kernel works here. After one failure "auto" leaves it alone."""
    if engine == "auto" and device in _distrusted:
        return False
    fault = trial.fault(device, *triton_engine.tile(swarm.particles, land.mean.shape[1]))
    if fault is None:
        return True
    message = f"the triton engine failed its check on {device} ({fault})"
    if engine != "auto":
        raise InputError(f"{message}; use engine='torch'")
    _distrusted.add(device)
    warnings.warn(f"{message}; using the slower torch engine", RuntimeWarning, stacklevel=2)
    return False


def _beyond_triton(land: Landscape, swarm: Swarm) -> str | None:
    if land.batch.selection is not None:
        return "holding limits"
    return triton_engine.too_large(swarm.particles, land.mean.shape[1])


def _beyond_fused(land: Landscape, swarm: Swarm) -> str | None:
    """What in the problem no fused engine has."""
    region = land.batch.region
    if not on_moments(land.objective):
        return "objectives on return scenarios"
    if not region.only_bounds:
        return "groups, cluster budgets, return limits, turnover, costs or a gross limit"
    if land.batch.selection and ((region.lower < 0).any() or (land.batch.sizes > 1).any()):
        return "holding limits with short positions or on whole clusters"
    if swarm.stretching and swarm.stretching.form.startswith("cluster"):
        return "cluster-guided stretching"
    return None
