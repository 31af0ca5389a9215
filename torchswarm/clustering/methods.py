"""The clustering methods and their settings."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

from torchswarm.by_asset import is_by_asset
from torchswarm.checks import count, store
from torchswarm.clustering.own import Clusterer, FixedLabels
from torchswarm.errors import InputError, keyword, parameter, python_only
from torchswarm.runtime.estimators import refuse_class
from torchswarm.text import short_repr

MAX_STARTS = 100_000  # each keeps an order of the assets


@dataclass(frozen=True, kw_only=True)
class Hierarchical:
    """Agglomerative clustering.

    Args:
        clusters: how many the tree is cut into.
        min_size: a cluster with fewer assets joins its nearest in the tree.
        linkage: "ward" (Ward.D2 on the distances between return series) or "complete" (complete
            linkage on sqrt(s_ii + s_jj - 2 s_ij), from the strategy's covariance).

    Raises:
        InputError: if a count is below 1, or the linkage is unknown.
    """

    clusters: int = 7
    min_size: int = 2
    linkage: str = "ward"

    def __post_init__(self) -> None:
        _check_counts(self, clusters=1, min_size=1)
        if self.linkage not in ("ward", "complete"):
            raise InputError(_setting(self, "linkage") + " is unknown; use 'ward' or 'complete'")

    __repr__ = short_repr

    @property
    def needs_covariance(self) -> bool:
        """Whether its distances come from the strategy's covariance."""
        return self.linkage == "complete"


@dataclass(frozen=True, kw_only=True)
class KMeans:
    """K-means on return series.

    Args:
        clusters: how many. By default, the count with the best silhouette.
        max_clusters: the counts from 2 to this are tried.
        min_size: the fewest assets in a cluster.
        starts: the number of random starts, which the counts share.

    Raises:
        InputError: if a count is out of range.
    """

    clusters: int | None = None
    max_clusters: int = 10
    min_size: int = 2
    starts: int = 75

    needs_covariance: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _check_counts(self, max_clusters=2, min_size=1, starts=1)
        count(parameter("starts", written="KMeans's starts"), self.starts, 1, MAX_STARTS)
        if self.clusters is not None:
            _check_counts(self, clusters=1)

    __repr__ = short_repr


@dataclass(frozen=True, kw_only=True)
class DBSCAN:
    """Density clusters of standardised return series. Assets in none of them are noise.

    Args:
        clusters: the count that the search aims for.
        eps: the radius of a neighbourhood. Searched unless given.
        min_points: the neighbours that make a core point. Searched unless given.
        as_printed: run the paper's search instead, which only ever shrinks `eps`.

    Raises:
        InputError: if a count is below 1, or `eps` is not positive.
    """

    clusters: int = 7
    eps: float | None = None
    min_points: int | None = None
    as_printed: bool = False

    needs_covariance: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _check_counts(self, clusters=1)
        if self.min_points is not None:
            _check_counts(self, min_points=1)
        if not isinstance(self.as_printed, bool):
            raise InputError(_setting(self, "as_printed") + " must be True or False")
        if self.eps is None:
            return
        is_number = isinstance(self.eps, Real) and not isinstance(self.eps, bool)
        if not (is_number and 0 < self.eps < math.inf):
            raise InputError(
                _setting(self, "eps") + " is not a distance; "
                "give a positive number, or None to search for one"
            )
        store(self, eps=float(self.eps))

    __repr__ = short_repr


Clustering = Hierarchical | KMeans | DBSCAN | Clusterer | FixedLabels


def as_clustering(choice: Any) -> Clustering:
    """The method that a name stands for, or `choice` itself if it is one already."""
    named: dict[str, type[Hierarchical | KMeans | DBSCAN]] = {
        "hierarchical": Hierarchical,
        "kmeans": KMeans,
        "dbscan": DBSCAN,
    }
    if isinstance(choice, Clustering):
        return choice
    if isinstance(choice, str) and choice in named:
        return named[choice]()
    if hasattr(choice, "fit_predict"):
        refuse_class("clustering", choice)
        return Clusterer(choice)
    if is_by_asset(choice):
        return FixedLabels.of(choice)
    raise InputError(
        keyword("clustering", choice)
        + f" is not a clustering method; use {', '.join(map(repr, named))} "
        "or a configured one, such as torchswarm.KMeans(clusters=5)"
        + python_only(", a scikit-learn clusterer, or labels by asset")
    )


def paper_clustering(name: str) -> Clustering | None:
    """The clustering of the paper's algorithm `name`; its plain "swarm" has none."""
    if name == "swarm":
        return None
    return DBSCAN(as_printed=True) if name == "dbscan" else as_clustering(name)


def _setting(method: Clustering, name: str) -> str:
    value = getattr(method, name)
    return keyword(name, repr(value), written=f"{type(method).__name__}({name}={value!r})")


def _check_counts(method: Clustering, **least: int) -> None:
    for name, floor in least.items():
        place = parameter(name, written=f"{type(method).__name__}'s {name}")
        store(method, **{name: count(place, getattr(method, name), floor)})
