"""Hands a portfolio to the compiled search for a better value at risk."""

import numpy as np

from torchswarm.problem.status import Status
from torchswarm.problem.terms.envelopes import TailMean
from torchswarm.problem.terms.losses import Losses
from torchswarm.solvers.convex.cuts.arrays import ArrayOptimum, ArrayProgram
from torchswarm.solvers.convex.cuts.risks import ArrayRisk
from torchswarm.solvers.convex.cuts.simplex import add_hinges

_CHEAP_WORK = 750_000  # descents x variables x periods, which take a few milliseconds
_MOST_CHEAP = 400


def cheap_descents(program: ArrayProgram) -> int:
    """How many cost next to nothing on a problem of this size."""
    return min(_CHEAP_WORK // program.slopes.size, _MOST_CHEAP)


def better_var(
    program: ArrayProgram, start: np.ndarray, place: float, seed: int, descents: int
) -> ArrayOptimum:
    """`place` is the quantile's among the sorted returns."""
    from torchswarm.solvers.convex.cuts.fused import tail_search  # Numba imports slowly

    def quantile(point: np.ndarray) -> float:
        returns = np.sort(program.returns(point))
        return float(np.interp(place, np.arange(len(returns)), returns))

    # The portfolio of least CVaR is often a better start, and leaves a warm basis.
    linear = program.limits()
    add_hinges(
        linear, program, ArrayRisk(Losses.RETURNS, TailMean, place + 1, 0, program.unit), start
    )
    if linear.solve() == Status.OK:
        start = max(start, program.point(linear), key=quantile)
    losses = -program.returns(start)
    state = tail_search.Search(
        place=place,
        losses=losses,
        keys=np.empty_like(losses),
        worst=np.zeros(int(place) + 2, np.int64),
        best=start.copy(),
        random=np.array([seed], np.uint64),
    )
    tail_search.search(*linear.for_kernel(), state, descents)
    return ArrayOptimum(state.best.clip(program.lower, program.upper))
