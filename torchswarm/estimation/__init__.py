"""Means and covariances for many windows of one history. `base.py` has the seam."""

from torchswarm.estimation.backfill import backfilled
from torchswarm.estimation.black_litterman import BlackLitterman
from torchswarm.estimation.exponential import EWMA
from torchswarm.estimation.factors import Factors
from torchswarm.estimation.means import as_mean_model
from torchswarm.estimation.plan import Plan
from torchswarm.estimation.pooling import EntropyPooling
from torchswarm.estimation.risk import as_risk_model
from torchswarm.estimation.windows import Moments, estimate

__all__ = [
    "EWMA",
    "BlackLitterman",
    "EntropyPooling",
    "Factors",
    "Moments",
    "Plan",
    "as_mean_model",
    "as_risk_model",
    "backfilled",
    "estimate",
]
