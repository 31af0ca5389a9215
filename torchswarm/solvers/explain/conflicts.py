"""For a problem that has no portfolio: the fewest limits that conflict, and how far to move one.

Limits are dropped one by one for as long as the rest stay infeasible, which is Chinneck's deletion
filter. No limit can then be spared. Smaller sets are tried as well, while they are few.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations, islice

import torch

from torchswarm.errors import Message, keyword
from torchswarm.problem.constraints import in_force, stated
from torchswarm.problem.limits.gauges import Gauge
from torchswarm.problem.mandate import Mandate
from torchswarm.problem.objectives.mean_variance import Variance
from torchswarm.problem.problems import Problems
from torchswarm.problem.regroup import batches
from torchswarm.problem.sizes import SMALL_BOOK
from torchswarm.problem.status import Status, misses_limits
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Job
from torchswarm.solvers.nearest import nearest
from torchswarm.solvers.relaxation import relax

_ON_TRADES = ("max_turnover", "max_trade")  # which leave a book in breach, and never infeasible
_MOST_SMALLER_SETS = 150
_MOST_MOVES = 3
_DECADES = range(-6, 3)  # of a limit's scale, over which a move is looked for
_THREE_DIGITS = range(100, 1000)


def remedy(mandate: Mandate) -> Message:
    """What to relax. If no proof narrows that down, it is any of the limits."""
    if mandate.constraints is None or not mandate.problem.mask.any():
        return "relax " + stated(mandate.constraints)
    whole = _free_to_trade(mandate)
    conflict = smallest_conflict(whole)
    if not conflict:
        return "relax " + stated(mandate.constraints)
    names = [_stated(whole, gauge) for gauge in conflict]
    text = "relax " + names[0] + ", which can't be met"
    if len(names) > 1:
        text = "relax one of " + Message(", ").join(names) + ", which conflict"
    if moves := list(islice(_moves(whole, conflict), _MOST_MOVES)):
        return text + "; it is enough to " + Message(", or to ").join(moves)
    if moves := list(islice(_moves(_only(whole, conflict), conflict), _MOST_MOVES)):
        return text + "; first " + Message(", or ").join(moves) + ", though more must then give"
    return text


def smallest_conflict(mandate: Mandate) -> list[Gauge]:
    """Empty unless the mandate is proven infeasible. Long only and fully invested go unsaid."""
    everyone = kept = _given(mandate)

    def conflict(gauges: list[Gauge]) -> bool:
        return _status(_only(mandate, gauges).problem) == Status.INFEASIBLE

    if not conflict(everyone):
        return []
    for gauge in everyone:
        if conflict(rest := [each for each in kept if each is not gauge]):
            kept = rest
    smaller = chain.from_iterable(combinations(everyone, size) for size in range(1, len(kept)))
    most = _MOST_SMALLER_SETS * SMALL_BOOK // max(len(mandate.universe.assets), SMALL_BOOK)
    return next(filter(conflict, map(list, islice(smaller, most))), kept)


def _free_to_trade(mandate: Mandate) -> Mandate:
    if (impact := mandate.problem.impact) is not None:
        mandate = replace(mandate, problem=replace(mandate.problem, impact=impact.nan_to_num(0, 0)))
    return mandate.without(gauge for gauge in _given(mandate) if gauge.field in _ON_TRADES)


def _given(mandate: Mandate) -> list[Gauge]:
    """The gauges of the limits that the user set. Only their ends matter here."""
    equal = mandate.batch.asset_weights(mandate.batch.equal_weights()[:, None])[0, 0]
    fields = in_force(mandate.constraints)
    return [each for each in mandate.gauges(equal) if each.field in fields and not each.is_implied]


def _only(mandate: Mandate, gauges: list[Gauge]) -> Mandate:
    kept = {each.subject for each in gauges}
    return mandate.without(each for each in _given(mandate) if each.subject not in kept)


def _status(problem: Problems) -> Status:
    """Whether any portfolio meets the limits, but for a user's own functions."""
    with torch.no_grad():
        batch = next(batches(problem, 1))[1].replaced(own_limits=(), l2=None, numbers=None)
        safest = relax(Variance().fitness(batch), Job(CPU))
        status = safest.status
        if not (batch.is_convex or misses_limits(status)):
            seed = torch.zeros(1, 1, dtype=torch.int64, device=CPU)
            status = nearest(batch, safest.point, safest.point, seed, Job(CPU))[1]
    return Status(int(status))


def _stated(mandate: Mandate, gauge: Gauge) -> Message:
    given = getattr(mandate.constraints, gauge.field)
    if gauge.field == "max_risk":
        return keyword(gauge.field, {gauge.key: given[gauge.key]})
    is_number = isinstance(given, int | float)
    return keyword(gauge.field, round(given, 9)) if is_number else gauge.subject


def _moves(mandate: Mandate, conflict: list[Gauge]) -> Iterator[Message]:
    """Each move of one end of one limit that lets some portfolio meet the `mandate`."""
    wanted = {each.subject for each in conflict}
    for gauge in (each for each in _given(mandate) if each.subject in wanted and each.can_move):
        _, floor, cap = gauge.reading()
        is_range = floor.isfinite().any() and cap.isfinite().any()
        for verb, end, ends, sign in (("raise", "cap", cap, 1), ("lower", "floor", floor, -1)):
            if ends.isfinite().any() and (distance := _least_move(mandate, gauge, sign)):
                whose = f"the {end} of " if is_range and not floor.equal(cap) else ""
                reached = f", to {ends[0] + sign * distance:.6g}" * (len(ends.unique()) == 1)
                yield f"{verb} {whose}" + gauge.subject + f" by {distance:g}{reached}"
                break


def _least_move(mandate: Mandate, gauge: Gauge, sign: int) -> float:
    """To three digits, or 0 if none will do."""
    if gauge.is_count:
        distances = list(map(float, range(1, len(mandate.universe.assets) + 1)))
    else:
        power = math.floor(math.log10(gauge.scale)) - 2
        distances = [float(f"{x}e{power + decade}") for decade in _DECADES for x in _THREE_DIGITS]

    def is_enough(distance: float) -> bool:
        moved = mandate.moved(gauge, min(sign * distance, 0), max(sign * distance, 0))
        return _status(moved) == Status.OK

    at = bisect_left(distances, True, key=is_enough)
    return distances[at] if at < len(distances) else 0.0
