"""Hands a portfolio to the compiled search for a better value at risk."""

from dataclasses import replace

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.solvers.convex.simplex.scenarios import Found, Scenarios
from torchswarm.solvers.convex.simplex.shortfall import cvar_program

_CHEAP_WORK = 750_000  # descents x variables x periods, which take a few milliseconds
_MOST_CHEAP = 400


def cheap_descents(scenarios: Scenarios) -> int:
    """How many cost next to nothing on a problem of this size."""
    return min(_CHEAP_WORK // scenarios.slopes.size, _MOST_CHEAP)


def better_var(scenarios: Scenarios, start: np.ndarray, seed: int, descents: int) -> Found:
    from torchswarm.solvers.convex.simplex.fused import tail_search  # Numba imports slowly

    # The portfolio of least CVaR is often a better start, and leaves a warm basis.
    program = cvar_program(replace(scenarios, tail=scenarios.tail + 1), start)
    if program.solve() == Status.OK:
        start = max(start, scenarios.point(program), key=lambda point: _quantile(scenarios, point))
    losses = -scenarios.returns(start)
    state = tail_search.Search(
        place=scenarios.tail,
        losses=losses,
        keys=np.empty_like(losses),
        worst=np.zeros(int(scenarios.tail) + 2, np.int64),
        best=start.copy(),
        random=np.array([seed], np.uint64),
    )
    tail_search.search(*program.for_kernel(), state, descents)
    return Found(state.best.clip(scenarios.lower, scenarios.upper))


def _quantile(scenarios: Scenarios, point: np.ndarray) -> float:
    returns = np.sort(scenarios.returns(point))
    return float(np.interp(scenarios.tail, np.arange(len(returns)), returns))
