"""Which local search takes an objective, and running it over a batch on the CPU."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.calmar import Calmar
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.objectives.value_at_risk import ValueAtRisk, VaR
from torchswarm.problem.status import Status
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.convex.cuts.arrays import (
    ArrayOptimum,
    ArrayProgram,
    ArrayPrograms,
    in_threads,
    is_large,
)
from torchswarm.solvers.local import calmar, quantile

# It improves on a start, given the objective's tail, a seed and a count of descents.
LocalSearch = Callable[[ArrayProgram, np.ndarray, float, int, int], ArrayOptimum]

_SEARCHES: dict[type, LocalSearch] = {
    VaR: quantile.better_var,
    ValueAtRisk: quantile.better_var,
    Calmar: lambda program, start, *_: calmar.better_calmar(program, start),
}


def local_search(fitness: Fitness) -> LocalSearch | None:
    """They take linear limits alone, and no `l2`, probabilities or market impact."""
    batch = fitness.batch
    is_linear = batch.l2 is None and batch.frequencies is None and not batch.risk_caps
    is_linear = is_linear and not (batch.costs and batch.costs.trades)
    return _SEARCHES.get(type(fitness.objective)) if is_linear else None


def tails_of(fitness: ScenarioFitness) -> list[float]:
    return [np.nan] * len(fitness.batch) if fitness.tail is None else fitness.tail.tolist()


def improved(fitness: ScenarioFitness, weights: Tensor, seeds: Tensor, descents: int) -> Tensor:
    """From weights [M, S, n] within the limits. Under holding limits the same assets stay held."""
    device = weights.device
    fitness, weights = fitness.to(CPU), weights.cpu()
    search = local_search(fitness)
    assert search is not None
    batch = fitness.batch
    reduction = fitness.reduction()
    programs = ArrayPrograms(reduction.program)
    lower, upper = reduction.program.lower[:, None], reduction.program.upper[:, None]
    starts = reduction.points(weights).clamp(lower, upper).contiguous().numpy()
    count = weights.shape[1]
    own_seeds = seeds.expand(len(batch), -1).tolist()
    tails = tails_of(fitness)
    bounds = None
    if batch.cardinality is not None:
        ends = batch.cardinality.bounds(weights.mT.sign())
        bounds = [batch.region.segments.cut(each).mT.numpy() for each in ends]

    def finish(item: int) -> np.ndarray:
        at, seed = divmod(item, count)
        program = programs[at]
        if bounds is not None:
            program = replace(
                program, lower=bounds[0][at, seed].copy(), upper=bounds[1][at, seed].copy()
            )
        most = max(descents, quantile.cheap_descents(program))
        found = search(program, starts[at, seed], tails[at], own_seeds[at][seed], most)
        return found.point if found.status == Status.OK else starts[at, seed]

    is_long = fitness.objective.has_many_peaks or is_large(batch.scenarios)
    points = in_threads(finish, len(batch) * count, is_long=is_long)
    return reduction.weights(torch.from_numpy(np.array(points)).view(len(batch), count, -1)).to(
        device
    )
