"""One algorithm, three engines. Each has `run(space, swarm, seeds, trace) -> SwarmResult`."""

import os
import warnings
from importlib import import_module
from importlib.util import find_spec

import torch
from torch import Tensor

from torchswarm.checks import refusal
from torchswarm.errors import InputError, keyword
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.objectives.function import UserFunction
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.reads import Reads
from torchswarm.runtime.devices import CPU, Device, default_device, named_device
from torchswarm.runtime.precision import full_precision
from torchswarm.solvers.base import Job
from torchswarm.solvers.search.engines import trial, triton_engine
from torchswarm.solvers.search.engines.chunks import run_in_chunks
from torchswarm.solvers.search.engines.shared import SwarmResult
from torchswarm.solvers.search.settings import SwarmSettings
from torchswarm.solvers.search.space import SearchSpace

ENGINES = ("auto", "torch", "numba", "triton")
_FUSED_ON = {"cpu": "numba", "cuda": "triton"}
_AUTO = keyword("engine", "auto")

_distrusted: set[torch.device] = set()


def pick_device(device: Device, engine: str = "auto") -> torch.device:
    """The device asked for. Without one it is the CPU for now, unless `engine` needs a GPU."""
    if engine not in ENGINES:
        raise refusal("engine", engine, f"choose one of {ENGINES}")
    if device is None or device == "auto":
        chosen = default_device() if engine == "triton" else CPU
    else:
        chosen = named_device(device)
    if engine == "numba" and chosen.type != "cpu":
        cause = f" runs on the CPU, not on {device!r}; use "
        raise InputError(keyword("engine", engine) + cause + _AUTO)
    if engine == "triton":
        _check_triton(chosen)
    return chosen


def job_for(device: Device, engine: str, *, trace: bool = False) -> Job:
    """What the caller asked for. An engine that needs a GPU names one."""
    is_named = device not in (None, "auto") or engine == "triton"
    return Job(pick_device(device, engine), engine, trace, is_named)


def pick_engine(engine: str, space: SearchSpace, swarm: SwarmSettings, device: torch.device) -> str:
    """The engine asked for if it covers the problem, or for "auto" the fastest that does."""
    fused = _FUSED_ON.get(device.type, "torch") if engine == "auto" else engine
    if fused == "torch" or (fused == "triton" and not find_spec("triton")):
        return "torch"
    uncovered = _beyond_fused(fused, space, swarm)
    if fused == "triton":
        uncovered = uncovered or triton_engine.uncovered(space, swarm)
    if uncovered and engine != "auto":
        cause = f" does not cover {uncovered}; use "
        raise InputError(keyword("engine", engine) + cause + _AUTO + " or 'torch'")
    if uncovered or (device.type == "cuda" and not _passes_trial(engine, space, swarm, device)):
        return "torch"
    return fused


def run(
    engine: str,
    space: SearchSpace,
    swarm: SwarmSettings,
    seeds: Tensor,
    device: torch.device,
    trace: bool,
) -> SwarmResult:
    """Run the swarms of a float64 search space in float32, for seeds [M or 1, S]."""
    module = import_module(f"{__name__}.{engine}_engine")
    space = _lightened(space).to(device, torch.float32)
    if swarm.compile:
        space = _compiled(space)
    if engine == "numba":  # it holds few swarms at a time, whatever the batch
        return module.run(space, swarm, seeds, trace)
    with full_precision(device):
        numbers = module.working_numbers(space, swarm)
        return run_in_chunks(module.run, space, swarm, seeds, trace, numbers)


def _lightened(space: SearchSpace) -> SearchSpace:
    """Without the large arrays that no step reads. A quadratic fitness has its own covariance."""
    batch, objective = space.batch, space.fitness.objective
    reads = objective.reads if objective.is_users else Reads.RETURNS
    for limit in batch.own_limits:
        reads |= limit.reads
    batch = batch.replaced(tracking=None)
    if Reads.COV not in reads:
        batch = batch.replaced(cov=DenseCovariance(batch.mean[:, :0, None]))
    if Reads.RETURNS not in reads and not batch.risk_caps:
        batch = batch.replaced(returns=None)
    return space.replaced(fitness=space.fitness.replaced(batch=batch))


def _compiled(space: SearchSpace) -> SearchSpace:
    """With the user's functions compiled. A plain call first shows what form each one takes."""
    first = space.take(slice(1))
    first.score(first.lower[..., None, None].lerp(first.upper[..., None, None], 0.5))
    objective = space.fitness.objective
    if isinstance(objective, UserFunction):
        objective = UserFunction(objective.code.compiled())
    batch = space.batch.replaced(own_limits=tuple(f.compiled() for f in space.batch.own_limits))
    return space.replaced(fitness=space.fitness.replaced(objective=objective, batch=batch))


def _check_triton(device: torch.device) -> None:
    triton = keyword("engine", "triton")
    if not find_spec("triton"):
        raise InputError(triton + " needs the triton package; install it, or use " + _AUTO)
    interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        slowly = ", or set TRITON_INTERPRET=1 before Python starts to step through it on the CPU"
        raise InputError(triton + f" runs on CUDA, not on {str(device)!r}; use " + _AUTO + slowly)


def _passes_trial(
    engine: str, space: SearchSpace, swarm: SwarmSettings, device: torch.device
) -> bool:
    """Whether the Triton kernel works here. After one failure "auto" leaves it alone."""
    if engine == "auto" and device in _distrusted:
        return False
    fault = trial.fault(device, *triton_engine.tile(swarm.particles, space.batch.width))
    if fault is None:
        return True
    message = f"the triton engine failed its check on {device} ({fault})"
    if engine != "auto":
        raise InputError(f"{message}; use " + keyword("engine", "torch"))
    _distrusted.add(device)
    warnings.warn(f"{message}; using the slower torch engine", RuntimeWarning, stacklevel=2)
    return False


def _beyond_fused(engine: str, space: SearchSpace, swarm: SwarmSettings) -> str | None:
    """What in the problem that fused engine lacks, apart from Triton's own limits."""
    batch = space.batch
    beyond_bounds = "limits beyond bounds, such as groups, turnover or a net other than 1, or costs"
    if engine == "triton":
        if isinstance(space.fitness, ScenarioFitness):
            return "objectives on return scenarios"
        if batch.own_limits or not batch.only_bounds or batch.costs is not None:
            return beyond_bounds
        if not isinstance(space.fitness, QuadraticFitness):
            return "an ellipsoid of uncertainty, or a large factor model"
    if batch.cardinality:
        if not (batch.region.fully_invested and batch.region.only_budget):
            return "holding limits beside " + beyond_bounds.removesuffix(", or costs")
        if (batch.region.lower < 0).any() or (batch.sizes > 1).any():
            return "holding limits with short positions or on whole clusters"
    if swarm.stretching and swarm.stretching.form.startswith("cluster"):
        return "cluster-guided stretching"
    return None
