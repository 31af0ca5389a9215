"""The calls whose runs are frozen in `stored_functions`. Any edit here changes their digests."""

import torchswarm as ts

SCHEDULE = ts.WalkForward(train=6, every=3)
LIMITS = ts.Constraints(max_weight=0.6)


class Config:
    rows = 40


def momentum(rows):
    def mean(window):
        return 0.3 + window.tail(rows).mean()

    return mean


def configured(window):
    return 0.3 + window.tail(Config.rows).mean()


def spread(weights):
    return -weights.square().sum(-1)


class Penalised:
    def __init__(self, penalty):
        self.penalty = penalty

    def __call__(self, weights, returns):
        return returns.mean(-1) + self.penalty * spread(weights)


def own_objective(objective):
    return ts.Strategy(
        objective=objective, solver=ts.Swarm(particles=4, iterations=3, polish=False)
    )


def objectives(penalty=0.01):
    return {"function": own_objective(spread), "object": own_objective(Penalised(penalty))}


def forecasts(*more):
    means = [momentum(20), lambda window: 0.3 + window.median(), configured, *more]
    return ts.grid(ts.Strategy(constraints=LIMITS), mean=means)
