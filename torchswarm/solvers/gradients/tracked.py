"""A solution whose weights and values carry gradients, and what can't have one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.autograd.functional import vjp

from torchswarm.errors import InputError, Message, keyword, parameter
from torchswarm.problem.constraints import Constraints, in_force
from torchswarm.problem.objectives import UTILITY
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.mean_variance import Return, Sharpe, Utility, Variance
from torchswarm.problem.objectives.quadratic import QuadraticObjective
from torchswarm.problem.objectives.risk import Omega, RiskObjective
from torchswarm.problem.problems import Problems
from torchswarm.problem.status import Status, has_weights
from torchswarm.problem.terms import as_measure
from torchswarm.problem.terms.drawdown import MaxDrawdown
from torchswarm.problem.terms.envelopes import MeanLoss, TailMean
from torchswarm.runtime.devices import CPU, float64_device
from torchswarm.runtime.precision import full_precision
from torchswarm.runtime.transfers import in_float64, sent_like
from torchswarm.solvers.base import EXACT, Solver
from torchswarm.solvers.gradients.adjoint import Inputs, Optimum
from torchswarm.solvers.gradients.binding import active_set
from torchswarm.solvers.gradients.curved import stepped
from torchswarm.solvers.gradients.formulas import Formulas, score_of
from torchswarm.solvers.solution import Solution

DIFFERENTIABLE = keyword("differentiable", True)
_ONE = torch.ones(1, device=CPU)


def check_differentiable(
    objective: Objective, constraints: Constraints | None, solver: Solver, l2: float
) -> None:
    def refuse(what: Message, why: str, remedy: Message | str) -> None:
        raise InputError(what + " has no gradient under " + DIFFERENTIABLE + f": {why}; " + remedy)

    chosen, limits = keyword("objective", objective), constraints or Constraints()
    measures = [as_measure(each) for each in limits.max_risk or ()]
    if isinstance(objective, RiskObjective):
        measures.append(objective.risk)
    elif type(objective) not in (Sharpe, Variance, Utility, Return):
        why = "only Markowitz's objectives and convex measures of risk are differentiated"
        refuse(chosen, why, "use 'sharpe', a measure such as 'cvar', or " + UTILITY)
    if MaxDrawdown() in measures:
        refuse(Message("'drawdown'"), "it compounds", "use 'uncompounded-drawdown'")
    if not objective.is_exact(with_l2=bool(l2)):
        refuse(chosen, "beside a penalty it is not convex", "drop " + parameter("l2"))
    is_linear = isinstance(objective, Return | RiskObjective) or objective == Utility(0)
    is_bent = any(not isinstance(each.envelope(_ONE), MeanLoss | TailMean) for each in measures)
    if is_linear and not (l2 or is_bent or limits.max_volatility):
        why = "its weights jump from one corner of the limits to another"
        others = ", or use 'sortino'" if isinstance(objective, Omega) else ""
        others += ", or a risk aversion above 0" * isinstance(objective, Return | Utility)
        added = "max_volatility" if isinstance(objective, Omega) else "l2"
        refuse(chosen, why, "add " + parameter(added) + others)
    if not solver.ends_at_optimum:
        refuse(keyword("solver", solver), "it does not end at an optimum", "use " + EXACT)
    if "max_trade" in in_force(constraints):
        why = "a weight at that limit follows its holding"
        refuse(parameter("max_trade"), why, "state it as " + parameter("max_weight"))
    for name in ("max_concentration", "min_trade", "lots", "custom"):
        if name in in_force(constraints):
            refuse(parameter(name), "only convex limits are differentiated", "drop it")


def tracked(
    solution: Solution, problems: Problems, objective: Objective, constraints: Constraints | None,
    inputs: Inputs, returns: Tensor,
) -> Solution:  # fmt: skip
    """`solution`, which is on the CPU, with its weights and values on the graph of the `inputs`.

    Those include the scenarios, as `returns` [M, T, N].
    """
    seeds = solution.value.shape[1]
    formulas = Formulas(problems, objective, constraints, inputs, returns, _ONE)
    distinct = range(seeds if solution.used_seeds else 1)
    by_seed = [_of_one_seed(solution, seed, formulas) for seed in distinct]
    weights, value = (torch.stack(each, 1) for each in zip(*by_seed, strict=True))
    return replace(solution, weights=weights.expand(-1, seeds, -1), value=value.expand(-1, seeds))


def _of_one_seed(solution: Solution, seed: int, formulas: Formulas) -> tuple[Tensor, Tensor]:
    problems, objective, like = formulas.problems, formulas.objective, formulas.inputs.mean
    weights, status = solution.weights[:, seed], solution.status[:, seed]
    # Where a ratio gains nothing, it was the variance that was minimised.
    answered = has_weights(status)
    stands = answered & (status != Status.NO_EXCESS_RETURN)
    active = active_set(problems, weights, answered)
    precise = float64_device(like.device), torch.float64
    given = *formulas.inputs, formulas.returns

    def restated(*given: Tensor) -> Formulas:
        """Ties can be told apart only in double precision."""
        *inputs, returns = map(in_float64, given)
        return replace(
            formulas, inputs=Inputs(*inputs), returns=returns, stands=stands.to(precise[0])
        )

    def newton_step(*given: Tensor) -> Tensor:
        own = restated(*given)
        return stepped(weights.to(*precise), active.to(*precise), own.inputs, own.solved).to(like)

    def value_at(optimum: Tensor, *given: Tensor) -> Tensor:
        found = in_float64(optimum)
        found = found + (weights.to(*precise) - found).detach()
        return restated(*given).value(found).to(like).where(value.isfinite(), 0)

    is_capped = {"max_volatility", "max_risk"} & set(in_force(formulas.constraints))
    if isinstance(objective, QuadraticObjective) and not is_capped:
        asked = score_of(problems, objective)[0]
        solved = replace(asked, on_mean=asked.on_mean * stands, is_ratio=asked.is_ratio & stands)
        records = (each.to(like.device, like.dtype) for each in (solved, active))
        optimum = Optimum.apply(sent_like(weights, like), *records, *formulas.inputs)
    else:
        optimum = _Known.apply(sent_like(weights, like), newton_step, *given)
    value = sent_like(solution.value[:, seed], like)
    return optimum, _Known.apply(value, value_at, optimum, *given)


class _Known(torch.autograd.Function):
    """A known `value`, with the gradient of a `formula` that runs only if that is wanted."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, formula: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.formula = formula
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(slope.device):
            return None, None, *vjp(ctx.formula, ctx.saved_tensors, slope)[1]
