"""Whether a sweep is large enough to look for a GPU, judged before it has any estimates."""

from collections import Counter
from collections.abc import Sequence

from torchswarm.pipeline.decide import differs_by_seed
from torchswarm.pipeline.prepare import reads_scenarios
from torchswarm.pipeline.sizes import keeps_factors
from torchswarm.problem.objectives import as_objective
from torchswarm.solvers import routes
from torchswarm.solvers.placement import swarm_route, thresholds
from torchswarm.strategy import Strategy
from torchswarm.sweeps.admission import Backtest


def is_worth_a_gpu(backtests: Sequence[Backtest], seeds: int) -> bool:
    """Whether the work that a sweep can do at once reaches some route's threshold."""
    work: Counter[str] = Counter()
    for each in backtests:
        strategy, kind = each.strategy, each.kind
        takes_turns = differs_by_seed(strategy, each.setting.costs)
        problems = (1 if takes_turns else len(each.case.windows)) * (seeds if kind.seeded else 1)
        if kind.evaluations:
            route = swarm_route(as_objective(strategy.objective))
            work[route] += problems * len(each.case.assets) * kind.evaluations
        elif strategy.solver.optimises:
            work[_likely_route(strategy)] += problems
    least = thresholds()
    return any(amount >= least[route] for route, amount in work.items())


def _likely_route(strategy: Strategy) -> str:
    if reads_scenarios(strategy):
        return routes.ON_SCENARIOS
    return routes.ON_FACTORS if keeps_factors(strategy) else routes.ON_MOMENTS
