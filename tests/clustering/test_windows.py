import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

from tests.clustering.partitions import in_order, labels_of
from tests.estimation.windows import blank_outside, factor_returns, ragged_windows, whole
from torchswarm import DBSCAN, Hierarchical, InputError, KMeans
from torchswarm.clustering import EXCLUDED, NOISE, cluster, cluster_returns, members
from torchswarm.clustering.distances import RunningProducts

every_method = pytest.mark.parametrize(
    "method",
    [
        Hierarchical(),
        Hierarchical(linkage="complete", min_size=3),
        KMeans(),
        KMeans(clusters=5, min_size=1),
        DBSCAN(),
        DBSCAN(as_printed=True),
    ],
    ids=repr,
)


@every_method
def test_a_window_ignores_other_windows_rows_and_assets(method):
    returns, starts, stops, mask = ragged_windows()
    cov = np.stack([np.cov(returns[a:b].T) for a, b in zip(starts, stops, strict=True)])
    before = np.random.get_state()
    together = cluster(method, returns, starts, stops, mask, cov)
    np.testing.assert_equal(np.random.get_state(), before)
    assert together.dtype == np.int64
    assert ((together == EXCLUDED) == ~mask).all()
    for w, used in enumerate(mask):
        own = blank_outside(returns, starts[w], stops[w], used)
        alone = cluster(method, own, starts[[w]], stops[[w]], mask[[w]], cov[[w]])
        assert alone[0].tolist() == together[w].tolist()
        assert alone[0, used].tolist() == labels_of(method, own[starts[w] : stops[w], used])


@every_method
@pytest.mark.parametrize("rows", [2, 3, 40])
def test_small_windows_get_valid_labels(method, rows):
    for assets in range(1, 13):
        labels = labels_of(method, factor_returns(rows, assets))
        assert labels == in_order(labels, noise=NOISE)
        if not isinstance(method, DBSCAN):
            assert np.bincount(labels).min() >= min(method.min_size, assets)


@every_method
@pytest.mark.parametrize("distinct", [1, 2, 3, 9])
def test_copies_of_an_asset_stay_together(method, distinct):
    labels = labels_of(method, np.tile(factor_returns(40, distinct), 6))
    assert labels == labels[:distinct] * 6


@every_method
def test_units_change_no_label(method):
    returns = factor_returns(90, 20)
    assert labels_of(method, returns * 1e-6) == labels_of(method, returns * 1e4)


@every_method
def test_a_flat_asset_is_clustered_without_nan(method):
    returns = factor_returns(40, 8)
    returns[:, 3] = 0.003
    assert min(labels_of(method, returns)) >= NOISE


def test_windows_without_rows_or_assets_are_excluded():
    mask = np.array([[True, True], [False, False]])
    assert (cluster(KMeans(), factor_returns(9, 2), [4, 0], [4, 9], mask) == EXCLUDED).all()


def test_a_gap_inside_a_window_is_refused():
    returns = np.array([[0.01, np.nan], [0.02, 0.0]])
    with pytest.raises(InputError, match="NaN"):
        cluster(KMeans(), returns, *whole(returns))


@pytest.mark.parametrize("assets", [3, 70])
def test_carried_products_have_the_bits_of_each_window_alone(assets):
    returns = np.random.default_rng(0).normal(size=(900, assets))
    running = RunningProducts()
    for start, stop in [(0, 90), (0, 128), (0, 600), (0, 900), (0, 300), (7, 800), (0, 560)]:
        own = returns[start:stop]
        found = running.of(own, source=start)
        np.testing.assert_array_equal(found, RunningProducts().of(own))
        np.testing.assert_allclose(found, own.T @ own, rtol=0, atol=1e-11)


def test_long_expanding_windows_get_scipys_clusters_as_assets_come_and_go():
    returns = np.random.default_rng(1).normal(size=(700, 12)) * np.linspace(1, 1.2, 12)
    stops = np.arange(100, 701, 50)
    mask = np.arange(12) != np.arange(len(stops))[:, None] // 3
    labels = cluster(Hierarchical(clusters=4, min_size=1), returns, 0 * stops, stops, mask)
    for own, stop, kept in zip(labels, stops, mask, strict=True):
        wanted = fcluster(linkage(returns[:stop, kept].T, "ward"), 4, "maxclust")
        np.testing.assert_array_equal(own[kept, None] == own[kept], wanted[:, None] == wanted)


def test_noise_is_one_more_group():
    labels = [[NOISE, 0, EXCLUDED, 1, NOISE], [NOISE, EXCLUDED, NOISE, NOISE, NOISE], [0] * 5]
    assert members(labels).tolist() == [[2, 0, -1, 1, 2], [0, -1, 0, 0, 0], [0] * 5]


def test_a_cluster_earns_the_mean_of_its_members():
    returns = np.array([[0.1, 0.2, np.nan, 0.3], [0.0, -0.1, np.nan, 0.5]])
    np.testing.assert_allclose(cluster_returns(returns, [1, 0, -1, 1]), [[0.2, 0.2], [-0.1, 0.25]])
