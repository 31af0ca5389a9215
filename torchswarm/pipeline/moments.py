"""The moments of a call of `solve`: those that are given, and the rest from its returns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import Decisions
from torchswarm.checks import covariances
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.estimation import estimate
from torchswarm.estimation.base import Context
from torchswarm.estimation.windows import Moments
from torchswarm.pipeline import arrays
from torchswarm.pipeline.alignment import Labels
from torchswarm.problem.constraints import Constraints, needing_returns
from torchswarm.problem.covariance import Covariance
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.runtime.memory import check_fits

_ESTIMATED_AT_ONCE = 2**18  # returns, which then stay in cache


@dataclass(frozen=True)
class Estimator:
    covariance: Any
    labels: Labels
    periods_per_year: float

    def moments(self, histories: list[Tensor], mask: Tensor) -> tuple[Tensor, Tensor]:
        """Of each problem on its own columns, so that padding changes no bit of them."""
        subject = f"the covariances of {len(mask):,} problems' " + parameter("returns")
        check_fits(8 * mask.numel() * mask.shape[1], subject, arrays.SPLIT, by_machine=True)
        mean = histories[0].new_zeros(mask.shape)
        cov = mean.new_zeros(*mask.shape, mask.shape[1])
        at_once = 1 + _ESTIMATED_AT_ONCE // (1 + max(each.numel() for each in histories))
        for first in range(0, len(mask), at_once):
            part = slice(first, first + at_once)
            moments = self._end_to_end(histories[part], mask[part])
            mean[part] = moments.mean
            cov[part] = moments.cov
        return mean, cov

    def _end_to_end(self, histories: list[Tensor], mask: Tensor) -> Moments:
        """As the windows of one table, in which each numbers its rows from 0."""
        lengths = np.array([len(each) for each in histories])
        stops = lengths.cumsum()
        rows = pd.Index(np.concatenate([np.arange(length) for length in lengths]))
        labels = range(mask.shape[1]) if self.labels is None else self.labels
        decisions = Decisions(pd.RangeIndex(len(rows)), stops - 1)
        context = Context(rows, labels, decisions, self.periods_per_year)
        table = torch.cat([each.T for each in histories], 1).T
        return estimate(table, stops - lengths, stops, mask, self.covariance, context=context)


def problems_from(
    given: dict[str, Tensor],
    estimator: Estimator,
    objective: Objective,
    constraints: Constraints | None,
    *,
    nudged: bool,
) -> Problems:
    needy = [parameter(name) for name in needing_returns(constraints)]
    if objective.needs_returns and not objective.is_users:  # which may read the weights alone
        needy.append(keyword("objective", objective))
    mean = given.get("mean")
    cov = given.get("cov")
    mask = arrays.booleans("mask", given["mask"]) if "mask" in given else None
    histories = None
    if "returns" in given:
        arrays.check_copy("returns", given["returns"])
        histories, mask = arrays.scenarios(given["returns"], mask)
        if mean is None or cov is None:
            estimated_mean, estimated_cov = estimator.moments(histories, mask)
            mean = given.get("mean", estimated_mean)
            cov = given.get("cov", estimated_cov)
    elif needy:
        raise InputError(
            needy[-1] + " is measured on scenarios; pass returns=", parameter="returns"
        )
    if mean is None or cov is None:
        missing = "mean" if mean is None else "cov"
        raise InputError("solve needs mean and cov, or returns=", parameter=missing)
    is_complete = mask is None or bool(mask.all())
    mask = torch.ones_like(mean, dtype=torch.bool) if mask is None else mask
    if not (is_complete and math.isfinite(mean.sum())):
        mean = arrays.finite("mean", mean, mask)
    if "cov" in given and not (is_complete and not nudged and covariances.are_sound(cov)):
        if not is_complete:
            arrays.check_copy("cov", cov)
        cov = arrays.covariance(cov, mask, nudged=nudged)
    returns = histories if needy or objective.needs_returns else None
    is_forecast = "mean" in given and objective.takes_forecasts
    return Problems(mean, Covariance(cov), mask, returns=returns, is_forecast=is_forecast)
