"""Caps on the summed weight of each cluster, and of the assets that are in none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

from torch import Tensor, inf

from torchswarm.checks import count, number
from torchswarm.clustering import NOISE
from torchswarm.errors import InputError, parameter, warn
from torchswarm.problem.limits.base import Limit, Row, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.text import some


def _checked_caps(name: str, value: Any) -> float | dict[int | str, float]:
    if not hasattr(value, "items"):
        return number(name, value, 0, 1)
    caps: dict[int | str, float] = {}
    for key, cap in value.items():
        cluster = key if isinstance(key, str) else count("a key of " + parameter(name), key, 0)
        caps[cluster] = number(parameter(name) + f"[{cluster!r}]", cap, 0, 1)
    return caps


@dataclass(frozen=True)
class NoiseCap(Limit):
    cap: Tensor  # [M]

    checks: ClassVar = {"max_noise_weight": partial(number, low=0, high=1)}
    needs_clusters: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        cap = constraints.max_noise_weight
        return None if cap is None else cls(universe.for_each_problem(cap))

    def rows(self, layout: Layout) -> Iterator[Row]:
        assert layout.clusters is not None
        yield Row(layout.average(layout.clusters == NOISE), -inf, self.cap)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        yield Gauge(self, "max_noise_weight", _totals(book, [NOISE]), cap="cap", size=0.1)


@dataclass(frozen=True)
class ClusterCaps(Limit):
    numbers: tuple[int, ...] | None  # the C clusters that are capped, or None for every one
    caps: Tensor  # [M, C], or [M] for every cluster

    checks: ClassVar = {"max_cluster_weight": _checked_caps}
    needs_clusters: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        caps = constraints.max_cluster_weight
        if caps is None:
            return None
        if not isinstance(caps, dict):
            return cls(None, universe.for_each_problem(caps))
        if named := [key for key in caps if isinstance(key, str)]:
            raise InputError(
                parameter("max_cluster_weight") + f" names {some(map(repr, named))}, but these "
                "clusters have only numbers; give those, or give "
                + parameter("clustering")
                + " a label for each asset"
            )
        found = caps if universe.clusters is None else _numbers_in(universe.clusters)
        if absent := sorted(set(caps) - set(found)):
            warn(
                parameter("max_cluster_weight") + f" names cluster {absent[-1]}, which no asset is "
                f"in; the last is {max(found, default=NOISE)}"
            )
        return cls(tuple(caps), universe.for_each_problem(list(caps.values())))

    def rows(self, layout: Layout) -> Iterator[Row]:
        assert layout.clusters is not None
        if self.numbers is None:
            caps = dict.fromkeys(_numbers_in(layout.clusters), self.caps)
        else:
            caps = dict(zip(self.numbers, self.caps.unbind(1), strict=True))
        for cluster, cap in caps.items():
            yield Row(layout.average(layout.clusters == cluster), -inf, cap)

    def gauges(self, book: Book) -> Iterator[Gauge]:
        assert book.layout.clusters is not None
        if self.numbers is None:
            totals = _totals(book, _numbers_in(book.layout.clusters))
            yield Gauge(self, "max_cluster_weight", totals, cap="caps", size=0.1)
        for at, cluster in enumerate(self.numbers or ()):
            total = _totals(book, [cluster])
            yield Gauge(self, "max_cluster_weight", total, None, "caps", cluster, at, size=0.1)


def _totals(book: Book, numbers: list[int]) -> Tensor:
    clusters = book.layout.clusters
    assert clusters is not None
    return ((clusters == clusters.new_tensor(numbers)[:, None]) * book.weights).sum(1)


def _numbers_in(clusters: Tensor) -> list[int]:
    return [cluster for cluster in clusters.unique().tolist() if cluster > NOISE]
