"""Random mandates under holding limits, and their optima from trying every choice of holdings."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from tests.solvers.mandates import random_mandate
from tests.solvers.scenario_mandates import random_on_scenarios
from torchswarm.problem.status import Status
from torchswarm.problem.verify import final_scores
from torchswarm.solvers.base import Proposal, Solver
from torchswarm.solvers.relaxation import relax


class Enumeration(Solver):
    """The convex solver, which other tests hold against Clarabel, on every choice of sides."""

    def propose(self, fitness, relaxation, seeds, job):
        assert len(fitness.batch) == 1
        limits = fitness.batch.cardinality
        allowed = torch.cat([~limits.forced, limits.can_long, limits.can_short]).T.numpy()
        each = [np.array([0, 1, -1])[sides] for sides in allowed]
        sides = torch.tensor(np.array(list(itertools.product(*each))))
        counts = (sides != 0).double() @ limits.sizes[0]
        sides = sides[(limits.min_assets <= counts) & (counts <= limits.max_assets)]
        weights = relaxation.point[:, None]
        if not len(sides):
            return Proposal(weights, "", status=torch.tensor([[Status.INFEASIBLE]]))
        copies = fitness.take(torch.zeros(len(sides), dtype=torch.int64))
        lower, upper = copies.batch.cardinality.bounds(sides)
        region = replace(copies.batch.region, lower=lower, upper=upper)
        found = relax(replace(copies, batch=replace(copies.batch, region=region)), job)
        scores = final_scores(copies, found.point[:, None])[:, 0].nan_to_num(-1e9)
        scores[found.status == Status.NO_EXCESS_RETURN] = -1e8
        scores[found.status == Status.INFEASIBLE] = -torch.inf
        best = scores.argmax()
        return Proposal(found.point[best][None, None], "", status=found.status[best][None, None])


def with_holding_limits(mandate, seed):
    rng = np.random.default_rng([seed, 1])
    labels = mandate.returns.columns
    most = int(rng.integers(2, len(labels) - 1))
    by_asset = pd.Series(rng.uniform(0.03, 0.25, len(labels)), labels)
    kinds = [
        {"max_assets": most},
        {"max_assets": most, "min_held": 0.1},
        {"max_assets": most, "min_assets": most, "min_held": by_asset / 2},
        {"min_held": by_asset},
        {"min_assets": most + 1, "min_held": by_asset[::2]},
    ]
    limits = mandate.limits | kinds[rng.integers(len(kinds))]
    if "max_weight" in limits:
        limits["max_weight"] = max(limits["max_weight"], 1.3 / most)
    return replace(mandate, limits=limits)


def random_with_holdings(seed, table, assets=7):
    return with_holding_limits(random_mandate(seed, table, assets), seed)


def random_on_scenarios_with_holdings(seed, table, assets=5):
    return with_holding_limits(random_on_scenarios(seed, table, assets), seed)


def miscount(mandate, weights):
    """By how much the weights miss the holding limits."""
    limits = mandate.limits
    held = weights[weights != 0].abs()
    floors = pd.Series(limits.get("min_held", 0.0), weights.index).fillna(0)[held.index]
    too_many = len(held) - limits.get("max_assets", np.inf)
    return max(too_many, limits.get("min_assets", 0) - len(held), *(floors - held), 0)
