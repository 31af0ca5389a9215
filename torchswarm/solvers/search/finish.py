"""From a swarm's float32 best to float64 weights that meet every limit, polished if asked."""

from torch import Tensor

from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.objectives.value_at_risk import VaR
from torchswarm.problem.polytope import BOX_CAP
from torchswarm.problem.terms.volatility import VolatilityCap
from torchswarm.problem.verify import final_scores, meets_limits
from torchswarm.runtime.memory import room_on
from torchswarm.solvers.base import Job
from torchswarm.solvers.integer.incumbent import RESTARTS
from torchswarm.solvers.local.searches import improved, local_search
from torchswarm.solvers.nearest import nearest
from torchswarm.solvers.search import projection, refining
from torchswarm.solvers.search.ascent import ascend
from torchswarm.solvers.search.space import SearchSpace

RESTARTS_ON_SCENARIOS = 3  # of the search over holdings, in a row without gain
DESCENTS = 400  # of the search for a better value at risk
DESCENTS_AFTER_ASCENT = 30
FLOAT32_DUST = 1e-7  # what rounding leaves on a weight that is at its floor
FLOAT64_DUST = 1e-15
_PROJECTED_AT_ONCE = 2**22  # entries of the programs' matrices


def finished(
    fitness: Fitness, space: SearchSpace, best: Tensor, relaxed: Tensor, seeds: Tensor, job: Job,
    *, polish: bool,
) -> Tensor:  # fmt: skip
    """From the swarms' `best` weights [M, S, n] in a `space` that relaxes any discrete rules.

    `relaxed` [M, n] is the optimum under the convex limits alone.
    """
    if polish:
        plain = space.replaced(fitness=space.fitness.without_own_limits())
        weights = _polished(plain, best, relaxed, seeds, job)
        if space.fitness.runs_users_code:
            within = [repaired(space, best, seeds, job)] if space.batch.own_limits else []
            weights = refining.from_several_places(space, [weights, *within], seeds, job)
    else:
        weights = repaired(space, best, seeds, job)
        if space.batch.own_limits and not (is_met := meets_limits(space.batch, weights)).all():
            weights = weights.where(
                is_met[..., None], refining.refined(space.fitness, [weights], job)
            )
    if fitness.batch.pieces is None:
        return weights
    return refining.under_rules(fitness, weights, seeds, job, polish=polish)


def _polished(space: SearchSpace, best: Tensor, relaxed: Tensor, seeds: Tensor, job: Job) -> Tensor:
    """By the local search that suits the objective."""
    fitness = space.fitness
    is_quadratic = isinstance(fitness, QuadraticFitness)
    if space.batch.cardinality is None:
        weights = repaired(space, best, seeds, job)
        # For a quadratic the exact solver found no optimum, and no search would do better.
        return weights if is_quadratic else _on_scenarios(space, weights, seeds, job)
    if not job.compiled:
        weights = repaired(space, best, seeds, job)
        weights = _better(space, weights, refining.other_holdings(fitness, weights, seeds, job))
        return weights if fitness.is_exact else _on_scenarios(space, weights, seeds, job)
    from torchswarm.solvers.integer import moves, swaps  # Numba is slow to import

    knows_caps = all(isinstance(cap, VolatilityCap) for cap in space.batch.risk_caps)
    if isinstance(fitness, QuadraticFitness) and knows_caps:
        return swaps.swapped(fitness, best, RESTARTS, seeds)
    weights = repaired(space, best, seeds, job)
    if fitness.is_exact:
        found = moves.moved(fitness, weights[:, :, None], relaxed, seeds, RESTARTS_ON_SCENARIOS)
        return _better(space, weights, found)
    weights = _on_scenarios(space, weights, seeds, job)
    if not local_search(fitness):
        return weights
    found = moves.moved(fitness, weights[:, :, None], relaxed, seeds, restarts=0)
    found = found.where(meets_limits(space.batch, found)[..., None], weights)
    return _better(space, weights, _on_scenarios(space, found, seeds, job))


def _on_scenarios(space: SearchSpace, weights: Tensor, seeds: Tensor, job: Job) -> Tensor:
    fitness = space.fitness
    if not (isinstance(fitness, ScenarioFitness) and job.compiled and local_search(fitness)):
        return ascend(space, weights, seeds)
    start = weights
    descents = DESCENTS
    if isinstance(fitness.objective, VaR) and space.batch.only_bounds:
        from torchswarm.solvers.search.engines.numba_engine import ascend_quantile

        start = repaired(space, ascend_quantile(space, weights, seeds), seeds, job)
        descents = DESCENTS_AFTER_ASCENT
    return _better(space, weights, improved(fitness, start, seeds, descents))


def _better(space: SearchSpace, weights: Tensor, found: Tensor) -> Tensor:
    """`weights` [M, S, n], or `found` where that is feasible and scores more."""
    is_better = final_scores(space.fitness, found) > final_scores(space.fitness, weights)
    return found.where((is_better & meets_limits(space.batch, found))[..., None], weights)


def repaired(space: SearchSpace, best: Tensor, seeds: Tensor, job: Job) -> Tensor:
    """The swarms' `best` weights [M, S, n], cleared of single precision's rounding."""
    batch = space.batch
    weights = best.mT
    lower = space.lower[..., None]
    upper = space.upper[..., None]
    if batch.region.search_box:
        positions = (weights * BOX_CAP / weights.amax(1, keepdim=True)).clamp(lower, upper)
        return (positions / positions.sum(1, keepdim=True)).mT
    if batch.cardinality is not None:
        lower, upper = batch.cardinality.bounds(weights.sign())
    if batch.region.only_budget:
        weights = lower.where(weights < lower + FLOAT32_DUST, weights.minimum(upper))
        weights = projection.fill(weights, lower, upper, batch.region.budget_near(weights))
        weights = weights.minimum(upper)
        weights = lower.where(weights < lower + FLOAT64_DUST, weights)
    weights = weights.mT.clone()

    # Whatever still violates a limit is projected exactly.
    violating = (~meets_limits(space.fitness.without_own_limits().batch, weights)).nonzero()
    at_once = max(1, room_on(best.device, _PROJECTED_AT_ONCE) // batch.region.segments.count**2)
    for first in range(0, len(violating), at_once):
        problem, seed = violating[first : first + at_once].unbind(1)
        own_seeds = seeds.expand(len(weights), -1)[problem.cpu(), seed.cpu(), None]
        start = weights[problem, seed]
        weights[problem, seed] = nearest(batch.take(problem), start, start, own_seeds, job)[0]
    return weights
