"""Solves a batch: the exact optimum of its convex part, the swarms, the finish, the proof."""

import os
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nan

from torchswarm.errors import InputError
from torchswarm.problem import verify as verdict
from torchswarm.problem.batch import Batch, batches, has_holding_limits
from torchswarm.problem.batched import each_tensor, take
from torchswarm.problem.fitness import Landscape, build_landscape
from torchswarm.problem.objectives.base import Objective, on_moments, refuse_holding_limits
from torchswarm.problem.problems import Problems
from torchswarm.solvers import exact
from torchswarm.solvers.solution import Solution, Status
from torchswarm.solvers.swarm import engines, finish
from torchswarm.solvers.swarm.settings import Exact, Solver, Swarm

BATCH_NUMBERS = {"cpu": 2**23, "cuda": 2**25}  # in a batch's largest float64 arrays


if hasattr(os, "register_at_fork"):
    # OpenMP's threads do not survive a fork, and a child that waits for them hangs.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


@dataclass(frozen=True)
class Job:
    solver: Solver
    device: torch.device
    engine: str
    trace: bool

    @property
    def fused(self) -> bool:
        """Whether exact solves take the compiled path."""
        return self.device.type != "cuda" and self.engine in ("auto", "numba")


def solve_problems(
    problems: Problems,
    seeds: Tensor,
    *,
    objective: Objective,
    solver: Solver,
    device: str | torch.device | None = None,
    engine: str = "auto",
    trace: bool = False,
) -> Solution:
    """Solve for seeds [S] or [M, S]. A problem that has no answer gets a status, not an error."""
    job = Job(solver, engines.pick_device(device, engine), engine, trace)
    home = torch.device("cpu") if job.device.type == "mps" else job.device  # MPS has no float64
    problems = each_tensor(
        problems,
        lambda each: each.detach().to(home, torch.float64 if each.is_floating_point() else None),
    )
    _refuse_unsupported(problems, objective, job)
    seeds, assets = torch.atleast_2d(seeds).cpu(), problems.coordinates().shape[1]
    with torch.inference_mode(False), torch.no_grad():  # the ascent needs gradients
        solution = _blank(len(problems), seeds.shape[1], assets, job, home)
        for index, batch in batches(problems, BATCH_NUMBERS[home.type]):
            part = _solve_batch(batch, _seeds_of(seeds, index), objective, job)
            solution = _put(solution, index, replace(part, weights=batch.spread(part.weights)))
    return replace(solution, engine=solution.engine or "none")


def _refuse_unsupported(problems: Problems, objective: Objective, job: Job) -> None:
    if isinstance(job.solver, Exact):
        if job.engine == "triton":
            raise InputError("engine='triton' runs swarms only; use engine='auto' with Exact()")
        assets = (problems.coordinates() >= 0).sum(1)
        if problems.limits and has_holding_limits(problems, assets).any():
            refuse_holding_limits(problems.limits.constraints)
    if objective == "variance" and problems.cost is not None and problems.cost.any():
        raise InputError(
            "costs come off the expected return, which objective='variance' ignores; "
            "use Utility(risk_aversion), or limit trading with max_turnover"
        )


def _solve_batch(batch: Batch, seeds: Tensor, objective: Objective, job: Job) -> Solution:
    swarm = job.solver if isinstance(job.solver, Swarm) else None
    falls_back = swarm is None or swarm.safeguards
    land = build_landscape(batch, objective, equal_start=falls_back)
    convex = land if on_moments(objective) else build_landscape(batch, "variance")
    optimum = exact.optimum(convex, fused=job.fused)
    solution = _blank(len(batch), seeds.shape[1], batch.mean.shape[1], job, batch.mean.device)
    solution.status[:] = optimum.status[:, None]

    hopeless = (optimum.status == Status.NO_EXCESS_RETURN) & falls_back
    live = ((optimum.status != Status.INFEASIBLE) & ~hopeless).nonzero()[:, 0]
    if len(live):
        some = slice(None) if len(live) == len(batch) else live
        part = _solve_live(take(land, some), take(optimum, some), _seeds_of(seeds, live), job)
        solution = _put(solution, live, part)

    wanting = solution.status == Status.NO_EXCESS_RETURN
    again = wanting.any(1).nonzero()[:, 0]
    if falls_back and len(again):
        safest = _solve_batch(take(batch, again), _seeds_of(seeds, again), "variance", job)
        found = safest.status == Status.OK
        value = verdict.scores(take(land, again), safest.weights) * land.unit[again, None]
        safest = replace(
            safest,
            value=value.where(found & value.isfinite(), nan),
            gap=torch.full_like(value, nan),
            status=torch.where(found, Status.NO_EXCESS_RETURN, safest.status),
            history=None,
        )
        solution = _put(solution, again, safest, wanting[again])
    return solution


def _solve_live(land: Landscape, optimum: exact.Optimum, seeds: Tensor, job: Job) -> Solution:
    count, swarm, history = seeds.shape[1], job.solver, None
    engine = _swarm_engine(land, optimum, job)
    if engine and isinstance(swarm, Swarm):
        land = finish.with_anchor(land)
        flight = engines.fly(engine, land, swarm, seeds, job.device, job.trace)
        flown, steps = flight.weights.to(land.mean.device).double(), flight.steps
        if swarm.polish:
            weights = finish.polished(land, flown, optimum, seeds, job.fused)
        else:
            weights = finish.settled(land, flown, seeds, job.fused)
        if flight.history is not None:
            history = flight.history.cpu().double() * land.unit.cpu()[:, None, None]
    else:
        engine, weights = "numba" if job.fused else "torch", optimum.weights[:, None]
        steps = torch.zeros_like(optimum.status[:, None])

    score, status, gap = verdict.judge(land, weights, optimum)
    if isinstance(swarm, Exact):
        status = status.maximum(optimum.status[:, None])
    answered = status <= Status.NO_EXCESS_RETURN
    return Solution(
        weights=weights.where(answered[..., None], 0).expand(-1, count, -1),
        value=(score * land.unit[:, None]).where(answered, nan).expand(-1, count),
        gap=gap.expand(-1, count),
        status=status.expand(-1, count),
        steps=steps.expand(-1, count),
        history=history,
        engine=engine,
        device=str(job.device),
    )


def _swarm_engine(land: Landscape, optimum: exact.Optimum, job: Job) -> str | None:
    """The engine for the swarms, or None where the exact optimum stands alone.

    Limits beyond bounds make a swarm far dearer than the exact finish that would
    replace its result, so there "auto" runs one only if its trace is wanted.
    """
    if not isinstance(job.solver, Swarm):
        return None
    convex = on_moments(land.objective) and land.batch.selection is None
    needless = convex and job.solver.polish and not job.trace and not land.batch.region.only_bounds
    if needless and job.engine == "auto" and (optimum.status == Status.OK).all():
        return None
    return engines.pick_engine(job.engine, land, job.solver, job.device)


def _seeds_of(seeds: Tensor, index: Tensor) -> Tensor:
    return seeds if len(seeds) == 1 else seeds[index.cpu()]


def _blank(problems: int, seeds: int, width: int, job: Job, home: torch.device) -> Solution:
    value = torch.full((problems, seeds), nan, dtype=torch.float64, device=home)
    history = None
    if job.trace and isinstance(job.solver, Swarm):
        history = value.new_full((problems, seeds, job.solver.iterations), nan, device="cpu")
    return Solution(
        weights=value.new_zeros(problems, seeds, width),
        value=value,
        gap=value.clone(),
        status=torch.full_like(value, Status.NO_DATA, dtype=torch.int64),
        steps=torch.zeros_like(value, dtype=torch.int64),
        history=history,
        engine="",
        device=str(job.device),
    )


def _put(whole: Solution, index: Tensor, part: Solution, only: Tensor | None = None) -> Solution:
    """Write `part` into the problems at `index`, for all seeds or those where `only` is set."""
    for name, source in vars(part).items():
        if isinstance(source, Tensor):
            target = getattr(whole, name)
            source, at = source.to(target), index.to(target.device)
            if only is not None:
                source = source.where(only.view(*only.shape, *[1] * (source.ndim - 2)), target[at])
            target[at] = source
    used = sorted({*whole.engine.split("+"), *part.engine.split("+")} - {""})
    return replace(whole, engine="+".join(used))
