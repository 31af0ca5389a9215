"""`solve`: arrays in, tensors out."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, values_in
from torchswarm.checks import flag, number
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.estimation import EWMA, EntropyPooling, Factors, Plan, as_risk_model
from torchswarm.pipeline import arrays, by_name, factor_form, robust, unused
from torchswarm.pipeline.alignment import Input, aligned
from torchswarm.pipeline.decide import (
    CAUSES,
    SEARCH_LONGER,
    warn_of_gap,
    warn_of_shrinking,
    widest_gaps,
)
from torchswarm.pipeline.gradients import Tracked
from torchswarm.pipeline.inputs import check_impact
from torchswarm.pipeline.moments import Estimator, problems_from
from torchswarm.pipeline.sizes import dense_in_solver, refuse_dense
from torchswarm.problem.cardinality import any_discrete
from torchswarm.problem.constraints import (
    Constraints,
    largest_net,
    needing_benchmark,
    stated,
)
from torchswarm.problem.limits import refuse_clashes
from torchswarm.problem.objectives import ObjectiveChoice, as_objective
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.sizes import MAX_ASSETS, MAX_FACTOR_ASSETS
from torchswarm.problem.status import Status, all_ok, misses_limits
from torchswarm.problem.terms.uncertainty import Ellipsoid
from torchswarm.runtime.devices import CPU, Device, float64_device
from torchswarm.runtime.memory import check_fits
from torchswarm.solvers.base import Job, Solver
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.gradients.tracked import DIFFERENTIABLE, check_differentiable
from torchswarm.solvers.placement import estimating_device
from torchswarm.solvers.search.engines import job_for
from torchswarm.solvers.search.solver import Swarm
from torchswarm.solvers.seeds import as_seeds
from torchswarm.solvers.solution import Solution, moved_to
from torchswarm.strategy import check_choices, check_plan, check_probabilities, check_uncertainty
from torchswarm.text import is_same

_SURELY_FITS = 2**20  # numbers
_FEWEST_PERIODS = 1e-9  # a year; any positive number


def solve(
    mean: Any = None,
    cov: Any = None,
    *,
    returns: Any = None,
    seeds: int | Iterable[int] = (0,),
    mask: Any = None,
    objective: ObjectiveChoice = "sharpe",
    constraints: Constraints | None = None,
    solver: Solver = Swarm(),
    covariance: Any = "single-index",
    clusters: Any = None,
    holdings: Any = None,
    cost: Any = 0.0,
    fee: Any = 0.0,
    impact: Any = 0.0,
    l2: float = 0.0,
    probabilities: Any = None,
    uncertainty: Any = None,
    guesses: Any = None,
    periods_per_year: float = 1.0,
    trace: bool = False,
    differentiable: bool = False,
    device: Device = None,
    engine: str = "auto",
) -> Solution:
    """Solve M problems of N assets for S seeds each. A single problem may leave out the M.

    Inputs are tensors, arrays or pandas objects. Labelled ones are matched by label, in the order
    of the first. Gradients flow back to them only under `differentiable`.

    Args:
        mean: [M, N], in excess of the risk-free rate, used as given. Beside `returns` it is the
            reward of a ratio or a `Utility`, for a year of `periods_per_year` rows. A `Plan` has
            one for each step.
        cov: [M, N, N], used as given, or `Factors` with all three of its parts.
        returns: [M, T, N] excess returns, padded with NaN. They give the moments that are not
            given, and the scenarios of the other objectives and of `max_risk`.
        seeds: a count, or the seeds themselves.
        mask: [M, N], False for padding.
        objective: as in `Strategy`.
        constraints: as in `Strategy`. They name assets by position, or by the inputs' labels.
        solver: as in `Strategy`.
        covariance: the estimator of `cov` from `returns`, as in `Strategy`.
        clusters: [M, N] cluster numbers, -1 for noise, for cluster budgets and stretching.
        holdings: [M, N], the current weights.
        cost: what a unit of buys plus sells takes off the mean: a number, or [M, N].
        fee: what each asset that is traded takes off it, given likewise.
        impact: what the 1.5th power of an asset's trade takes off it, given likewise.
        l2: as in `Strategy`, in the units of `mean` and `cov`.
        probabilities: of the rows of `returns`: [M, T], `EWMA` or `EntropyPooling`.
        uncertainty: half-widths in the units of the reward, as a number or [M, N], or beside
            `returns` an `Ellipsoid`.
        guesses: [M, G, N], weights at which particles start. No result is worse than a feasible
            one.
        periods_per_year: annualises the mean of `returns` in objectives on scenarios, and is the
            clock of their thresholds and of `covariance`.
        trace: run every swarm, and keep its best value at each step.
        differentiable: give weights and values that carry gradients to `mean`, `cov`, `returns`,
            `holdings` and `cost`, in their dtype. It covers what `PortfolioLayer` does.
        device: "cpu", "cuda", "cuda:1" or "mps", where the solver runs and the result is. By
            default large batches go to any GPU, and the result is where the inputs are.
        engine: "auto", or "torch", "numba" or "triton" to run every swarm on that engine.

    Returns:
        A `Solution`. A problem that has no portfolio gets a `Status`, and spoils no other.

    Raises:
        InputError: if an input is malformed, the result would not fit in memory, or the limits
            leave no portfolio in any problem.

    Example:
        >>> solution = ts.solve([0.06, 0.02], [[0.04, 0], [0, 0.04]], solver=ts.Exact())
        >>> solution.weights.round(decimals=6)
        tensor([[[0.7500, 0.2500]]], dtype=torch.float64)
    """
    check_choices(objective, constraints, solver, clustered=clusters is not None)
    chosen = as_objective(objective)
    _refuse_what_needs_a_market(chosen, constraints, solver, covariance)
    l2 = number("l2", l2, 0)
    job = job_for(device, engine, trace=trace)
    seed_list = as_seeds(seeds)
    mean, *later = _steps(mean, chosen, constraints, solver) if isinstance(mean, Plan) else [mean]
    later_means = {f"mean's step {at}": Input(each, "MN") for at, each in enumerate(later, 2)}
    inputs = {
        "mean": Input(mean, "MN"),
        **later_means,
        **(factor_form.inputs_of(cov) if isinstance(cov, Factors) else {"cov": Input(cov, "MNN")}),
        "returns": Input(returns, "MTN"),
        "mask": Input(mask, "MN"),
        "holdings": Input(holdings, "MN", sparse=True),
        "clusters": Input(clusters, "MN"),
        "guesses": Input(guesses, "MGN", sparse=True),
    }
    charges = {"cost": cost, "fee": fee, "impact": impact}
    for name, charge in (*charges.items(), ("uncertainty", uncertainty)):
        if isinstance(charge, Mapping | list | tuple) or np.ndim(charge):
            inputs[name] = Input(charge, "MN")
    values, labels = aligned(inputs)
    if probabilities is not None:
        check_probabilities(objective, constraints, solver, "sample", covariance)
        if not isinstance(probabilities, EWMA | EntropyPooling):
            inputs["probabilities"] = Input(probabilities, "MT")
            values["probabilities"] = robust.on_rows_of(returns, probabilities)
    tracked = None
    if flag("differentiable", differentiable):
        check_differentiable(chosen, constraints, solver, l2)
        for name, value in (("probabilities", probabilities), ("uncertainty", uncertainty)):
            if value is not None:
                raise InputError(
                    parameter(name) + " has no gradient under " + DIFFERENTIABLE + "; drop one"
                )
        tracked = Tracked({"cost": cost} | values, covariance)
        detached = tracked.detached()
        cost = charges["cost"] = detached.get("cost", cost)
        values = {name: detached.get(name, value) for name, value in values.items()}
    job, destination = _following_inputs(job, values.values())
    sizes: dict[str, int] = {}
    most = (
        MAX_FACTOR_ASSETS if isinstance(covariance if cov is None else cov, Factors) else MAX_ASSETS
    )
    given = {
        name: arrays.as_tensor(name, value, inputs[name].axes, sizes, most)
        for name, value in values.items()
        if value is not None
    }
    _check_size(sizes, len(seed_list), solver.trace_length if trace else 0)
    refuse_dense(sizes.get("N", 0), dense_in_solver(chosen, constraints, solver))

    if isinstance(probabilities, EntropyPooling):
        for views in values_in(probabilities):
            views.check_labels([labels or range(sizes.get("N", 0))])
    periods = number("periods_per_year", periods_per_year, _FEWEST_PERIODS)
    estimator = Estimator(covariance, labels, periods, estimating_device(job, sizes.get("M", 1)))
    problems, rows = problems_from(
        given,
        estimator,
        chosen,
        constraints,
        solver,
        probabilities=probabilities,
        nudged=differentiable,
    )
    if uncertainty is not None:
        check_uncertainty(constraints)
        units = robust.reward_per_volatility(chosen, constraints, given, periods)
        if isinstance(uncertainty, Ellipsoid):
            problems = robust.with_ellipsoid(problems, uncertainty, rows, units)
        else:
            problems = robust.with_box(problems, given.get("uncertainty", uncertainty), constraints)
    problems = _with_positions(problems, given, largest_net(solver.limits_for(constraints)))
    for name, charge in charges.items():
        problems = _with_charge(problems, name, given.get(name, charge), by_asset=name in given)
    if later:
        problems = _with_plan(problems, {name: given.pop(name) for name in later_means}, tracked)
    if problems.fee is not None:
        refuse_dense(sizes["N"], [parameter("fee")])
        if differentiable:
            raise InputError(parameter("fee") + " jumps, and so has no gradient; drop it")
    if problems.impact is not None:
        check_impact(chosen, constraints)
        if differentiable:
            raise InputError(parameter("impact") + " has no gradient here; drop it")
    if l2:
        problems = replace(problems, l2=torch.full_like(problems.mean[:, 0], l2))
    if chosen.needs_holdings and problems.holdings is None:
        raise InputError(
            keyword("objective", chosen) + " reads the current weights; pass holdings="
        )
    problems = problems.replaced(periods_per_year=problems.mean.new_full([len(problems)], periods))
    names = by_name.asset_names(constraints, labels, sizes["N"])
    problems = by_name.with_limits(problems, solver.limits_for(constraints), names)
    if solver.has_inputs:
        problems = by_name.with_rule_inputs(problems, solver, labels or range(sizes["N"]))

    if later and not problems.is_plan:
        unused.warn_of_one({"forecasts": unused.untied(parameter("cost"))})
    solution = solve_problems(problems, seed_list, chosen, solver, job)
    is_all_ok = all_ok(solution.status)
    if not is_all_ok and problems.limits is not None and misses_limits(solution.status).all():
        refuse_clashes(problems.limits, names, problems.mask[0])
        limits = stated(constraints)
        if (solution.status == Status.NONE_FOUND).any():
            raise InputError(CAUSES[Status.NONE_FOUND] + "; relax " + limits + SEARCH_LONGER)
        raise InputError("no portfolio meets the limits (" + limits + "); relax one of them")
    warn_of_shrinking(set().union(*solution._shrunk_by.values()))
    if any_discrete(problems):
        warn_of_gap(float(widest_gaps(solution.status, solution.gap, solver, constraints).max()))
    fell_back = not is_all_ok and bool((solution.status == Status.NO_EXCESS_RETURN).any())
    drops_rows = "probabilities" in given and not given["probabilities"].all()
    has = problems.fee is not None, problems.radius is not None, drops_rows
    choices = unused.Choices(chosen, constraints, solver, l2, job, fell_back, *has)
    is_set = dict.fromkeys(given, True) | {
        "cost": problems.cost is not None or (differentiable and isinstance(cost, Tensor)),
        "fee": problems.fee is not None,
        "impact": problems.impact is not None,
        "cov": cov is not None,
        **dict.fromkeys(("loadings", "factor_cov", "specific"), False),
        "probabilities": probabilities is not None,
        "uncertainty": uncertainty is not None,
        "covariance": not is_same(covariance, "single-index"),
        "periods_per_year": periods != 1,
        "trace": job.trace,
    }
    arguments = set(filter(is_set.get, is_set))
    are_needed = arguments == {"mean", "cov"}  # since both must be given
    unused.warn_of_one(
        choices.of_solver() if are_needed else unused.of_arrays(choices, arguments, covariance)
    )
    solution = solution if labels is None else replace(solution, assets=labels)
    if tracked is None:
        return moved_to(solution, destination)
    where = destination if job.is_named else None
    return tracked.attach(solution, problems, given, chosen, constraints, where)


def _following_inputs(job: Job, inputs: Iterable[Any]) -> tuple[Job, torch.device]:
    """The job, and the device of its result. Unless one is named, both are the inputs' own."""
    if job.is_named:
        return job, float64_device(job.device)
    gpus = [each.device for each in inputs if isinstance(each, Tensor) and each.is_cuda]
    if not gpus:
        return job, CPU
    return replace(job, device=gpus[0]), gpus[0]


def _refuse_what_needs_a_market(
    objective: Objective, constraints: Constraints | None, solver: Solver, covariance: Any
) -> None:
    needy = [parameter(name) for name in needing_benchmark(constraints)]
    for name, value, needs_market in (
        ("objective", objective, objective.needs_benchmark),
        ("solver", solver, solver.reads_windows),
        ("covariance", covariance, as_risk_model(covariance).needs_dates),
    ):
        needy += [keyword(name, value)] if needs_market else []
    if needy:
        raise InputError(needy[0] + " needs a market's dates or benchmark; use optimize or sweep")


def _check_size(sizes: dict[str, int], seeds: int, traced_steps: int) -> None:
    problems = sizes.get("M", 0)
    numbers = sizes.get("N", 0) + 4 + traced_steps  # the weights, value, gap, status and steps
    if problems * seeds * numbers < _SURELY_FITS:
        return
    subject = f"the results of {problems:,} problems x {seeds:,} " + parameter("seeds")
    remedy = arrays.SPLIT + (", or drop " + parameter("trace") if traced_steps else "")
    check_fits(8 * problems * seeds * numbers, subject, remedy, by_machine=True)


def _steps(
    plan: Plan, objective: Objective, constraints: Constraints | None, solver: Solver
) -> list[Any]:
    if len(plan.forecasts) > 1:
        check_plan(objective, constraints, solver)
    return [each.given if isinstance(each, ByAsset) else each for each in plan.forecasts]


def _with_plan(problems: Problems, later: dict[str, Tensor], tracked: Tracked | None) -> Problems:
    if tracked is not None:
        raise InputError("a Plan has no gradient under " + DIFFERENTIABLE + "; drop one")
    if problems.fee is not None:
        raise InputError("a Plan weighs only convex costs; drop " + parameter("fee"))
    means = [arrays.finite(name, each, problems.mask) for name, each in later.items()]
    return problems.replaced(later_means=torch.stack(means, 1))


def _with_positions(problems: Problems, given: dict[str, Tensor], net: float) -> Problems:
    """Add the clusters, the holdings and the guesses. `net` is the largest."""
    mask = problems.mask
    if "clusters" in given:
        problems = replace(problems, clusters=arrays.cluster_numbers(given["clusters"], mask))
    if "holdings" in given:
        problems = replace(
            problems, holdings=arrays.weights("holdings", given["holdings"], mask, net)
        )
    if "guesses" in given:
        arrays.check_copy("guesses", given["guesses"])
        guesses = arrays.weights("guesses", given["guesses"], mask[:, None], net)
        problems = replace(problems, guesses=guesses)
    return problems


def _with_charge(problems: Problems, name: str, charge: Any, *, by_asset: bool) -> Problems:
    """Add one of the costs of trading, if there is any."""
    if by_asset:
        charge = arrays.finite(name, charge, problems.mask | ~charge.isnan())
        number(name, charge.min(), 0)
    elif charge := number(name, charge, 0):
        charge = problems.mean.new_tensor(charge).expand_as(problems.mask)
    if not (isinstance(charge, Tensor) and charge.any()):
        return problems
    if problems.holdings is None:
        remedy = "pass holdings=, with zeros for cash"
        raise InputError(parameter(name) + " needs the current weights; " + remedy)
    return problems.replaced(**{name: charge})
