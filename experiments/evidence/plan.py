"""What the study of the paper's question runs and tests. It was fixed before any result was seen.

Each of the paper's four clusterings is solved in four ways, so each ingredient can be switched
while the others stay the same. Every method is tested against every baseline.
"""

from dataclasses import replace
from itertools import product

import pandas as pd

import torchswarm as ts

SEEDS = 10
COST_BPS = 10
SIGNIFICANCE = 0.05  # for a whole family of tests in one study, by Holm's method
DRAWS = 10_000

# The industries' rows are months. Decided monthly they have no timing luck, so they are also
# decided once a year, in each of its months.
MONTHLY = ts.WalkForward(train=120, window="rolling"), range(1)
YEARLY = ts.WalkForward(train=120, every=12, window="rolling"), range(12)
# The paper's schedule, on each trading day of the month.
EVERY_DAY = ts.WalkForward(train=24), range(21)

CLUSTERINGS = {
    "none": "swarm",
    "hierarchical": "hierarchical",
    "kmeans": "kmeans",
    "dbscan": "dbscan",
}
# The printed stretching moves no particle, so stretching is tested on the repaired swarm.
SOLVERS = {
    "printed": None,
    "repaired": ts.Swarm(polish=False, stretching=None),
    "stretched": ts.Swarm(polish=False),
    "exact": ts.Exact(),
}


def _method(clustering: str, solver: str) -> ts.Strategy:
    printed = ts.Strategy.paper(CLUSTERINGS[clustering])
    return replace(printed, solver=SOLVERS[solver] or printed.solver)


def equal_weights(window: pd.DataFrame) -> dict[str, float]:
    return dict.fromkeys(window.columns, 1 / window.shape[1])


METHODS = {" ".join(pair): _method(*pair) for pair in product(CLUSTERINGS, SOLVERS)}
BASELINES = {
    "equal": ts.Strategy(solver=ts.Weights(equal_weights)),
    "minimum variance": ts.Strategy(objective="variance", constraints=ts.Constraints()),
    "HRP": ts.Strategy(solver=ts.HRP()),
}

# Pairs of (this, less that) in Sharpe ratio.
AGAINST_BASELINES = list(product(METHODS, BASELINES))
INGREDIENTS = [
    *((f"{each} printed", "none printed") for each in CLUSTERINGS if each != "none"),
    *((f"{each} exact", "none exact") for each in CLUSTERINGS if each != "none"),
    *((f"{each} stretched", f"{each} repaired") for each in CLUSTERINGS),
    *((f"{each} exact", f"{each} printed") for each in CLUSTERINGS),
]
