"""Floors and caps on groups of assets: min_weight <= sum of w over the group <= max_weight."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from torchswarm.checks import number, refusal, store
from torchswarm.errors import InputError, parameter, warn
from torchswarm.problem.limits.base import SLACK, Limit, Row, Universe, UsableAssets
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.text import abridged, short_repr

_EACH_COUNTS_ONCE = (
    "a group counts each of its assets in full, so list only the labels of its members, as in "
    "Group(['BNP', 'GLE'], max_weight=0.2)"
)


@dataclass(frozen=True)
class Group:
    """A floor and a cap on the summed weight of some assets.

    Args:
        assets: the members' labels. Loadings and masks are refused.
        min_weight: the floor, or None for none.
        max_weight: the cap, or None for none.

    Raises:
        InputError: if the group limits nothing, or its floor is above its cap.
    """

    assets: Iterable[Hashable]
    min_weight: float | None = None
    max_weight: float | None = None

    def __post_init__(self) -> None:
        store(self, assets=_members(self.assets))
        for name in ("min_weight", "max_weight"):
            if (value := getattr(self, name)) is not None:
                subject = parameter("groups", written="a group") + f"'s {name}"
                store(self, **{name: number(subject, value)})
        floor = self.min_weight
        cap = self.max_weight
        if not self.assets or (floor is None and cap is None):
            raise _refused(f"{self} limits nothing; give assets and a min_weight or max_weight")
        if floor is not None and cap is not None and floor > cap:
            raise _refused(f"a group's min_weight {floor:g} is above its max_weight {cap:g}")

    __repr__ = short_repr


def _members(assets: Any) -> tuple[Hashable, ...]:
    """The distinct labels in `assets`, which must carry nothing but labels."""
    not_labels = _refused(f"a group's assets are {abridged(assets)}; give a list of labels")
    if isinstance(assets, str) or not isinstance(assets, Iterable):
        raise not_labels
    listed: Any = assets.tolist() if hasattr(assets, "tolist") else assets
    try:
        listed = sorted(listed, key=str) if isinstance(listed, set | frozenset) else list(listed)
        members = tuple(dict.fromkeys(listed))
    except TypeError:
        raise not_labels from None
    if hasattr(assets, "items") and not hasattr(assets, "tolist"):  # a mapping or a DataFrame
        _check_dropped_values([value for _, value in assets.items()])
    elif any(isinstance(label, bool | np.bool_) for label in listed):
        raise _refused(f"a group's assets are a mask of True and False; {_EACH_COUNTS_ONCE}")
    elif hasattr(assets, "items") and any(isinstance(x, float) and x % 1 for x in listed):
        raise _refused(f"a group's assets are a Series of loadings; {_EACH_COUNTS_ONCE}")
    elif len(members) < len(listed) and set(members) <= {-1, 0, 1}:
        warn(f"a group's assets look like loadings but are read as labels; {_EACH_COUNTS_ONCE}")
    return members


def _check_dropped_values(values: list[Any]) -> None:
    """Only a mapping's keys are used. That loses nothing if each value is 1 or None."""
    numbers = [value for value in values if isinstance(value, Real | np.bool_)]
    if any(value != 1 for value in numbers):
        raise _refused(f"a group's assets come with loadings; {_EACH_COUNTS_ONCE}")
    if sum(value is not None for value in values) > len(numbers):
        warn(f"a group's assets come with values, which are not used; {_EACH_COUNTS_ONCE}")


def _refused(message: str) -> InputError:
    return InputError(message, parameter="groups")


def _checked_groups(name: str, value: Any) -> dict[str, Group] | None:
    remedy = "give a mapping such as {'banks': Group(['BNP', 'GLE'], max_weight=0.2)}"
    if not isinstance(value, Mapping | list | tuple):
        raise refusal(name, value, remedy)
    groups = {}
    for key, group in value.items() if isinstance(value, Mapping) else enumerate(value):
        if isinstance(group, Mapping) and {"assets"} <= set(group) <= set(Group.__annotations__):
            group = Group(**group)
        elif isinstance(group, list | tuple) and len(group) == 3:
            group = Group(*group)
        elif not isinstance(group, Group):
            raise refusal(parameter(name) + f"[{key!r}]", group, remedy)
        if str(key) in groups:
            raise _refused(f"the names of two groups both read {str(key)!r}; rename one")
        groups[str(key)] = group
    return groups or None


@dataclass(frozen=True)
class GroupLimits(Limit):
    names: tuple[str, ...]
    members: Tensor  # [M, G, N], 1 for a member
    floors: Tensor  # [M, G]
    caps: Tensor  # [M, G]

    checks: ClassVar = {"groups": _checked_groups}
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        if not constraints.groups:
            return None
        members = []
        floors = []
        caps = []
        for group in constraints.groups.values():
            labels = set(group.assets)
            members.append([label in labels for label in universe.assets])
            floors.append(-math.inf if group.min_weight is None else group.min_weight)
            caps.append(math.inf if group.max_weight is None else group.max_weight)
        tensors = map(universe.for_each_problem, (members, floors, caps))
        return cls(tuple(constraints.groups), *tensors)

    @classmethod
    def labels(cls, constraints: Fields) -> Iterator[Hashable]:
        for group in (constraints.groups or {}).values():
            yield from group.assets

    def rows(self, layout: Layout) -> Iterator[Row]:
        for at, name in enumerate(self.names):
            ends = self.floors[:, at], self.caps[:, at]
            yield Row(layout.average(self.members[:, at]), *ends, hedge=f"groups[{name!r}]")

    def clashes(self, usable: UsableAssets) -> Iterator[str]:
        positions, _, lower, upper, least_net, most_net = usable
        members = self.members[0][:, positions] > 0
        least_in, most_in = ((members * ends).sum(1).tolist() for ends in (lower, upper))
        all_least, all_most = float(lower.sum()), float(upper.sum())
        floors = []
        caps = []
        for at, (name, inside) in enumerate(zip(self.names, members, strict=True)):
            # The range that the assets' own bounds and the budget leave to the group.
            least = max(least_in[at], least_net - (all_most - most_in[at]))
            most = min(most_in[at], most_net - (all_least - least_in[at]))
            floors.append(max(least, float(self.floors[0, at])))
            caps.append(min(most, float(self.caps[0, at])))
            if floors[-1] > SLACK and not inside.any():
                yield f"groups[{name!r}] has a floor, but none of its assets is here"
            if floors[-1] > caps[-1] + SLACK:
                yield (
                    f"min_weight and max_weight keep groups[{name!r}] between {least:g} and "
                    f"{most:g}, outside its own limits"
                )
        for chosen in _disjoint_sets(members):
            taken = {self.names[at]: floors[at] - least_in[at] for at in chosen}
            if found := _fewest_over(taken, most_net - all_least):
                total = f"sum to over {most_net:g}, by {found[1]:.6g}"
                yield f"the floors of groups {found[0]}, with min_weight elsewhere, {total}"
            withheld = {self.names[at]: most_in[at] - caps[at] for at in chosen}
            if found := _fewest_over(withheld, all_most - least_net):
                total = f"sum to under {least_net:g}, by {found[1]:.6g}"
                yield f"the caps of groups {found[0]}, with max_weight elsewhere, {total}"

    def gauges(self, book: Book) -> Iterator[Gauge]:
        for at, name in enumerate(self.names):
            level = self.members[0, at] @ book.weights
            yield Gauge(self, "groups", level, "floors", "caps", name, at, size=0.1)


def _fewest_over(amounts: dict[str, float], room: float) -> tuple[list[str], float] | None:
    """The fewest names whose `amounts` overfill the `room`, and by how much they do."""
    chosen = set()
    for name in sorted(amounts, key=amounts.__getitem__, reverse=True):
        chosen.add(name)
        if (room := room - amounts[name]) < -SLACK:
            return [each for each in amounts if each in chosen], -room
    return None


def _disjoint_sets(members: Tensor) -> Iterator[list[int]]:
    """All the groups of `members` [G, U] together, then each pair, where they do not overlap."""
    if len(members) < 2:
        return
    overlaps = (members.double() @ members.double().T).triu(1).tolist()
    everyone = range(len(members))
    if not any(map(any, overlaps)):
        yield list(everyone)
    yield from ([a, b] for a, b in combinations(everyone, 2) if not overlaps[a][b])
