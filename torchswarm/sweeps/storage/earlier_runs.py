"""What the runs of version 0.1.0 did not store, worked out from what they did."""

from dataclasses import replace

import numpy as np

from torchswarm import clustering
from torchswarm.pipeline.prepare import Training, find_clusters
from torchswarm.results.study import Study
from torchswarm.strategy import Strategy


def rebuilt_linkage(study: Study, market: int, strategy: int) -> np.ndarray | None:
    """The last window's tree. "sample" stands in for an estimator, whose object is not stored."""
    settings = list(study.strategies.values())[strategy]
    if settings["clustering"] is None:
        return None
    method = dict(settings["clustering"])
    covariance = settings["covariance"]
    rebuilt = Strategy(
        clustering=getattr(clustering, method.pop("type"))(**method),
        covariance=covariance if isinstance(covariance, str) else "sample",
        log_returns=settings["log_returns"],
        sample_if_short=settings["sample_if_short"],
    )
    every = Training.of(study.cases[market])
    last = replace(
        every, starts=every.starts[-1:], stops=every.stops[-1:], eligible=every.eligible[-1:]
    )
    return find_clusters(last, rebuilt)[1]
