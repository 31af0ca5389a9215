"""Risk budgeting: each asset's share of the risk is its budget.

The weights are in proportion to the y > 0 that minimises y.cov.y / 2 - budgets . log(y), as in
Spinu (2013). Newton's method finds it, on the correlations. For a measure on scenarios it is
risk(y) - budgets . log(y), as in Cetingoz, Fermanian and Gueant (2024), and the interior-point
method finds it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchswarm.by_asset import Quantity
from torchswarm.checks import refusal, store
from torchswarm.estimation.panel import Panel
from torchswarm.problem.batch import Batch
from torchswarm.problem.program import Program
from torchswarm.problem.reads import Reads
from torchswarm.problem.reductions.segments import Segments
from torchswarm.problem.terms import MeasureChoice, as_measure
from torchswarm.problem.terms.losses import Losses
from torchswarm.problem.terms.measure import Measure
from torchswarm.runtime.products import matvec
from torchswarm.solvers.base import Form
from torchswarm.solvers.convex.interior import solve as interior
from torchswarm.solvers.rules.base import Rule, variances
from torchswarm.text import short_repr

_BUDGETS = Quantity("budgets", low=0)
_WARM_UP = 12
_ITERATIONS = 200
_CONVERGED = 1e-7  # a relative step, after which one more leaves only rounding
_OUT_OF_REACH = 1e4  # times the size at which the risk is that of equal weights
_TO_BOUNDARY = 0.9  # the share of the way to zero that a step may go


@dataclass(frozen=True)
class RiskParity(Rule):
    """Long-only weights whose shares of the risk are equal, or follow some budgets.

    Args:
        budgets: by asset, and by date if they change. They are scaled to sum to 1 over the
            eligible assets. A cluster's is the sum of its members'.
        risk: a measure in place of the variance, as in `Ratio`, but not the compounded "drawdown".
            Where it has a kink, as CVaR has, the shares are those of one of its slopes there.

    Raises:
        InputError: if a budget is negative or not a number, or the measure is unknown.

    Example:
        >>> portfolio = ts.optimize(ts.synthetic_market(), ts.Strategy(solver=ts.RiskParity()))
        >>> portfolio.risk_contributions.round(9).unique().tolist()
        [0.05]
    """

    budgets: Any = None
    risk: MeasureChoice | None = None

    def __post_init__(self) -> None:
        if self.budgets is not None:
            store(self, budgets=_BUDGETS.read(self.budgets))
        if self.risk_measure is not None and self.risk_measure.losses is Losses.LOG_DRAWDOWNS:
            remedy = "it compounds, and so has no shares that add up; use 'uncompounded-drawdown'"
            raise refusal("risk", self.risk, remedy)

    __repr__ = short_repr

    @property
    def risk_measure(self) -> Measure | None:
        return None if self.risk is None else as_measure(self.risk, "risk")

    @property
    def needs_whole_covariance(self) -> bool:
        return True

    def reads(self, form: Form) -> Reads:
        return Reads.COV if self.risk is None else Reads.RETURNS

    @property
    def has_inputs(self) -> bool:
        return self.budgets is not None

    def inputs(self, panel: Panel) -> np.ndarray:
        assert panel.context is not None
        return self.budgets.at(panel.context.assets, panel.context.decisions)

    def weights(self, batch: Batch) -> Tensor:
        budgets = (batch.sizes > 0).double() if batch.inputs is None else batch.inputs
        budgets = budgets / budgets.sum(1, keepdim=True)
        if self.risk_measure is not None:
            return self.invested(_on_scenarios(self.risk_measure, batch, budgets), batch)
        scale = (1 / variances(batch).sqrt()).where(budgets != 0, 0)
        correlation = batch.cov.dense() * scale[:, None] * scale[..., None]
        # A coordinate without a budget stands apart, as one that is uncorrelated with the rest.
        correlation.diagonal(0, 1, 2).masked_fill_(budgets == 0, 1)
        return self.invested(scale * _newton(correlation, budgets.where(budgets != 0, 1)), batch)


def _on_scenarios(measure: Measure, batch: Batch, budgets: Tensor) -> Tensor:
    """A multiple [M, n] of the weights, or NaN if some long mix has no risk."""
    assert batch.scenarios is not None
    scenarios = batch.scenarios.replaced(cash=None, costs=None)
    upper = _OUT_OF_REACH * (budgets > 0).double()
    nothing, ones = torch.zeros_like(upper), torch.ones_like(upper[:, :1])
    never_binds = torch.ones_like(upper[:, None]), -ones, _OUT_OF_REACH * ones
    program = Program(
        *(Segments.between(batch.sizes, []), nothing, upper, *never_binds, (), scenarios, nothing),
        risk=measure.on(scenarios),
        aversion=ones[:, 0],
    )
    y = interior.balanced(program, budgets.nan_to_num(0)) * (budgets > 0)
    return y.where(y.sum(1, keepdim=True) < _OUT_OF_REACH / 2, torch.nan)


def _newton(correlation: Tensor, budgets: Tensor) -> Tensor:
    """The y [M, n] with y (correlation @ y) = budgets, or NaN if some long mix has no risk."""
    y = budgets.sqrt()
    # Cheap fixed-point steps first, while every asset adds to the risk. They save factorisations.
    # A whole step mends the many weak directions of the correlations, and half a step the strong.
    for count in range(_WARM_UP):
        marginal = matvec(correlation, y)
        target = budgets / marginal
        moved = target if count % 2 else (y * target).sqrt()
        y = moved.where(marginal.amin(1, keepdim=True) > 0, y)
    y = y * (budgets.sum(1) / (matvec(correlation, y) * y).sum(1)).sqrt()[:, None]
    solved = torch.full_like(y, torch.nan)
    left = torch.arange(len(y), device=y.device)
    for _ in range(_ITERATIONS):
        hessian = correlation.clone()
        hessian.diagonal(0, 1, 2).add_(budgets / y.square())
        factor = torch.linalg.cholesky_ex(hessian).L
        descent = (budgets / y - matvec(correlation, y))[..., None]
        halfway = solve_triangular(factor, descent, upper=False)
        step = solve_triangular(factor.mT, halfway, upper=True)[..., 0] / y  # as a share of y
        y = y * (1 + step / (-step.amin(1, keepdim=True) / _TO_BOUNDARY).clamp(min=1))

        # Each problem stops by itself, so its batch can't change its answer.
        going = step.abs().amax(1) > _CONVERGED
        if not going.all():
            solved[left[~going]] = y[~going]
            left, y, correlation, budgets = (
                each[going] for each in (left, y, correlation, budgets)
            )
        if not len(left):
            break
    return solved
