"""Dates that are chained give the same bits as dates that are solved one by one."""

from dataclasses import replace

import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, two_markets
from torchswarm.solvers import chain
from torchswarm.sweeps import chunk

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
TURNOVER = ts.Strategy(constraints=ts.Constraints(max_weight=0.5, max_turnover=0.2))
SHORTS = ts.Constraints(min_weight=-0.3, net=(0.5, 1), max_gross=1.4, max_volatility=0.15)
SETTINGS = {
    "schedules of two lengths": ts.grid(TURNOVER, every=[1, 2], lag=[0, 1], l2=[0.1, 1]),
    "costs, shorts and cash": ts.Strategy(
        objective=ts.Utility(3), constraints=SHORTS, cost_horizon=3
    ),
    "clusters": replace(TURNOVER, clustering="hierarchical"),
    "scenarios": replace(TURNOVER, objective="cvar"),
    "breaches": ts.Strategy(constraints=ts.Constraints(max_weight=0.25, max_turnover=0.001)),
}


def sweep(settings):
    return ts.sweep(two_markets(), settings, schedule=SCHEDULE, seeds=2, cost_bps=10, borrow_bps=50)


def counted(monkeypatch):
    blocks, verified = [], chain.Chain.verified
    monkeypatch.setattr(chain.Chain, "verified", lambda own: blocks.append(1) or verified(own))
    return blocks


def assert_same(ours, theirs):
    for market in ours.markets:
        for name in ours.strategies:
            assert ours.weights(market, name, 1).equals(theirs.weights(market, name, 1))
            assert ours.decisions(market, name, 1).equals(theirs.decisions(market, name, 1))
            assert ours.returns(market, name, 1).equals(theirs.returns(market, name, 1))


@pytest.mark.parametrize("name", SETTINGS)
def test_a_chain_is_the_same_as_stepping(name, monkeypatch):
    blocks = counted(monkeypatch)
    chained = sweep(SETTINGS[name])
    assert blocks
    monkeypatch.setattr(chunk, "can_chain", lambda *_: False)
    assert_same(chained, sweep(SETTINGS[name]))


def test_short_blocks_change_nothing(monkeypatch):
    blocks = counted(monkeypatch)
    whole, before = sweep(TURNOVER), len(blocks)
    monkeypatch.setattr(chunk.Chunk, "_most_problems", lambda *_: 4)
    assert_same(whole, sweep(TURNOVER))
    assert len(blocks) > 2 * before


def test_weights_that_the_verifier_refutes_are_decided_again(monkeypatch):
    sound = sweep(TURNOVER)
    solve = chain._Link.solve

    def spoiled(link, fitness):
        weights, status = solve(link, fitness)
        return 0.9 * weights, status

    monkeypatch.setattr(chain._Link, "solve", spoiled)
    assert_same(sound, sweep(TURNOVER))
