"""The plan of a second study: do other uses of clusters, or measures of the tail, do better?

It was fixed before any of its results was seen, though after those of `plan.py`. It keeps that
study's data, schedules, costs and baselines. Every method is long-only and solved exactly.
"""

from itertools import product

import torchswarm as ts

SEEDS = 1
_CLUSTERINGS = ("hierarchical", "kmeans", "dbscan")
_OBJECTIVES = ("sharpe", "variance")
_LONG_ONLY = ts.Constraints()
_USES = {"split": "equal", "nested": "nested"}
_TREES = {
    "HERC": ts.HERC(),
    "HERC cvar": ts.HERC(risk=ts.CVaR()),
    "HRP cvar": ts.HRP(risk=ts.CVaR()),
}
_TAILS = {"least cvar": ts.CVaR(), "least evar": ts.EVaR(), "least cdar": ts.CDaR()}

METHODS = {
    f"{clustering} {use} {objective}": ts.Strategy(
        clustering=clustering, allocation=_USES[use], objective=objective, constraints=_LONG_ONLY
    )
    for clustering, use, objective in product(_CLUSTERINGS, _USES, _OBJECTIVES)
}
METHODS |= {name: ts.Strategy(solver=rule) for name, rule in _TREES.items()}
METHODS |= {
    name: ts.Strategy(objective=risk, constraints=_LONG_ONLY) for name, risk in _TAILS.items()
}

# Pairs of (this, less that) in Sharpe ratio. Each list is one family of tests.
AGAINST_BASELINES = list(product(METHODS, ["equal"]))
INGREDIENTS = [
    *(
        (f"{clustering} nested {objective}", f"{clustering} split {objective}")
        for clustering, objective in product(_CLUSTERINGS, _OBJECTIVES)
    ),
    *((name, "hierarchical split variance") for name in _TREES),
    *((name, "minimum variance") for name in _TAILS),
]
