"""The state of the swap search: what may be held, and its scratch arrays."""

from typing import Any, NamedTuple

from torchswarm.runtime.jit import inner
from torchswarm.solvers.exact.fused.active_set import Arrays
from torchswarm.solvers.exact.fused.tableau import Work

OUT, LONG, SHORT = range(3)  # a coordinate's side
SIDES = 3  # an addition is numbered SIDES x coordinate + side
TRIED, CURRENT, CUT_DOWN = range(3)  # rows of `Scratch.sides` and `Scratch.points`
TRIES = 24  # moves solved before a choice counts as locally best


class Choices(NamedTuple):
    """What may be held, in all M problems or in one."""

    P: Any  # [M, n, n]
    owner: Any  # [M, J]
    ends: Any  # [M, SIDES, J, 2], each segment's bounds on each side
    allowed: Any  # [M, SIDES, n]
    sizes: Any  # [M, n]
    counts: Any  # [M, 2], fewest and most assets


class Scratch(NamedTuple):
    small: Arrays  # the programme cut down to the held segments
    work: Work
    points: Any  # [3, J]
    held: Any  # [J], indices
    sides: Any  # [2, n]
    totals: Any  # [2, n] per coordinate: weight and mean reduced cost
    inverse: Any  # [2, n, n]: a Cholesky factor on the holdings, and their inverse covariance
    hedge: Any  # [n]
    prices: Any  # [R + J]: the rows' multipliers, then the segments' reduced costs
    moves: Any  # [TRIES, 3]: estimated loss, coordinate dropped, addition; -1 for none
    random: Any  # [1], uint64


@inner
def assets_held(choices: Choices, sides: Any) -> float:
    total = 0.0
    for i in range(len(sides)):
        total += choices.sizes[i] if sides[i] != OUT else 0.0
    return total


@inner
def copy_into(target: Any, source: Any) -> None:
    for i in range(len(source)):
        target[i] = source[i]
