"""Labels for many windows, each from its own rows and eligible assets alone."""

from collections.abc import Callable, Hashable

import numpy as np

from torchswarm.clustering.dbscan import choose_settings, dbscan_labels
from torchswarm.clustering.distances import (
    RunningProducts,
    between_series,
    between_standardised,
    from_products,
)
from torchswarm.clustering.hierarchical import hierarchical_labels, tree
from torchswarm.clustering.kmeans import kmeans_labels
from torchswarm.clustering.labels import EXCLUDED
from torchswarm.clustering.methods import DBSCAN, Clustering, Hierarchical, KMeans
from torchswarm.clustering.own import Clusterer
from torchswarm.errors import InputError


def cluster(
    method: Clustering,
    returns: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    mask: np.ndarray,
    cov: np.ndarray | None = None,
    own_rows: Callable[[int], np.ndarray | None] | None = None,
) -> np.ndarray:
    """Label the assets in `mask` [W, N] for each window `returns[start:stop]` of [T, N].

    Returns [W, N]: clusters from 0 by first appearance, NOISE, or EXCLUDED outside the mask and in
    a window without rows. `cov` [W, N, N] is read only if `method.needs_covariance`.
    `own_rows(w)` may give returns [rows, N] to use for a window in place of those in `returns`.
    """
    series = np.ascontiguousarray(np.asarray(returns).T, dtype=np.float64)
    mask = np.asarray(mask)
    labels = np.full(mask.shape, EXCLUDED, dtype=np.int64)
    running = RunningProducts()
    for window, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        assets = np.flatnonzero(mask[window])
        own = None if own_rows is None else own_rows(window)
        kept = slice(None) if len(assets) == len(series) else assets
        block = (series[kept, start:stop] if own is None else own.T[assets]).T
        if not block.size:
            continue
        own_cov = None if cov is None else np.asarray(cov[window])[np.ix_(assets, assets)]
        if isinstance(method, Clusterer):
            labels[window, assets] = method.labels(block.copy(order="K"))
            continue
        # Only Ward's tree shares sums. Among copies of an asset, K-means turns on the last bit.
        if _is_ward(method):
            source = (start, assets.tobytes()) if own is None else None
            distances = _ward_distances(block, running, source)
        else:
            distances = _distances(method, block, own_cov)
        labels[window, assets] = _labels(method, distances)
    return labels


def linkage(method: Clustering, returns: np.ndarray, cov: np.ndarray | None = None) -> np.ndarray:
    """SciPy's linkage matrix for a dendrogram of `returns` [T, n], on the method's own distances.

    The other methods build no tree. DBSCAN gets its nearest kin, single linkage, and the rest Ward.
    """
    if isinstance(method, Hierarchical):
        rule = method.linkage
    else:
        rule = "single" if isinstance(method, DBSCAN) else "ward"
    return tree(_distances(method, returns, cov), rule)


def dbscan_settings(method: DBSCAN, returns: np.ndarray) -> tuple[float, int]:
    """The (eps, min_points) that `method` reaches on `returns` [T, n]."""
    return choose_settings(method, _distances(method, returns, None))


def _labels(method: Clustering, distances: np.ndarray) -> np.ndarray:
    if isinstance(method, Hierarchical):
        return hierarchical_labels(method, distances)
    if isinstance(method, KMeans):
        return kmeans_labels(method, distances)
    assert isinstance(method, DBSCAN)  # fixed labels need no returns
    return dbscan_labels(distances, *choose_settings(method, distances))


def _is_ward(method: Clustering) -> bool:
    return isinstance(method, Hierarchical) and method.linkage == "ward"


def _distances(method: Clustering, returns: np.ndarray, cov: np.ndarray | None) -> np.ndarray:
    """[n, n], of one window on its own."""
    if method.needs_covariance:
        if cov is None:
            raise InputError(f"{method} measures distance by covariance; pass cov")
        return from_products(_finite(cov))
    if _is_ward(method):
        return _ward_distances(returns, RunningProducts())
    between = between_standardised if isinstance(method, DBSCAN) else between_series
    return between(_finite(returns))


def _ward_distances(
    returns: np.ndarray, running: RunningProducts, source: Hashable = None
) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a gap shows in the products too, which are fewer to check
        products = running.of(np.asarray(returns, dtype=np.float64), source)
    return from_products(_finite(products))


def _finite(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, dtype=np.float64)
    if not np.isfinite(values).all():
        raise InputError(
            "the returns to cluster hold NaN or infinity; fill the gaps or mask those assets"
        )
    return values
