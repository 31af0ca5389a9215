"""python -m experiments.nested: nested and HERC walk-forwards beside skfolio, on 50 stocks.

Both libraries cut the same Ward tree of each expanding window into five clusters. skfolio's nested
fit runs at its quickest, without the cross-validation that it does by default between the stages.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import pdist, squareform
from skfolio import RiskMeasure
from skfolio.cluster import HierarchicalClustering
from skfolio.distance import BaseDistance
from skfolio.optimization import (
    HierarchicalEqualRiskContribution,
    MeanRisk,
    NestedClustersOptimization,
)

import torchswarm as ts
from experiments.common import race, show
from experiments.mandates import fifty_stocks, our_run, peers_run

CLUSTERS = 5


class BetweenSeries(BaseDistance):
    """The Euclidean distances on which `ts.Hierarchical` builds its tree."""

    def __init__(self) -> None:
        pass

    def fit(self, X: Any, y: Any = None) -> "BetweenSeries":
        self.distance_ = squareform(pdist(np.asarray(X).T))
        return self


def jobs() -> dict[str, tuple[ts.Strategy, Any]]:
    tree = HierarchicalClustering(max_clusters=CLUSTERS)
    nested = partial(
        ts.Strategy,
        clustering=ts.Hierarchical(clusters=CLUSTERS, min_size=1),
        allocation="nested",
        constraints=ts.Constraints(),
    )

    def theirs(stage: MeanRisk) -> NestedClustersOptimization:
        return NestedClustersOptimization(
            stage, stage, distance_estimator=BetweenSeries(), clustering_estimator=tree, cv="ignore"
        )

    return {
        "nested, variance": (nested(objective="variance", covariance="sample"), theirs(MeanRisk())),
        "nested, CVaR": (
            nested(objective=ts.CVaR()),
            theirs(MeanRisk(risk_measure=RiskMeasure.CVAR, solver="HIGHS")),
        ),
        "HERC": (
            ts.Strategy(solver=ts.HERC(clusters=CLUSTERS), covariance="sample"),
            HierarchicalEqualRiskContribution(hierarchical_clustering_estimator=tree),
        ),
    }


def main() -> None:
    torch.set_num_threads(2)
    warnings.filterwarnings("ignore", module="skfolio")
    returns = fifty_stocks()
    market = ts.Market(returns, periods_per_year=252)
    rows = []
    for name, (strategy, model) in jobs().items():
        for every in (1, "1W"):
            dates = our_run(market, strategy, every).index
            runs = {"ours": partial(our_run, market, strategy, every)}
            for processes in (1, 2):
                runs[processes] = partial(
                    peers_run, returns, lambda _, m=model: m, dates, processes
                )
            found = race(runs, 5 if every == 1 else 3)
            seconds, weights = found.pop("ours")
            theirs, their_weights = min(found.values(), key=lambda run: run[0])
            rows.append(
                {
                    "job": name,
                    "decisions": len(dates),
                    "ours a second": len(dates) / seconds,
                    "our lead": theirs / seconds,
                    "largest difference in a weight": np.abs(weights - their_weights).max().max(),
                }
            )
    show("Walk-forward on 50 stocks, monthly and weekly", rows)


if __name__ == "__main__":
    main()
