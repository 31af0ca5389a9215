"""Constraints laid out as tensors over a universe of assets, and the clashes among them."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.problem.constraints import SMALLEST_HOLDING, Bound, Constraints

_SLACK = 1e-12


@dataclass(frozen=True)
class Limits:
    """The parts of `constraints` that vary by asset or by problem."""

    constraints: Constraints
    lower: Tensor  # [M, N]
    upper: Tensor  # [M, N]
    groups: Tensor  # [M, G, N], 1 for a member
    target: Tensor  # [M], NaN for none


def bind(
    constraints: Constraints | None,
    labels: Sequence[Hashable],
    problems: int = 1,
    *,
    check: bool = True,
) -> Limits | None:
    """Lay `constraints` over `labels`, refusing limits that no portfolio of them can meet."""
    if constraints is None:
        return None
    labels = list(labels)
    groups = [set(group.assets) for group in (constraints.groups or {}).values()]
    member = [[float(label in group) for label in labels] for group in groups]
    target = math.nan if constraints.target_return is None else constraints.target_return
    limits = Limits(
        constraints,
        _per_asset("min_weight", constraints.min_weight, labels, 0.0).expand(problems, -1),
        _per_asset("max_weight", constraints.max_weight, labels, 1.0).expand(problems, -1),
        torch.tensor(member, dtype=torch.float64).view(-1, len(labels)).expand(problems, -1, -1),
        torch.full((problems,), target, dtype=torch.float64),
    )
    if check and problems:
        refuse_clash(limits, labels)
    return limits


def refuse_clash(limits: Limits, labels: Sequence[Hashable]) -> None:
    """Raise for the first clash that the first problem's limits show without any solving."""
    given, lower, upper = limits.constraints, limits.lower[0].cpu(), limits.upper[0].cpu()
    for clashes in (
        _bound_clashes(given, lower, upper, labels),
        _count_clashes(given, lower, upper, labels),
        _group_clashes(given, lower, upper, limits.groups[0].cpu() > 0),
    ):
        if clash := next(clashes, None):
            raise InputError(f"the limits clash: {clash}. Relax one of them")


def held_floor(constraints: Constraints) -> float:
    """The smallest size of a position that is not zero."""
    counted = (constraints.min_assets or 0) > 1
    return constraints.min_held or (SMALLEST_HOLDING if counted else 0.0)


def _per_asset(name: str, bound: Bound, labels: list[Hashable], default: float) -> Tensor:
    if isinstance(bound, dict):
        bound = [bound.get(label, default) for label in labels]
    elif isinstance(bound, tuple) and len(bound) != len(labels):
        raise InputError(
            f"{name} has {len(bound)} values for {len(labels)} assets; "
            "give one number, one per asset, or a mapping by label"
        )
    return torch.tensor(bound, dtype=torch.float64).expand(len(labels))


def _bound_clashes(
    given: Constraints, lower: Tensor, upper: Tensor, labels: Sequence[Hashable]
) -> Iterator[str]:
    for at in (lower > upper).nonzero()[:, 0].tolist():
        yield f"{labels[at]!r} has min_weight {lower[at]:g} above max_weight {upper[at]:g}"
    if upper.sum() < 1 - _SLACK:
        yield f"max_weight lets the {len(upper)} assets reach only {upper.sum():g} of 1"
    if lower.sum() > 1 + _SLACK:
        yield f"min_weight over the {len(lower)} assets needs {lower.sum():g}, more than 1"
    least_gross = max(1 - 2 * upper.clamp(max=0).sum(), 2 * lower.clamp(min=0).sum() - 1)
    if given.max_gross is not None and least_gross > given.max_gross + _SLACK:
        yield f"min_weight and max_weight need {least_gross:g}, over max_gross={given.max_gross:g}"


def _count_clashes(
    given: Constraints, lower: Tensor, upper: Tensor, labels: Sequence[Hashable]
) -> Iterator[str]:
    floor = held_floor(given)
    forced = (lower > 0) | (upper < 0)
    holdable = ((upper >= floor) & (upper > 0)) | ((lower <= -floor) & (lower < 0))
    for at in (forced & ~holdable).nonzero()[:, 0].tolist():
        yield f"{labels[at]!r} must be held, but its bounds do not reach min_held={floor:g}"
    most = min(given.max_assets or len(upper), int(holdable.sum()))
    if (given.min_assets or 0) > most:
        yield f"min_assets={given.min_assets}, but only {most} assets can be held"
    if forced.sum() > most:
        yield f"min_weight keeps {int(forced.sum())} assets held, over max_assets={most}"
    reach = upper[holdable].clamp(min=0).sort(descending=True).values[:most].cumsum(0)
    if not most or reach[-1] < 1 - _SLACK:
        cause = f"max_assets={most}" if most == given.max_assets else f"min_held={floor:g}"
        yield f"{cause} and max_weight reach only {reach[-1:].sum():g} of 1"
    needed = int((reach < 1 - _SLACK).sum()) + 1
    least = max(needed, given.min_assets or 1, int(forced.sum()))
    if (lower >= 0).all() and least * floor > 1 + _SLACK:
        cause = {needed: "max_weight", given.min_assets: "min_assets"}.get(least, "min_weight")
        yield f"{cause} needs {least} holdings, and at min_held={floor:g} they sum to over 1"


def _group_clashes(
    given: Constraints, lower: Tensor, upper: Tensor, members: Tensor
) -> Iterator[str]:
    names, floors, caps = list(given.groups or {}), [], []
    for (name, group), inside in zip((given.groups or {}).items(), members, strict=True):
        least = max(float(lower[inside].sum()), 1 - float(upper[~inside].sum()))
        most = min(float(upper[inside].sum()), 1 - float(lower[~inside].sum()))
        floors.append(least if group.min_weight is None else max(least, group.min_weight))
        caps.append(most if group.max_weight is None else min(most, group.max_weight))
        if floors[-1] > _SLACK and not inside.any():
            yield f"groups[{name!r}] has a floor, but none of its assets is here"
        if floors[-1] > caps[-1] + _SLACK:
            yield (
                f"min_weight and max_weight keep groups[{name!r}] between {least:g} and "
                f"{most:g}, outside its own limits"
            )
    sets = [tuple(range(len(names))), *combinations(range(len(names)), 2)]
    for chosen in (list(some) for some in sets if len(some) > 1):
        cover, listed = members[chosen].sum(0), [names[at] for at in chosen]
        if cover.max() > 1:
            continue
        if sum(floors[at] for at in chosen) + lower[cover == 0].sum() > 1 + _SLACK:
            yield f"the floors of groups {listed}, with min_weight elsewhere, sum to over 1"
        if sum(caps[at] for at in chosen) + upper[cover == 0].sum() < 1 - _SLACK:
            yield f"the caps of groups {listed}, with max_weight elsewhere, sum to under 1"
