"""Problems regrouped into batches of one shape, with their usable coordinates first.

A problem's padded width depends on its own size alone. Its arithmetic is then the same
whatever else is in the call, and small problems do not pay for large ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.cardinality import Selection, build_selection
from torchswarm.problem.limits.base import held_floor
from torchswarm.problem.polytope import Polytope, build_polytope
from torchswarm.problem.problems import Problems


@dataclass(frozen=True)
class Batch:
    """M problems over n coordinates. Padding has zero moments and bounds of [0, 0]."""

    mean: Tensor  # [M, n]
    cov: Tensor  # [M, n, n]
    size: Tensor  # [M], usable coordinates
    members: Tensor  # [M, N], each asset's coordinate, or -1
    sizes: Tensor  # [M, n], assets in each coordinate
    neighbourhood: Tensor  # [M, n], each coordinate's cluster
    region: Polytope
    selection: Selection | None  # holding limits, where they bind
    returns: Tensor | None  # [M, T, n]
    periods_per_year: Tensor  # [M]
    guesses: Tensor  # [M, G, n]

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def usable(self) -> Tensor:
        return self.sizes > 0

    def spread(self, weights: Tensor) -> Tensor:
        """Asset weights [M, S, N] from coordinate weights [M, S, n]."""
        each = weights / self.sizes.clamp(min=1)[:, None]
        index = self.members.clamp(min=0)[:, None].expand(-1, weights.shape[1], -1)
        return torch.where(self.members[:, None] >= 0, each.gather(2, index), 0)


def batches(problems: Problems, budget: int) -> Iterator[tuple[Tensor, Batch]]:
    """Yield (positions in `problems`, batch), each batch within about `budget` numbers."""
    assets = (problems.coordinates() >= 0).sum(1)
    rows = [len(part) for part in problems.returns or ()] or [0] * len(problems)
    traded = assets if problems.holdings is not None else torch.zeros_like(assets)
    keys = zip(
        map(_padded, problems.mask.sum(1).tolist()),
        map(_padded, traded.tolist()),
        rows,
        has_holding_limits(problems, assets).tolist(),
        strict=True,
    )
    shorts = problems.limits and problems.limits.constraints.max_gross
    positions: dict[tuple[int, int, int, bool], list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    for (width, traded_width, length, selective), found in positions.items():
        if not width:
            continue
        segments = (2 if shorts else 1) * width + traded_width
        each = segments**2 + length * width + problems.mean.shape[1] ** 2
        for index in torch.tensor(found).split(max(1, budget // each)):
            some = problems.take(_as_slice(index))
            yield index, _compact(some, width, traded_width, selective)


def has_holding_limits(problems: Problems, assets: Tensor) -> Tensor:
    """Whether a count or a minimum position can bind, given `assets` [M] usable assets."""
    if problems.limits is None:
        return torch.zeros_like(assets, dtype=torch.bool)
    given = problems.limits.constraints
    return (assets > (given.max_assets or torch.inf)) | (held_floor(given) > 0)


def _as_slice(index: Tensor) -> Tensor | slice:
    """A run of neighbours can be taken without a copy."""
    first, last = int(index[0]), int(index[-1])
    return slice(first, last + 1) if last - first < len(index) else index


def _padded(size: int) -> int:
    step = 4 if size <= 64 else 8 if size <= 256 else 32
    return -(-size // step) * step


def _compact(problems: Problems, width: int, traded_width: int, selective: bool) -> Batch:
    mask, size = problems.mask, problems.mask.sum(1)
    slots = torch.arange(width, device=mask.device)
    usable = slots < size[:, None]
    order = (
        (~mask).to(torch.int8).argsort(dim=1, stable=True)[:, slots.clamp(max=mask.shape[1] - 1)]
    )
    in_order = bool(mask.all())

    def columns(values: Tensor) -> Tensor:
        """[M, X, K] -> [M, X, n]"""
        if in_order:
            return pad(values, (0, width - values.shape[2]))
        picked = values.gather(2, order[:, None].expand(-1, values.shape[1], -1))
        return torch.where(usable[:, None], picked, 0)

    coordinates = problems.coordinates()
    members = (mask.cumsum(1) - 1).gather(1, coordinates.clamp(min=0)).where(coordinates >= 0, -1)
    mean = columns(problems.mean[:, None])[:, 0]
    sizes = torch.zeros_like(mean).scatter_add_(1, members.clamp(min=0), (members >= 0).double())
    region = build_polytope(problems, members, sizes, mean, traded_width)
    returns = None
    if problems.returns is not None:
        full = mask.shape[1]
        padded = [pad(r, (0, full - r.shape[1])) for r in problems.returns]
        returns = columns(torch.stack(padded).to(mean))
    spare = (0, width - mask.shape[1])
    cov = pad(problems.cov, spare * 2) if in_order else columns(columns(problems.cov).mT).mT
    given = problems.limits and problems.limits.constraints
    periods, guesses = problems.periods_per_year, problems.guesses
    return Batch(
        mean=mean,
        cov=cov.contiguous(),
        size=size,
        members=members,
        sizes=sizes,
        neighbourhood=_neighbourhood(problems.clusters, members, width),
        region=region,
        selection=build_selection(given, region, sizes) if given and selective else None,
        returns=returns,
        periods_per_year=torch.ones_like(mean[:, 0]) if periods is None else periods.to(mean),
        guesses=mean.new_zeros(len(mean), 0, width) if guesses is None else columns(guesses),
    )


def _neighbourhood(clusters: Tensor | None, members: Tensor, width: int) -> Tensor:
    """Each coordinate's cluster, numbered by its first coordinate. Without clusters, its own."""
    own = torch.arange(width, device=members.device).expand(len(members), -1)
    if clusters is None:
        return own
    label = torch.full_like(own, -2).scatter_reduce(
        1, members.clamp(min=0), clusters.where(members >= 0, -2), "amax"
    )
    return (label[:, :, None] == label[:, None, :]).to(torch.int8).argmax(2)
