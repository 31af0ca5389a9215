"""The `probabilities` and the `uncertainty` of a call of `solve`."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchswarm.checks import number
from torchswarm.errors import InputError, parameter
from torchswarm.pipeline import arrays
from torchswarm.problem.constraints import Constraints, in_force
from torchswarm.problem.limits.fields import allows_shorts
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.terms.uncertainty import Box, Ellipsoid, radius_of


def on_rows_of(returns: Any, probabilities: Any) -> Any:
    """Labelled probabilities follow the rows of labelled returns."""
    if not isinstance(probabilities, pd.Series) or not isinstance(returns, pd.DataFrame):
        return probabilities
    if probabilities.index.equals(returns.index):
        return probabilities
    if not probabilities.index.is_unique or not returns.index.isin(probabilities.index).all():
        fault = " must have each label of the returns' rows once; reindex it, or give an array"
        raise InputError(parameter("probabilities") + fault)
    return probabilities.reindex(returns.index)


def with_box(problems: Problems, half_widths: Any, limits: Constraints | None) -> Problems:
    """From a number, or a tensor [M, N]."""
    if not isinstance(half_widths, Tensor) or not half_widths.ndim:
        half_widths = problems.mean.new_tensor(number("uncertainty", half_widths, 0))
    half_widths = arrays.finite("uncertainty", half_widths.expand_as(problems.mask), problems.mask)
    number("uncertainty", half_widths.min(), 0)
    return problems.replaced(box=Box(half_widths, allows_shorts(limits)))


def with_ellipsoid(
    problems: Problems, ellipsoid: Ellipsoid, rows: list[int] | None, per_volatility: float
) -> Problems:
    """For windows of so many `rows`, in the units that `reward_per_volatility` gives."""
    if rows is None:
        cause = " as an Ellipsoid depends on the length of the window; pass returns=, or give "
        raise InputError(parameter("uncertainty") + cause + "half-widths")
    radius = radius_of(ellipsoid, problems.mask.sum(1).numpy(), np.maximum(rows, 1))
    return problems.replaced(radius=problems.mean.new_tensor(radius * per_volatility))


def reward_per_volatility(
    objective: Objective, limits: Constraints | None, given: Collection[str], clock: float
) -> float:
    """Moments that are `given` are for a year of `clock` rows, and those estimated for one."""
    on_scenarios = objective.needs_returns and objective.rewards_mean
    if on_scenarios and "mean" not in given and clock != 1 and "min_return" in in_force(limits):
        raise InputError(
            parameter("uncertainty")
            + " can't be annual for the objective, and by the period for "
            + parameter("min_return")
            + "; pass an annual mean="
        )
    of_reward = clock if on_scenarios or "mean" in given else 1.0
    return of_reward / (clock**0.5 if "cov" in given or "loadings" in given else 1.0)
