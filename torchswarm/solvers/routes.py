"""The table of which method solves which convex program."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.problem.batched import positions_of
from torchswarm.problem.program import Optimum, Program
from torchswarm.problem.status import Status, all_ok
from torchswarm.problem.terms.measure import ScenarioRisk
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.runtime.transfers import largest
from torchswarm.solvers.convex import active_set, compounding
from torchswarm.solvers.convex.certificate import PROVEN, Descent, is_proven
from torchswarm.solvers.convex.cuts import newton, quadratic, simplex
from torchswarm.solvers.convex.cuts.arrays import ArrayMethod, one_at_a_time
from torchswarm.solvers.convex.cuts.risks import ENVELOPES, SMOOTH
from torchswarm.solvers.convex.factors import plans
from torchswarm.solvers.convex.factors import solve as factors
from torchswarm.solvers.convex.interior import solve as interior

_WITHIN_CAP = 1e-12


class Route(NamedTuple):
    """A method, which proves each answer by a dual bound.

    Attributes:
        name: as docs/architecture.md lists it.
        accepts: the programs that it takes.
        solve: takes a program and any start within its linear limits.
        effort: about how many times as long as the active set it takes a CPU for one problem.
        is_compiled: whether it runs on the CPU alone. If not, it runs on any device.
        takes_large_books: whether it keeps a factor form, and takes market impact.
        on_arrays: the same method for a single problem, if it has that form and needs the start.
        descend: the same method without its proof, if that can follow for many problems at once.
    """

    name: str
    accepts: Callable[[Program], bool]
    solve: Callable[[Program, Tensor | None], Optimum]
    effort: float
    is_compiled: bool = True
    takes_large_books: bool = False
    on_arrays: ArrayMethod | None = None
    descend: Callable[[Program, Tensor | None], Descent] | None = None


def _is_quadratic(program: Program) -> bool:
    return program.risk is None and not program.risk_caps


def _caps_only_volatility(program: Program) -> bool:
    return program.risk is None and all(isinstance(c.risk, Volatility) for c in program.risk_caps)


def _is_smooth(program: Program) -> bool:
    risk = program.risk
    if risk is None or program.P is not None or program.risk_caps:
        return False
    return not risk.compounds and type(risk.envelope) in SMOOTH


def _has_cuts(program: Program) -> bool:
    """Whether cutting planes know every risk that it has."""
    risks = [cap.risk for cap in program.risk_caps] + [program.risk] * (program.risk is not None)
    return all(
        isinstance(risk, ScenarioRisk) and type(risk.envelope) in ENVELOPES for risk in risks
    )


def _is_linear_but_for_cuts(program: Program) -> bool:
    return program.P is None and _has_cuts(program)


def _is_quadratic_but_for_cuts(program: Program) -> bool:
    return program.risk is None and _has_cuts(program)


def _of_arrays(name: str, accepts: Callable[[Program], bool], method: ArrayMethod) -> Route:
    return Route(name, accepts, partial(one_at_a_time, method), effort=16, on_arrays=method)


# Those that most exact solves take, for what must be settled before there are estimates.
ON_FACTORS, ON_MOMENTS, ON_SCENARIOS = "dual Newton", "active set", "simplex with cuts"

ROUTES = (
    Route(
        ON_FACTORS,
        factors.accepts,
        factors.solve,
        effort=4,
        takes_large_books=True,
        descend=factors.descend,
    ),
    Route(
        "dual Newton at a cap",
        factors.accepts_cap,
        factors.solve_at_cap,
        effort=8,
        takes_large_books=True,
    ),
    Route(
        "interior point for plans", plans.accepts, plans.solve, effort=32, takes_large_books=True
    ),
    Route(ON_MOMENTS, _is_quadratic, active_set.solve, effort=1, descend=active_set.descend),
    Route(
        "active set with multipliers", _caps_only_volatility, active_set.solve_under_caps, effort=4
    ),
    _of_arrays("Newton", _is_smooth, newton.solve),
    _of_arrays(ON_SCENARIOS, _is_linear_but_for_cuts, simplex.solve),
    _of_arrays("active set with cuts", _is_quadratic_but_for_cuts, quadratic.solve),
    Route(
        "interior point",
        lambda program: True,
        interior.solve,
        effort=64,
        is_compiled=False,
        takes_large_books=True,
    ),
)


def first_route(program: Program, *, compiled: bool) -> Route:
    compiled = compiled and program.doubt is None  # which no kernel knows
    is_plain = not (program.weighs_trades or program.is_large)
    return next(
        each
        for each in ROUTES
        if (compiled or not each.is_compiled)
        and (is_plain or each.takes_large_books)
        and each.accepts(program)
    )


def solve(program: Program, start: Tensor | None = None, *, compiled: bool) -> Optimum:
    """By tensor operations alone, unless the routes that are `compiled` for the CPU may serve."""
    convex = partial(_adding_caps, compiled=compiled)
    if program.risk is not None and program.risk.compounds:
        return compounding.solve(program, start, convex)
    return convex(program, start)


def _adding_caps(program: Program, start: Tensor | None, *, compiled: bool) -> Optimum:
    """A cap on risk is left out until a point breaks it, so one that never binds costs little."""
    # A large book whose score is linear is quicker to solve with its cap on volatility.
    has_no_bend = program.P is None and not program.weighs_trades
    if not program.risk_caps or (has_no_bend and factors.accepts_cap(program)):
        return _down_the_table(program, start, compiled=compiled)
    found = _down_the_table(replace(program, risk_caps=()), start, compiled=compiled)
    in_force = torch.zeros_like(found.status, dtype=torch.bool)[:, None]
    while True:
        is_broken = (program.excesses(found.point) > _WITHIN_CAP) & (found.status == Status.OK)[
            :, None
        ]
        is_added = (is_broken | (found.status == Status.FAILED)[:, None]) & ~in_force
        if not (has_more := is_added.any(1)).any():
            return found
        in_force = in_force | is_added
        for chosen in in_force[has_more].unique(dim=0):
            index = positions_of(has_more & (in_force == chosen).all(1))
            caps = tuple(
                cap for cap, on in zip(program.risk_caps, chosen.tolist(), strict=True) if on
            )
            own = replace(program, risk_caps=caps).take(index)
            found = found.with_rows(
                index, _down_the_table(own, found.point[index], compiled=compiled)
            )


def _down_the_table(program: Program, start: Tensor | None, *, compiled: bool) -> Optimum:
    """The first route that accepts it. What that leaves unproven goes to the general one."""
    route = first_route(program, compiled=compiled)
    found = route.solve(program, start)
    return tightened(program, found) if route.is_compiled else found


def tightened(program: Program, found: Optimum) -> Optimum:
    """With the general route's answers where a compiled one has proven too little."""
    if all_ok(found.status) and largest((found.bound / found.score).log_().abs_()) <= PROVEN:
        return found  # as is usual
    has_failed = found.status == Status.FAILED
    is_open = has_failed | ((found.status == Status.OK) & ~is_proven(program, found))
    if not is_open.any():
        return found
    index = is_open.nonzero()[:, 0]
    again = ROUTES[-1].solve(program.take(index), None)
    is_tighter = (again.status == Status.OK) & (again.shortfall < found.shortfall[index])
    is_better = has_failed[index] | is_tighter
    return found.with_rows(index[is_better], again.take(is_better))
