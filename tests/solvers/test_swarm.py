import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchswarm as ts
from experiments.ablation import decoy
from tests.solvers.oracle import moments, random_case, random_moments, real_returns
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.objectives.mean_variance import Sharpe
from torchswarm.problem.problems import Problems
from torchswarm.problem.regroup import batches
from torchswarm.solvers.search.engines import torch_engine
from torchswarm.solvers.search.space import search_space

BARE = ts.Swarm(polish=False, patience=None)
ENGINES = ["numba", "torch"]
SPACES = {
    "box": None,
    "bounds": ts.Constraints(min_weight=0.01, max_weight=0.2),
    "shorts": ts.Constraints(min_weight=-0.1, max_weight=0.4),
    "holdings": ts.Constraints(max_assets=5, min_held=0.05, max_weight=0.4),
}


def padded(problems):
    width = max(len(mean) for mean, _ in problems)
    mean, cov = (
        np.full((len(problems), width), np.nan),
        np.full((len(problems), width, width), np.nan),
    )
    for at, (own_mean, own_cov) in enumerate(problems):
        mean[at, : len(own_mean)], cov[at, : len(own_mean), : len(own_mean)] = own_mean, own_cov
    return {"mean": mean, "cov": cov, "mask": ~np.isnan(mean)}


@pytest.mark.parametrize("limits", [None, ts.Constraints(max_weight=0.1), ts.Constraints()])
def test_bare_swarm_quality_on_real_windows(shared, limits):
    markets = ["bel20", "omxc20", "cac40", "eurostoxx50", "china_a50", "nifty50"]
    histories = [real_returns(shared, market) for market in markets]
    batch = padded([moments(each[:stop]) for each in histories for stop in range(500, 1101, 100)])
    found = ts.solve(**batch, constraints=limits, solver=BARE, seeds=10)
    best = ts.solve(**batch, constraints=limits, solver=ts.Exact())
    median, worst = np.quantile(1 - found.value / best.value, [0.5, 0.99])
    assert median <= 2e-4
    assert worst <= 5e-3


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("objective", ["sharpe", "variance", ts.Utility(4)])
@pytest.mark.parametrize("particles", [7, 64, 70])
def test_engines_agree_step_by_step(space, objective, particles):
    swarm = replace(BARE, particles=particles, iterations=12)
    fused, plain = (
        ts.solve(
            *random_moments(1, 13), objective=objective, constraints=SPACES[space], solver=swarm,
            seeds=[0, 2**31, 2**40 + 1], engine=engine, trace=True,
        )
        for engine in ENGINES
    )  # fmt: skip
    assert (fused.engine, plain.engine) == ("numba", "torch")
    torch.testing.assert_close(fused.history, plain.history, rtol=2e-4, atol=1e-6)
    torch.testing.assert_close(fused.weights, plain.weights, rtol=0, atol=5e-4)


@pytest.mark.parametrize("form", ["printed", "repelling"])
def test_engines_agree_while_stretching_steers(form):
    # Two particles always count as gathered, so a trap is set at the first stall.
    swarm = replace(BARE, particles=2, iterations=25, stretching=ts.Stretching(form, after=1))
    options = {"seeds": 40, "trace": True}
    fused, plain = (
        ts.solve(*random_moments(1, 6), solver=swarm, engine=e, **options) for e in ENGINES
    )
    scattered = replace(swarm, stretching=ts.Stretching(form, 1, gamma1=0, gamma2=0, drift=0))
    unstretched = ts.solve(*random_moments(1, 6), solver=scattered, **options)
    torch.testing.assert_close(fused.history, plain.history, rtol=1e-4, atol=1e-6)
    assert ((fused.value - unstretched.value).abs() > 1e-3).sum() >= 5


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("polish", [False, True])
def test_a_seed_gives_the_same_bits_alone_and_in_any_batch(engine, space, polish):
    swarm = ts.Swarm(iterations=15, polish=polish)
    options = {"constraints": SPACES[space], "solver": swarm, "engine": engine}
    problems = [random_moments(seed, size) for seed, size in enumerate([21, 10, 9, 10])]
    alone = ts.solve(*problems[1], seeds=[7], **options)
    together = ts.solve(**padded(problems), seeds=[3, 7, 5], **options)
    exactly = {"rtol": 0, "atol": 1e-9 if polish and engine == "torch" else 0}
    torch.testing.assert_close(together.weights[1, 1, :10], alone.weights[0, 0], **exactly)
    torch.testing.assert_close(together.value[1, 1], alone.value[0, 0], **exactly)
    assert (together.weights[1, :, 10:] == 0).all()


def test_a_mask_may_have_holes():
    mean, cov = random_moments(0, 9)
    kept = np.array([1, 0, 1, 1, 0, 1, 1, 1, 0], bool)
    masked = ts.solve(mean, cov, mask=kept, solver=BARE)
    assert torch.equal(
        masked.weights[..., kept],
        ts.solve(mean[kept], cov[np.ix_(kept, kept)], solver=BARE).weights,
    )
    assert (masked.weights[..., ~kept] == 0).all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("size", [1, 3, 15, 16, 17, 33])
def test_padding_never_gains_weight(engine, size):
    mean, cov = random_moments(size, size)
    swarm = replace(BARE, particles=7, iterations=10)
    found = ts.solve(
        mean + 1, cov, solver=swarm, engine=engine, constraints=ts.Constraints(max_assets=2)
    )
    assert found.weights.sum().item() == pytest.approx(1, abs=1e-12)
    assert (found.weights != 0).sum() <= 2


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("scale", [1, 1e-8])
def test_patience_is_relative_and_per_problem(engine, scale):
    problems = [(np.ones(2), np.diag([1.0, 4.0]) * scale), random_moments(0, 40)]
    swarm = ts.Swarm(polish=False, patience=40, stretching=None)
    found = ts.solve(**padded(problems), objective="variance", solver=swarm, engine=engine)
    np.testing.assert_allclose(found.weights[0, 0, :2], [0.8, 0.2], atol=2e-3)
    assert 40 < found.steps[0] < found.steps[1]


@pytest.mark.parametrize("engine", ENGINES)
def test_the_value_belongs_to_the_weights_and_the_best_never_worsens(engine):
    mean, cov = random_moments(5, 6)
    found = ts.solve(
        mean, cov, constraints=ts.Constraints(max_assets=2), solver=replace(BARE, iterations=5),
        seeds=5, engine=engine, trace=True,
    )  # fmt: skip
    w = found.weights[0].numpy()
    np.testing.assert_allclose(
        found.value[0], w @ mean / np.sqrt(((w @ cov) * w).sum(1)), rtol=1e-12
    )
    assert (found.history.diff() >= 0).all()
    torch.testing.assert_close(found.history[..., -1], found.value, rtol=1e-5, atol=0)
    assert (found.steps == 5).all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("space", SPACES)
def test_a_guess_is_never_lost(engine, space):
    problem, options = random_moments(6, 12), {"constraints": SPACES[space], "engine": engine}
    best = ts.solve(*problem, constraints=SPACES[space])
    guesses = torch.stack([torch.full((12,), 1 / 12), best.weights[0, 0]])
    found = ts.solve(*problem, guesses=guesses, solver=replace(BARE, iterations=1), **options)
    assert found.value.item() == pytest.approx(best.value.item(), rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_never_below_equal_weights(engine):
    swarm = replace(BARE, particles=1, iterations=1)
    found = ts.solve(np.ones(30), np.eye(30), solver=swarm, engine=engine)
    assert found.value.item() == pytest.approx(np.sqrt(30))


def test_two_halves_of_a_run_equal_the_whole():
    mean, cov, mask = (torch.tensor(each)[None] for each in (*random_moments(0, 8), [True] * 8))
    ((_, batch),) = batches(Problems(mean, DenseCovariance(cov), mask), 2**20)
    searched, swarm = (
        search_space(Sharpe().fitness(batch)).to("cpu", torch.float32),
        replace(BARE, iterations=20),
    )
    whole, halves = (
        torch_engine.initialise(searched, swarm, torch.tensor([[7]]), False) for _ in range(2)
    )
    torch_engine.advance(whole, torch_engine.stepper(whole, searched, swarm), 20)
    for _ in range(2):
        halves = copy.deepcopy(halves)
        torch_engine.advance(halves, torch_engine.stepper(halves, searched, swarm), 10)
    assert torch.equal(whole.position, halves.position)
    assert torch.equal(whole.best, halves.best)


def test_auto_runs_no_slow_swarm_that_the_finish_would_replace():
    options = {
        "constraints": ts.Constraints(groups=[([0, 1], 0.3, 0.4)]),
        "solver": ts.Swarm(iterations=3),
    }
    auto, asked = (ts.solve(*random_moments(0, 8), engine=e, **options) for e in ("auto", "torch"))
    assert (auto.steps.item(), asked.steps.item()) == (0, 3)
    torch.testing.assert_close(auto.weights, asked.weights)


def test_a_second_call_starts_clean_and_keeps_no_history():
    first, second = (ts.solve(*random_moments(0, 8), solver=BARE, seeds=2) for _ in range(2))
    assert torch.equal(first.weights, second.weights)
    assert not torch.equal(first.weights[0, 0], first.weights[0, 1])
    assert first.history is None


@pytest.mark.parametrize("engine", ENGINES)
def test_each_new_cap_holds(engine):
    for cap in (0.5, 0.4, 0.3):
        limits, swarm = ts.Constraints(max_weight=cap), replace(BARE, iterations=20)
        found = ts.solve(
            [1, 0.1, 0.1, 0.1], np.eye(4), constraints=limits, solver=swarm, engine=engine
        )
        assert found.weights.max().item() == pytest.approx(cap, abs=1e-7)
        assert found.weights.max() <= cap


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6, 7, 9, 10])
def test_every_particle_is_feasible(seed):
    case, seen = random_case(seed, assets=12), []

    def spy(weights):
        seen.append(weights.reshape(-1, 12).double().numpy())
        return weights[..., 0] - weights[..., 1]

    replace(case, objective=spy).solve(solver=replace(BARE, particles=16, iterations=8))
    particles = np.concatenate(seen)
    assert len(particles) >= 128
    assert max(map(case.breach, particles)) < 1e-5
    assert particles.std(0).max() > 0.01


@pytest.mark.long
def test_repelling_escapes_a_trap_that_holds_the_plain_swarm():
    def escapes(stretching):
        swarm = replace(BARE, stretching=stretching)
        options = {"constraints": ts.Constraints(), "solver": swarm, "seeds": 100}
        return (ts.solve(np.ones(4), np.eye(4), objective=decoy, **options).value > 0.9001).sum()

    assert escapes(None) <= 5
    assert escapes("repelling") >= escapes("printed") + 15


@pytest.mark.parametrize("form", ["cluster", "cluster-printed"])
def test_cluster_guided_stretching_follows_the_clusters(form):
    swarm = replace(BARE, particles=2, iterations=30, stretching=ts.Stretching(form, after=1))
    one, other = (
        ts.solve(*random_moments(0, 6), solver=swarm, seeds=20, clusters=labels)
        for labels in ([0, 0, 0, 1, 1, 1], [0, 1, 2, 0, 1, 2])
    )
    assert one.engine == "torch"
    assert not torch.equal(one.weights, other.weights)
