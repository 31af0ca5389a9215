"""`solve` matches labelled inputs by label."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.solvers.oracle import factor_returns, random_moments

MEAN = pd.Series({"A": 0.05, "B": 0.03, "C": 0.01})
VARIANCE = pd.Series({"C": 0.0025, "B": 0.01, "A": 0.04})
COV = pd.DataFrame(np.diag(VARIANCE), VARIANCE.index, VARIANCE.index)
BY_HAND = np.array([1.25, 3, 4]) / 8.25  # mean / variance
LONG_ONLY = ts.Constraints()


def solve(*given, constraints=LONG_ONLY, **options):
    return ts.solve(*given, constraints=constraints, **options)


@pytest.mark.parametrize(
    ("mean", "cov"),
    [
        (MEAN, COV),
        (MEAN.to_dict(), COV),
        (MEAN.to_frame().T, COV),
        ([MEAN, MEAN], (COV, COV.iloc[::-1, ::-1])),
        ([MEAN, MEAN], COV),
        (MEAN, COV.loc[["B", "A", "C"]]),
        (MEAN, COV.reset_index(drop=True)),
        (MEAN, COV.set_axis(range(3), axis=1)),
    ],
)
def test_moments_are_matched_by_label(mean, cov):
    found = solve(mean, cov)
    np.testing.assert_allclose(found.weights[-1, 0], BY_HAND)
    assert found.assets == ("A", "B", "C")


def test_whole_number_labels_are_labels_too():
    numbers = {"A": 0, "B": 1, "C": 2}
    found = solve(MEAN.rename(numbers), COV.rename(index=numbers, columns=numbers))
    np.testing.assert_allclose(found.weights[0, 0], BY_HAND)


def test_arrays_and_unnamed_series_follow_the_labelled_order():
    for mean in (MEAN.to_numpy()[::-1], pd.Series(MEAN.to_numpy()[::-1])):
        found = solve(mean, COV)
        np.testing.assert_allclose(found.weights[0, 0], BY_HAND[::-1])
        assert found.assets == ("C", "B", "A")
    assert solve(pd.Series(MEAN.to_numpy()), COV.to_numpy()).assets is None


@pytest.mark.parametrize(("assets", "seed"), [(6, 0), (6, 1), (500, 2)])
def test_no_order_of_any_input_changes_the_answer(assets, seed):
    rng = np.random.default_rng(seed)
    labels = [f"s{at}" for at in range(assets)]
    mean, cov = random_moments(seed, assets)
    weights = rng.dirichlet(np.ones(assets), 3)
    given = {
        "cov": pd.DataFrame(cov + np.eye(assets) / 100, labels, labels),
        "returns": pd.DataFrame(factor_returns(rng, assets, rows=60), columns=labels),
        "mask": pd.Series(np.arange(assets) != 2, labels),
        "holdings": pd.Series(weights[0], labels),
        "clusters": pd.Series(np.arange(assets) % 3, labels),
        "guesses": pd.DataFrame(weights[1:], columns=labels),
    }
    options = {
        "objective": "cvar",
        "constraints": ts.Constraints(max_cluster_weight=0.4, max_turnover=1.5),
        "solver": ts.Swarm(particles=4, iterations=2, polish=False),
    }
    plain = ts.solve(mean, **{name: each.to_numpy() for name, each in given.items()}, **options)
    shuffled = {name: each[list(rng.permutation(labels))] for name, each in given.items()}
    found = ts.solve(pd.Series(mean, labels), **shuffled, **options)
    assert plain.status.item() == ts.Status.OK
    assert torch.equal(found.weights, plain.weights)


def test_tables_of_problems_are_matched_by_row_too():
    means = pd.DataFrame([MEAN, MEAN], ["june", "july"])
    mask = pd.DataFrame([[True, False, False], [False, False, True]], ["july", "june"], MEAN.index)
    assert solve(means, COV, mask=mask).weights[:, 0].argmax(1).tolist() == [2, 0]


def test_each_problem_of_a_list_may_have_its_own_assets():
    later = {"A": "D"}
    covs = [COV, COV.rename(index=later, columns=later)]
    found = solve([MEAN, MEAN.rename(later)], covs)
    np.testing.assert_allclose(found.weights[:, 0], [BY_HAND, BY_HAND])
    assert found.assets is None


def test_holdings_and_limits_name_some_assets_by_label():
    frozen = solve(MEAN, COV, holdings={"C": 1.0}, constraints=ts.Constraints(max_turnover=0))
    np.testing.assert_allclose(frozen.weights[0, 0], [0, 0, 1], atol=1e-9)
    for name in ("C", 2):
        capped = solve(MEAN, COV, constraints=ts.Constraints(max_weight={name: 0.1}))
        assert capped.weights[0, 0, 2] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cov": COV.rename(index={"A": "D"}, columns={"A": "D"})}, "cov has D, which mean lacks"),
        ({"cov": COV.iloc[:2, :2]}, "cov lacks A"),
        ({"mean": MEAN.set_axis(list("ABB"))}, "labels B repeat"),
        ({"holdings": {"D": 1}}, "holdings has D"),
        ({"mean": [MEAN] * 2, "cov": [COV] * 3}, "unequal counts"),
        ({"constraints": ts.Constraints(max_weight={"D": 0.1})}, "'D'.*by label"),
    ],
)
def test_labels_that_do_not_match_are_refused(given, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(**{"mean": MEAN, "cov": COV} | given)


def test_a_doubtful_match_comes_with_a_warning():
    with pytest.warns(ts.InputWarning, match="shares no label"):
        solve(MEAN.add_suffix(" US"), COV)
    mean = MEAN.set_axis([1, 2, 3])
    with pytest.warns(ts.InputWarning, match="read as positions"):
        found = solve(mean, np.eye(3), constraints=ts.Constraints(max_weight={1: 0}))
    assert found.weights[0, 0, 1] == 0
