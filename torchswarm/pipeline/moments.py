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
from torchswarm.estimation import Factors
from torchswarm.estimation.base import Context
from torchswarm.estimation.factor_windows import factor_moments_of
from torchswarm.estimation.panel import Panel
from torchswarm.estimation.probabilities import frequencies, weights_of
from torchswarm.estimation.windows import moments_of
from torchswarm.pipeline import arrays, factor_form
from torchswarm.pipeline.alignment import Labels
from torchswarm.problem.constraints import Constraints, needing_returns
from torchswarm.problem.covariance import Covariance, DenseCovariance, FactorCovariance
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.memory import check_fits
from torchswarm.solvers.base import Solver

_ESTIMATED_AT_ONCE = 2**18  # returns, which then stay in cache
_STACKED_AT_ONCE = 2**25


@dataclass(frozen=True)
class Estimator:
    covariance: Any
    labels: Labels
    periods_per_year: float
    device: torch.device

    def moments(
        self, histories: list[Tensor], mask: Tensor, frequencies: list[Tensor] | None
    ) -> tuple[Tensor, Covariance]:
        """Of each problem on its own columns, so that padding changes no bit of them."""
        if isinstance(self.covariance, Factors):
            panel = self._end_to_end(histories, mask, frequencies)
            found = factor_moments_of(panel, self.covariance.by_asset())
            return found.mean, FactorCovariance(found.loadings, found.specific)
        subject = f"the covariances of {len(mask):,} problems' " + parameter("returns")
        check_fits(8 * mask.numel() * mask.shape[1], subject, arrays.SPLIT, by_machine=True)
        mean = histories[0].new_zeros(mask.shape)
        cov = mean.new_zeros(*mask.shape, mask.shape[1])
        room = _ESTIMATED_AT_ONCE if self.device == CPU else _STACKED_AT_ONCE
        at_once = 1 + room // (1 + max(each.numel() for each in histories))
        for first in range(0, len(mask), at_once):
            part = slice(first, first + at_once)
            panel = self._end_to_end(histories[part], mask[part], frequencies and frequencies[part])
            moments = moments_of(panel, self.covariance, as_printed=False)
            mean[part] = moments.mean
            cov[part] = moments.cov
        return mean, DenseCovariance(cov)

    def frequencies(self, choice: Any, histories: list[Tensor], mask: Tensor) -> list[Tensor]:
        """How often each row counts. `choice` is a model, or each problem's own weights."""
        found = [each.new_ones(len(each)) for each in histories]
        for at, window in self._end_to_end(histories, mask):
            weights = choice[at] if isinstance(choice, list) else weights_of(choice, window)
            found[at] = frequencies(weights, window)
        return found

    def _end_to_end(
        self, histories: list[Tensor], mask: Tensor, frequencies: list[Tensor] | None = None
    ) -> Panel:
        """As the windows of one table, in which each numbers its rows from 0."""
        lengths = np.array([len(each) for each in histories])
        stops = lengths.cumsum()
        rows = pd.Index(np.concatenate([np.arange(length) for length in lengths]))
        labels = range(mask.shape[1]) if self.labels is None else self.labels
        decisions = Decisions(pd.RangeIndex(len(rows)), stops - 1)
        context = Context(rows, labels, decisions, self.periods_per_year)
        table = torch.cat([each.T for each in histories], 1).T
        often = None if frequencies is None else dict(enumerate(x.numpy() for x in frequencies))
        windows = stops - lengths, stops, mask.numpy()
        return Panel(table, *windows, None, context, frequencies=often, device=self.device)


def problems_from(
    given: dict[str, Tensor],
    estimator: Estimator,
    objective: Objective,
    constraints: Constraints | None,
    solver: Solver,
    *,
    probabilities: Any,
    nudged: bool,
) -> tuple[Problems, list[int] | None]:
    """Also the rows that count in each one's returns.

    `probabilities` are a model. Any that are numbers are among those `given`.
    """
    needy = [parameter(name) for name in needing_returns(constraints)]
    if objective.needs_returns and not objective.is_users:  # which may read the weights alone
        needy.append(keyword("objective", objective))
    needy += [keyword("solver", solver)] if solver.risk_measure else []
    mean = given.get("mean")
    has_cov = "cov" in given or "loadings" in given
    cov = None
    mask = arrays.booleans("mask", given["mask"]) if "mask" in given else None
    histories = often = None
    if "returns" in given:
        arrays.check_copy("returns", given["returns"])
        if "probabilities" in given:
            probabilities = arrays.by_scenario(given["probabilities"], given["returns"], mask)
        histories, mask = arrays.scenarios(given["returns"], mask)
        if probabilities is not None:
            often = estimator.frequencies(probabilities, histories, mask)
        if not has_cov or (mean is None and "cov" in given):
            estimated_mean, cov = estimator.moments(histories, mask, often)
            mean = given.get("mean", estimated_mean)
        elif mean is None:
            counts = often or [each.new_ones(len(each)) for each in histories]
            by_problem = zip(histories, counts, strict=True)
            mean = torch.stack([(rows.T * own).sum(1) / own.sum() for rows, own in by_problem])
    elif needy:
        raise InputError(
            needy[-1] + " is measured on scenarios; pass returns=", parameter="returns"
        )
    if mean is None or (cov is None and not has_cov):
        missing = "mean" if mean is None else "cov"
        raise InputError("solve needs mean and cov, or returns=", parameter=missing)
    is_complete = mask is None or bool(mask.all())
    mask = torch.ones_like(mean, dtype=torch.bool) if mask is None else mask
    if not (is_complete and math.isfinite(mean.sum())):
        mean = arrays.finite("mean", mean, mask)
    if "loadings" in given:
        cov = factor_form.covariance_of(given, mask, nudged=nudged)
    elif (matrices := given.get("cov")) is not None:
        if not (is_complete and not nudged and covariances.are_sound(matrices)):
            if not is_complete:
                arrays.check_copy("cov", matrices)
            matrices = arrays.covariance(matrices, mask, nudged=nudged)
        cov = DenseCovariance(matrices)
    assert cov is not None
    returns = histories if needy or objective.needs_returns else None
    is_forecast = "mean" in given and objective.takes_forecasts
    problems = Problems(mean, cov, mask, returns=returns, is_forecast=is_forecast)
    rows = histories if often is None else [each[each > 0] for each in often]
    problems = problems.weighted(often) if returns and often else problems
    return problems, None if rows is None else list(map(len, rows))
