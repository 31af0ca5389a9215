"""What names assets in a call of `solve`: its limits, and a rule's own values."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.by_asset import Decisions, values_in
from torchswarm.errors import InputError, parameter, warn
from torchswarm.estimation.base import Context
from torchswarm.estimation.panel import Panel
from torchswarm.pipeline.alignment import Labels
from torchswarm.problem.constraints import Constraints, bind, needing_holdings
from torchswarm.problem.limits import refuse_clashes
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.problems import Problems
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Solver
from torchswarm.text import some


def asset_names(constraints: Constraints | None, labels: Labels, assets: int) -> Sequence[Hashable]:
    """How `constraints` name the assets: by position if they can be read so, or else by label."""
    named = set() if constraints is None else constraints.labels
    positions = range(assets)
    by_position = named <= set(positions)
    if labels is not None and named <= set(labels):
        if not (named and by_position):
            return labels
        if any(labels[at] != at for at in positions if at in named):
            warn(
                parameter("constraints") + f" name {some(sorted(named, key=str))}, which could be "
                "labels or positions; they are read as positions, so label the assets with text"
            )
    if not by_position:
        unknown = named - set(positions if labels is None else labels)
        known = "" if labels is None else f", or all by label, such as {some(map(repr, labels))}"
        raise InputError(
            f"the limits name {sorted(unknown, key=str)}; solve knows assets by position, "
            f"0 to {assets - 1}{known}",
            parameter="constraints",
        )
    return positions


def with_limits(
    problems: Problems, constraints: Constraints | None, names: Sequence[Hashable]
) -> Problems:
    if (needy := needing_holdings(constraints)) and problems.holdings is None:
        raise InputError(parameter(needy[0]) + " needs the current weights; pass holdings=")
    is_complete = bool(problems.mask.all())
    if is_complete and problems.clusters is None and not (constraints and constraints._values):
        return problems.replaced(limits=_bound_once(constraints, names, len(problems)))
    _check_values(constraints, names, problems.mask)
    limits = bind(
        constraints, Universe(names, Decisions.numbered(len(problems)), problems.clusters)
    )
    is_dated = any(values.is_dated for values in values_in(constraints))
    if limits is not None and is_complete and not is_dated:
        refuse_clashes(limits, names)
    return problems.replaced(limits=limits)


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # or a later call could not use its tensors
def _bound_once(
    constraints: Constraints | None, names: Sequence[Hashable], problems: int
) -> tuple[Limit, ...] | None:
    """A loop of calls under the same limits binds them and checks them for clashes only once."""
    limits = bind(constraints, Universe(names, Decisions.numbered(problems)))
    if limits is not None:
        refuse_clashes(limits, names)
    return limits


def with_rule_inputs(problems: Problems, solver: Solver, names: Sequence[Hashable]) -> Problems:
    """A rule's own values. The rows of a table of them are the problems."""
    _check_values(solver, names, problems.mask)
    nothing = np.zeros(len(problems), int)
    context = Context((), names, Decisions.numbered(len(problems)))
    panel = Panel(
        torch.empty(0, len(names), device=CPU),
        nothing,
        nothing,
        problems.mask.numpy(),
        None,
        context,
    )
    return replace(problems, inputs=problems.mean.new_tensor(solver.inputs(panel)))


def _check_values(settings: Any, names: Sequence[Hashable], mask: Tensor) -> None:
    for values in values_in(settings):
        values.check_labels([names])
        values.check_complete(names, Decisions.numbered(len(mask)), mask.numpy())
