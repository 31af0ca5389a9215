from itertools import product

import numpy as np
import pytest
from sklearn.metrics import silhouette_score

from tests.clustering.partitions import MARKETS, in_order, labels_of, on_a_line, sectors
from tests.estimation.windows import factor_returns, market_returns, reference
from torchswarm import KMeans
from torchswarm.clustering.distances import between_series
from torchswarm.clustering.hartigan import partitions
from torchswarm.clustering.kmeans import silhouettes


def inertia_of(returns, labels):
    groups = (returns[:, np.equal(labels, label)] for label in set(labels))
    return sum(((group - group.mean(1, keepdims=True)) ** 2).sum() for group in groups)


@pytest.mark.parametrize("market", MARKETS)
def test_equals_or_beats_200_starts_in_r(shared, market):
    returns, cases = market_returns(shared, market), reference(shared, "clusters")[market]["kmeans"]
    distances = between_series(returns)
    (best, _), _ = partitions(distances, range(2, 11), KMeans().starts, 1)
    for case, labels in zip(cases, best, strict=True):
        for found in (labels, labels_of(KMeans(clusters=case["k"], min_size=1), returns)):
            assert len(set(found)) == case["k"]
            beaten = inertia_of(returns, found) < case["inertia"] * (1 - 1e-9)
            assert beaten or in_order(found) == in_order(case["labels"])
    widths = silhouettes(distances, np.array([in_order(case["labels"]) for case in cases]))
    np.testing.assert_allclose(widths, [case["silhouette"] for case in cases])
    chosen = cases[widths.argmax()]["labels"]
    assert labels_of(KMeans(min_size=1), returns) == in_order(chosen)
    sizes = np.bincount(labels_of(KMeans(), returns))
    assert len(sizes) >= 2 and sizes.min() >= 2


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_optimum_of_an_exhaustive_search(seed):
    returns = factor_returns(12, 7, seed)
    least = min(inertia_of(returns, (0, *rest)) for rest in product(range(3), repeat=6))
    (best, _), inertia = partitions(between_series(returns), range(2, 5), 30, 1)
    assert inertia_of(returns, best[1]) == pytest.approx(least)
    assert inertia[0, 1] == pytest.approx(least)


def test_silhouettes_match_scikit_learn():
    returns = factor_returns(30, 7)
    labels = np.array([[0, 1, 0, 1, 1, 0, 0], [0, 1, 2, 3, 3, 1, 1]])
    expected = [silhouette_score(returns.T, row) for row in labels]
    np.testing.assert_allclose(silhouettes(between_series(returns), labels), expected)


def test_the_silhouette_finds_the_number_of_sectors():
    returns = sectors(3, 5, 2, 4)
    assert labels_of(KMeans(), returns) == [0] * 3 + [1] * 5 + [2] * 2 + [3] * 4
    assert max(labels_of(KMeans(max_clusters=3), returns)) == 2


def test_a_worse_optimum_without_a_singleton_is_preferred():
    returns = on_a_line(0, 0, 0, 0, 5, 5, 14)  # inertia 33.3 with 14 alone, 54 beside the fives
    (best, _), _ = partitions(between_series(returns), range(2, 3), 20, 2)
    assert in_order(best[0]) == [0] * 6 + [1]
    assert labels_of(KMeans(clusters=2), returns) == [0] * 4 + [1] * 3


def test_an_outlier_does_not_collapse_everything_into_one_cluster():
    returns = on_a_line(0, 4, 8, 20, 24, 28, 1000)
    assert labels_of(KMeans(min_size=1), returns) == [0] * 6 + [1]
    assert labels_of(KMeans(), returns) == [0] * 3 + [1] * 4
