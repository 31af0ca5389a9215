"""Objectives of the mean and the covariance under linear limits, by the compiled searches."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.problem.batched import Index
from torchswarm.problem.cardinality import largest_weights
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.program import Program
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.problem.verify import meets_limits
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.convex import certificate
from torchswarm.solvers.convex.active_set import (
    as_array,
    as_arrays,
    searches_a_piece,
    with_constant,
)
from torchswarm.solvers.convex.fused import active_set, tableau
from torchswarm.solvers.integer.choices import as_choices
from torchswarm.solvers.integer.fused import branching, diagonal
from torchswarm.solvers.integer.fused.choices import SHORT, SIDES, TRIES, Choices
from torchswarm.solvers.integer.fused.node import BANDS, COUNT_ROWS, Node
from torchswarm.solvers.integer.incumbent import RESTARTS, Incumbent, SearchLimit, may_have_missed
from torchswarm.solvers.integer.swaps import swapped

_FIRST_RESTARTS = 1  # of the swaps before the tree, which does not need a good start
_LAST_RESTARTS = 40  # and of each of a limit's searches after it
_WIDER = 6  # times the usual count of moves, in the last of those
_SPLITTING = 3  # the effort of finding the diagonal, per cube of the coordinates
_RELAXING = 4  # and of the root, per cube of those that it holds
_PLAIN_SHARE = 0.25  # of the first of those, which is spent on trying to do without it
_PLAIN_EFFORT = 5e4  # and this much more, which is what starting a second tree costs
_UNHELD = 0.2  # the claim on the diagonal of a coordinate that the root does not hold
_MOST_OPEN = 2**15  # nodes, and the next caps their weights in all: about 100 MB a thread
_MOST_OPEN_WEIGHTS = 2**23
_WEAK_FLOOR = 1e-3  # on the volatility, as a share of a typical asset's


def branch_and_bound(
    fitness: QuadraticFitness, best: Incumbent, relaxed: Tensor, starts: Tensor, limit: SearchLimit
) -> Incumbent:
    """From swaps on `starts` [M, S, n]. `relaxed` [M, n] is the optimum without holding limits.

    Most problems close in a few nodes. The perspective bound is for those that do not.
    """
    # A plain tree goes first, for a fraction of what the diagonal would cost. Where the limit
    # can't pay for the diagonal at all, the plain tree gets the whole of it.
    splitting = _SPLITTING * fitness.batch.size.double() ** 3
    effort = (_RELAXING * (relaxed != 0).sum(1).double() ** 3).clamp(min=limit.effort)
    can_split = splitting <= effort
    nodes = torch.full_like(effort, limit.nodes)
    first_nodes = (nodes / 2).floor().where(can_split, nodes)
    first_effort = (_PLAIN_SHARE * splitting + _PLAIN_EFFORT).where(can_split, effort)
    best = best.offered(fitness, swapped(fitness, starts, _FIRST_RESTARTS))
    best, used, promising = _search(
        fitness, best, relaxed, first_nodes, first_effort, perspective=False
    )

    def with_perspective(index: Index) -> Incumbent:
        own = fitness.take(index), best.take(index), relaxed[index]
        found, _, promising[index] = _search(
            *own, (nodes - used)[index], effort[index], perspective=True
        )
        return found

    best = best.changed(best.is_open & can_split, with_perspective)
    return best.changed(
        best.is_open,
        lambda at: _after_swaps(fitness.take(at), best.take(at), promising[at], limit.searches),
    )


def _after_swaps(
    fitness: QuadraticFitness, best: Incumbent, promising: Tensor, searches: int
) -> Incumbent:
    """Search from the best portfolio, and from the `promising` weights [M, n] of an open node."""
    assert fitness.batch.cardinality is not None
    afresh = largest_weights(fitness.batch.cardinality, promising[:, None])

    def own() -> Tensor:
        return best.weights[:, None].where(best.is_found[:, None, None], afresh)

    best = best.offered(fitness, swapped(fitness, torch.cat([own(), afresh], 1), RESTARTS))
    if not searches:
        return best
    # Many seeds reach other local optima, and then a wider search looks around the best of them.
    best = best.offered(fitness, swapped(fitness, afresh.expand(-1, searches, -1), _LAST_RESTARTS))
    around = own().expand(-1, searches, -1)
    return best.offered(fitness, swapped(fitness, around, _LAST_RESTARTS, tries=_WIDER * TRIES))


def _search(
    fitness: QuadraticFitness, best: Incumbent, relaxed: Tensor, nodes: Tensor, effort: Tensor,
    *, perspective: bool,
) -> tuple[Incumbent, Tensor, Tensor]:  # fmt: skip
    """One tree for each problem. Also gives the nodes [M] taken, and the best open one's start."""
    batch = fitness.batch
    program = with_constant(replace(fitness.program(), risk_caps=()))
    choices = as_choices(program, batch)
    constant = (0, program.extras)
    offset = 0.0 if fitness.is_ratio or fitness.offset is None else fitness.offset
    start = as_array(pad(relaxed, constant, value=1)).copy()
    unset = torch.zeros_like(effort)
    totals = np.zeros((len(batch), branching.EFFORT + 1))
    totals[:, branching.SCORE] = (best.score - offset).numpy()
    searches = branching.Searches(
        start=start,
        diagonal=_diagonal(choices, start) if perspective else np.zeros_like(start),
        least_risk=as_array(_least_risk(fitness, program, relaxed) if fitness.is_ratio else unset),
        allowance=as_array(torch.stack([nodes, effort], 1)),
        best=as_array(pad(best.weights, constant, value=1)).copy(),
        totals=totals,
    )
    arrays = as_arrays(program)
    rows, segments = program.rows.shape[1:]
    width = start.shape[1]
    cuts = BANDS - 1 if choices.allowed[:, SHORT].any() else 1

    def work(first: int, stop: int) -> None:
        room = _node(width, segments + cuts * width, segments, rows), _pool(width)
        branching.search_range(first, stop, arrays, program.ratio, choices, searches, *room)

    run_split(work, len(batch), grain=searches_a_piece(len(batch), segments))
    columns = [branching.SCORE, branching.BOUND, branching.IS_OPEN, branching.NODES]
    score, bound, is_open, used = torch.from_numpy(totals[:, columns]).unbind(1)
    weights = torch.from_numpy(searches.best[:, : batch.width])
    is_better = score > best.score - offset
    is_sound = ~is_better | meets_limits(batch, weights[:, None])[:, 0]
    found = Incumbent(
        weights=weights.where(is_sound[:, None], best.weights),
        score=(score + offset).where(is_better & is_sound, best.score),
        bound=best.bound.fmin(bound + offset),
        is_open=(is_open > 0) | ~is_sound | may_have_missed(fitness, score, bound),
    )
    return found, used, torch.from_numpy(start[:, : batch.width])


def _diagonal(choices: Choices, relaxed: np.ndarray) -> np.ndarray:
    importance = np.where(relaxed != 0, 1, _UNHELD) * (choices.sizes > 0)
    found = np.zeros_like(importance)
    problems, width = found.shape

    def work(start: int, stop: int) -> None:
        inverse = np.empty((width + 1, width))
        diagonal.split_range(start, stop, choices.P, importance, inverse, found)

    run_split(work, problems, grain=searches_a_piece(problems, width))
    return found


def _least_risk(fitness: QuadraticFitness, program: Program, relaxed: Tensor) -> Tensor:
    """A floor [M] on the volatility of some portfolio that has the best ratio.

    If the weights need not sum to 1, any can be scaled up at no loss until they meet a limit or a
    kink. Their sizes then sum to at least the nearest of those.
    """
    batch = fitness.batch
    floor = certificate.least_volatility(program, relaxed).clamp(min=RISKLESS)
    if batch.region.fully_invested and (floor > _WEAK_FLOOR).all():
        return floor
    ends = torch.cat([program.lower, program.upper, program.floors, program.caps], 1).abs()
    gross = 1 if batch.region.fully_invested else ends.where(ends > 0, inf).amin(1)
    by_length = gross / batch.size.sqrt() * fitness.P.least_variance(batch.sizes > 0).sqrt()
    return floor.fmax(by_length).where(floor <= _WEAK_FLOOR, floor)


def _node(width: int, pieces: int, segments: int, rows: int) -> Node:
    rows += COUNT_ROWS
    shapes = [(pieces, pieces), *[(pieces,)] * 3, (rows, pieces), (rows,), (rows,)]
    return Node(
        allowed=np.empty((SIDES, width), bool),
        weights=np.empty(width),
        beyond=np.empty(width),
        figures=np.empty(3),
        diagonal=np.empty(width),
        reach=np.empty(width),
        is_working=np.empty(width, bool),
        model=active_set.Arrays(*map(np.empty, shapes)),
        work=tableau.allocate(pieces, rows),
        point=np.empty(pieces),
        owner=np.empty(pieces, np.int64),
        is_curved=np.empty(pieces, bool),
        Mx=np.empty(width),
        slopes=np.empty(segments),
    )


def _pool(width: int) -> branching.Pool:
    slots = min(_MOST_OPEN, _MOST_OPEN_WEIGHTS // width) + branching.longest_dive(width)
    return branching.Pool(
        allowed=np.empty((slots, SIDES, width), bool),
        weights=np.empty((slots, width)),
        thresholds=np.empty(slots),
        bounds=np.empty(slots),
        order=np.arange(slots),
        last_held=np.empty(width),
    )
