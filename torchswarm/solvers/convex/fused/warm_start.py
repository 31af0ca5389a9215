"""Taking up the active-set method from the optimum of a neighbouring problem.

Variables that lie strictly within their bounds were free there, and most likely are here too.
"""

from typing import Any

from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner
from torchswarm.solvers.convex.fused.tableau import FREE, RESTING, Work, extend_factor, pivot

TIGHT = 1e-11  # the most slack in a row that counts as on its limit
SOUND_PIVOT = 1e-6  # an entry of the tableau times its variable's room
SOUND_FACTOR = 1e-4  # the root of a curvature


@inner
def make_tight_rows_nonbasic(size: int, work: Work) -> None:
    """Crash a basis from a warm start. Otherwise each such row would cost a new factor."""
    for r in range(len(work.basic)):
        slack = work.basic[r]
        if slack < size or room_of(work, slack) > TIGHT:
            continue
        best = -1
        highest = SOUND_PIVOT
        for j in range(size):
            merit = abs(work.table[r, j]) * room_of(work, j)
            if merit > highest and _is_warm(work, j):
                best = j
                highest = merit
        if best >= 0:
            pivot(work, r, best, size + len(work.basic))


@inner
def room_of(work: Work, j: int) -> float:
    """How far a variable is from its nearer bound."""
    return min(work.x[j] - work.lower[j], work.upper[j] - work.x[j], 1.0)


@inner
def _is_warm(work: Work, j: int) -> bool:
    """Whether it rests where only an earlier solve would have left it."""
    return work.role[j] == RESTING and work.x[j] != 0 and room_of(work, j) > 0


@inner
def free_warm_variables(P: Any, size: int, work: Work) -> int:
    """All at once, and returns how many. One that adds no curvature would spoil the factor."""
    free = 0
    checked = 0
    for j in range(size):
        checked = check_interrupt(checked)
        if _is_warm(work, j):
            work.free[free] = j
            extend_factor(work, P, size, free, True)
            if work.factor[free, free] > SOUND_FACTOR:
                work.role[j] = FREE
                free += 1
    return free
