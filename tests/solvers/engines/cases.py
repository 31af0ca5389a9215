"""Small problems that between them take every route through the solvers."""

from dataclasses import replace

import torch

import torchswarm as ts
from torchswarm.solvers.search import engines


def market(problems=2, assets=7, periods=40):
    """Mean, covariance and returns, in float64."""
    generator = torch.Generator().manual_seed(assets)
    noise = torch.randn(problems, periods, assets + 1, generator=generator, dtype=torch.float64)
    returns = 0.005 + 0.02 * noise[..., 1:] + 0.01 * noise[..., :1]
    centred = returns - returns.mean(1, keepdim=True)
    cov = centred.mT @ centred / periods + 1e-4 * torch.eye(assets, dtype=torch.float64)
    return returns.mean(1), cov, returns


def own_objective(weights, returns):
    return returns.mean(-1) - returns.std(-1) - weights.square().sum(-1) / 100


GROUPS = {"first": ts.Group([0, 1, 2], min_weight=0.2, max_weight=0.5)}
HELD = [1 / 7] * 7
SPACES = {
    "search box": {},
    "bounds": {"constraints": ts.Constraints(min_weight=0.02, max_weight=0.3)},
    "groups": {"constraints": ts.Constraints(max_weight=0.4, groups=GROUPS, min_return=0.001)},
    "gross": {"constraints": ts.Constraints(min_weight=-0.2, max_gross=1.3)},
    "turnover": {"constraints": ts.Constraints(max_turnover=0.4), "holdings": HELD},
    "costs": {"holdings": HELD, "cost": 0.001},
    "cluster budgets": {"constraints": ts.Constraints(max_cluster_weight=0.5)},
    "holdings": {"constraints": ts.Constraints(max_assets=4, min_held=0.1)},
    "holdings and groups": {"constraints": ts.Constraints(max_assets=4, groups=GROUPS)},
}
SCENARIOS = ["sortino", "cvar", "var", "omega", "calmar", "drawdown", own_objective]
OBJECTIVES = ["sharpe", "variance", ts.Utility(3), *SCENARIOS]
FORMS = [None, "repelling", "printed", "cluster", "cluster-printed"]
# (space, objective, form): each choice at least once.
ROUTES = [
    *((space, "sharpe", FORMS[at % 5]) for at, space in enumerate(SPACES)),
    *((list(SPACES)[at % 9], each, FORMS[at % 5]) for at, each in enumerate(OBJECTIVES[1:])),
]


def label(value):
    return getattr(value, "__name__", None) or str(value)


def solve(space="bounds", objective="sharpe", form="repelling", *, swarm=(), **given):
    """`ts.solve` with a small swarm that stretches early."""
    mean, cov, returns = market()
    stretching = form and ts.Stretching(form, after=1)
    solver = ts.Swarm(particles=2, iterations=4, stretching=stretching, tolerance=0.1, polish=False)
    settings = {
        "mean": mean,
        "cov": cov,
        "returns": returns,
        "seeds": 2,
        "objective": objective,
        "clusters": [0, 0, 1, 1, 2, 2, -1],
        "solver": replace(solver, **dict(swarm)),
        "engine": "torch",
        "device": "cpu",
    }
    return ts.solve(**settings | SPACES[space] | given)


def search_space(monkeypatch, *route, **given):
    """The float64 search space and the swarm that `solve` hands to an engine."""

    class Reached(Exception):
        pass

    def stop(engine, searched, swarm, *_):
        raise Reached(searched, swarm)

    with monkeypatch.context() as patch:
        patch.setattr(engines, "run", stop)
        try:
            solve(*route, **given)
        except Reached as reached:
            return reached.args
    raise AssertionError("no swarm was needed")
