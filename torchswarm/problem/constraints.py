"""Limits on the final asset weights, as the user states them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from torchswarm.checks import count, number, store
from torchswarm.errors import InputError

Bound = float | Mapping[Any, float] | Sequence[float]

# A holding of zero is no holding, so `min_assets` needs some floor to mean anything.
SMALLEST_HOLDING = 1e-4
LEVERAGE = 5  # a single weight beyond this is taken for a percentage


@dataclass(frozen=True)
class Group:
    """A floor and a cap on the summed weight of `assets`."""

    assets: Iterable[Hashable]
    min_weight: float | None = None
    max_weight: float | None = None

    def __post_init__(self) -> None:
        refusal = InputError(f"a group's assets are {self.assets!r}; give a list of labels")
        if isinstance(self.assets, str) or not isinstance(self.assets, Iterable):
            raise refusal
        listed = self.assets.tolist() if hasattr(self.assets, "tolist") else self.assets
        assets = sorted(listed, key=str) if isinstance(listed, set | frozenset) else listed
        try:
            store(self, assets=tuple(dict.fromkeys(assets)))
        except TypeError:
            raise refusal from None
        for name in ("min_weight", "max_weight"):
            if (value := getattr(self, name)) is not None:
                store(self, **{name: number(f"a group's {name}", value)})
        floor, cap = self.min_weight, self.max_weight
        if not self.assets or (floor is None and cap is None):
            raise InputError(f"{self} limits nothing; give assets and a min_weight or max_weight")
        if floor is not None and cap is not None and floor > cap:
            raise InputError(f"a group's min_weight {floor:g} is above its max_weight {cap:g}")


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """Limits on the final asset weights, which sum to 1.

    min_weight, max_weight: a number, a mapping by label, or one value per asset.
    max_assets, min_assets: how many assets are held. Equal values ask for exactly that many.
    min_held: a position is zero or at least this large; 1 basis point under `min_assets`.
    min_return, target_return: expected return; annual in a `Strategy`, as `mean` in `solve`.
    groups: a mapping from a name to a `Group`, or to `(assets, floor, cap)`.
    max_cluster_weight: one cap for each cluster, or a mapping by cluster number.
    max_noise_weight: a cap on the assets that DBSCAN leaves in no cluster.
    max_turnover: buys plus sells from the current holdings.
    max_gross: longs plus shorts. Shorts need a negative `min_weight`.
    """

    min_weight: Bound = 0.0
    max_weight: Bound = 1.0
    max_assets: int | None = None
    min_assets: int | None = None
    min_held: float = 0.0
    min_return: float | None = None
    target_return: float | None = None
    groups: Any = None
    max_cluster_weight: float | Mapping[int, float] | None = None
    max_noise_weight: float | None = None
    max_turnover: float | None = None
    max_gross: float | None = None

    def __post_init__(self) -> None:
        checks = {
            "min_weight": _bound,
            "max_weight": _bound,
            "max_assets": count,
            "min_assets": count,
            "min_held": lambda name, value: number(name, value, 0, 1),
            "min_return": number,
            "target_return": number,
            "groups": _groups,
            "max_cluster_weight": _cluster_caps,
            "max_noise_weight": lambda name, value: number(name, value, 0, 1),
            "max_turnover": lambda name, value: number(name, value, 0),
            "max_gross": lambda name, value: number(name, value, 1),
        }
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                store(self, **{field.name: checks[field.name](field.name, value)})
        self._require_order("min_assets", "max_assets")
        self._require_order("min_return", "target_return")
        self._require_order("min_weight", "max_weight")
        self._require_order("min_held", "max_weight")

    @property
    def labels(self) -> set[Hashable]:
        """Every asset that a limit names."""
        named = [bound for bound in (self.min_weight, self.max_weight) if isinstance(bound, dict)]
        return set().union(*named, *(group.assets for group in (self.groups or {}).values()))

    def __hash__(self) -> int:
        values = vars(self).values()
        return hash(tuple(frozenset(v.items()) if isinstance(v, dict) else v for v in values))

    def __str__(self) -> str:
        changed = [
            field.name for field in fields(self) if getattr(self, field.name) != field.default
        ]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in changed) or "long only"

    def _require_order(self, lesser: str, greater: str) -> None:
        low, high = getattr(self, lesser), getattr(self, greater)
        if isinstance(low, int | float) and isinstance(high, int | float) and low > high:
            raise InputError(f"{lesser}={low:g} is above {greater}={high:g}; change one of them")


def _bound(name: str, value: Any) -> Bound:
    def weight(place: str, amount: Any) -> float:
        return number(f"{place} (a fraction: 10% is 0.1)", amount, -LEVERAGE, LEVERAGE)

    if hasattr(value, "items"):
        return {label: weight(f"{name}[{label!r}]", amount) for label, amount in value.items()}
    listed = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(listed, list | tuple):
        return tuple(weight(f"{name}[{place}]", amount) for place, amount in enumerate(listed))
    return weight(name, listed)


def _cluster_caps(name: str, value: Any) -> float | dict[int, float]:
    if isinstance(value, Mapping):
        return {
            count(f"a key of {name}", cluster, 0): number(f"{name}[{cluster}]", cap, 0, 1)
            for cluster, cap in value.items()
        }
    return number(name, value, 0, 1)


def _groups(name: str, value: Any) -> dict[str, Group] | None:
    remedy = "give a mapping such as {'banks': Group(['BNP', 'GLE'], max_weight=0.2)}"
    if not isinstance(value, Mapping | list | tuple):
        raise InputError(f"{name} is {value!r}; {remedy}")
    groups = {}
    for key, group in value.items() if isinstance(value, Mapping) else enumerate(value):
        if isinstance(group, Mapping) and {"assets"} <= set(group) <= set(Group.__annotations__):
            group = Group(**group)
        elif isinstance(group, list | tuple) and len(group) == 3:
            group = Group(*group)
        elif not isinstance(group, Group):
            raise InputError(f"{name}[{key!r}] is {group!r}; {remedy}")
        groups[str(key)] = group
    return groups or None
