"""Jorion's (1986) Bayes-Stein estimator of expected returns."""

import torch
from torch import Tensor

from torchswarm.checks.covariances import is_singular
from torchswarm.errors import InputError, keyword
from torchswarm.estimation.base import MeanModel, Window
from torchswarm.estimation.sources import decided
from torchswarm.runtime import threads


class BayesStein(MeanModel):
    """Shrinks the sample means m towards m0, the mean of the portfolio of least variance.

    The intensity is (N + 2) / (N + 2 + T (m - m0)' cov^-1 (m - m0)). Cash keeps its own mean.
    """

    needs_covariance = True
    is_complete = True

    def fit(self, window: Window) -> Tensor:
        cov = window.modelled_cov()
        if cov is None or not (risky := cov.diagonal() > 0).any():
            return window.mean  # a window without a covariance has no portfolio
        cov = cov[risky][:, risky]
        if is_singular(cov):
            raise InputError(
                keyword("mean", "bayes-stein") + " inverts the covariance, which is singular on "
                f"{decided(window)}; use " + keyword("covariance", "ledoit-wolf")
            )
        sample = window.mean[risky]
        sides = torch.stack([torch.ones_like(sample), sample], 1)
        with threads.sized_for(0):  # LAPACK rounds by its count of threads
            of_ones, of_sample = torch.cholesky_solve(sides, torch.linalg.cholesky(cov)).unbind(1)
        target = of_sample.sum() / of_ones.sum()
        distance = ((sample - target) * (of_sample - target * of_ones)).sum()
        intensity = (len(sample) + 2) / (len(sample) + 2 + window.length * distance)
        return window.mean.masked_scatter(risky, sample.lerp(target, intensity))
