"""The inputs of `solve` that gradients flow back to, kept beside their checked copies."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchswarm.by_asset import Decisions
from torchswarm.errors import InputError
from torchswarm.estimation import differentiable
from torchswarm.estimation.base import Context
from torchswarm.problem.batched import concatenate_padded
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.covariance import FactorCovariance
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.clusters import usable_first
from torchswarm.runtime.devices import CPU, float64_device
from torchswarm.runtime.precision import full_precision
from torchswarm.runtime.transfers import sent
from torchswarm.solvers.gradients.adjoint import Inputs
from torchswarm.solvers.gradients.tracked import tracked
from torchswarm.solvers.solution import ON_DEVICE, Solution, moved_to

_TRACKED = ("mean", "cov", "returns", "holdings", "cost", "loadings", "factor_cov", "specific")


class Tracked:
    """The tensors among the `_TRACKED` arguments."""

    def __init__(self, arguments: Mapping[str, Any], covariance: Any) -> None:
        if torch._C._are_functorch_transforms_active():
            raise InputError(
                "torch.func can't transform the optimiser, which reads its inputs' values; use "
                "backward or torch.autograd in place of grad and jacrev, and pass a batch of "
                "problems in place of vmap"
            )
        found = {
            name: _as_one_tensor(value) for name, value in arguments.items() if name in _TRACKED
        }
        self._tensors = {name: each for name, each in found.items() if isinstance(each, Tensor)}
        self._estimated = [name for name in ("mean", "cov") if arguments.get(name, "") is None]
        returns = self._tensors.get("returns")
        if returns is None or not returns.requires_grad:
            self._estimated = []
        if "cov" in self._estimated:
            self._model = differentiable.differentiable_model(covariance)
        # As in PyTorch's own operations, a scalar sets neither the device nor the precision.
        arrays = [each for each in self._tensors.values() if each.ndim and each.is_floating_point()]
        self._device = next((each.device for each in arrays if not each.is_cpu), CPU)
        dtypes = [each.dtype for each in arrays] or [torch.float64]
        self._dtype = reduce(torch.promote_types, dtypes, torch.float32)

    def detached(self) -> dict[str, Tensor]:
        """What the solver is given in their place."""
        return {name: each.detach() for name, each in self._tensors.items()}

    def attach(
        self,
        solution: Solution,
        problems: Problems,
        checked: Mapping[str, Tensor],
        objective: Objective,
        constraints: Constraints | None,
        device: torch.device | None,
    ) -> Solution:
        """`solution` with gradients, on `device` or else on that of the inputs."""
        with full_precision(self._device):
            inputs = self._inputs(problems, checked)
        given = inputs, self._scenarios(problems)
        found = tracked(moved_to(solution, CPU), problems, objective, constraints, *given)
        target = device or self._device
        if float64_device(target) != target:
            found = replace(found, gap=found.gap.float())
        moved = {name: getattr(found, name).to(target) for name in ON_DEVICE}
        return replace(found, **moved)

    def _scenarios(self, problems: Problems) -> Tensor:
        """[M, T, N], with each problem's own rows first and 0 for padding. T is 0 without any."""
        mask = sent(problems.mask, self._device)[:, None]
        if problems.returns is None:
            return torch.zeros_like(mask[:, :0], dtype=self._dtype)
        if "returns" not in self._tensors:
            stacked = concatenate_padded([each[None] for each in problems.returns], 0)
            return sent(stacked, self._device, self._dtype) * mask
        returns = self._tensors["returns"].to(self._device, self._dtype).expand(len(mask), -1, -1)
        is_usable = ~returns.isnan() & mask
        order = usable_first(is_usable.any(2))[..., None]
        return returns.where(is_usable, 0).take_along_dim(order, 1)

    def _inputs(self, problems: Problems, checked: Mapping[str, Tensor]) -> Inputs:
        stated = _parts_of(problems, checked)
        mask = sent(problems.mask, self._device)
        given = {name: each.to(self._device, self._dtype) for name, each in self._tensors.items()}
        if self._estimated:
            returns = given["returns"].expand(len(mask), -1, -1)
            if "mean" in self._estimated:
                given["mean"] = differentiable.mean_of(returns, mask)
            if "cov" in self._estimated:
                given["cov"] = differentiable.covariance_of(
                    returns, mask, self._model, _clock(problems)
                )

        def of(name: str, usable: Tensor | None = None) -> Tensor:
            own = stated[name] if name in stated else getattr(problems, name)
            if name not in given and own is None:
                return torch.zeros_like(mask, dtype=self._dtype)
            if name not in given:
                return sent(own, self._device, self._dtype)
            values = given[name].expand(mask.shape if own is None else own.shape)
            # What can't be held may still have to be sold, so only its NaN counts as padding.
            usable = ~values.isnan() if usable is None else usable
            return values if usable.all() else values.where(usable, 0)

        vectors = of("mean", mask), of("holdings"), of("cost")
        if "loadings" in stated:
            return Inputs(
                *vectors, of("factor_cov"), of("loadings", mask[:, None]), of("specific", mask)
            )
        pairs = mask.all() if problems.mask.all() else mask[:, None] & mask[..., None]
        nothing = torch.zeros_like(vectors[0])
        return Inputs(*vectors, of("cov", pairs), nothing[:, None][:, :0], nothing)


def _parts_of(problems: Problems, arguments: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The covariance, in the parts that the checked `arguments` gave it in."""
    cov = problems.cov
    if not isinstance(cov, FactorCovariance):
        return {"cov": cov.dense()}
    identity = torch.ones_like(cov.loadings[..., 0]).diag_embed()
    loadings = arguments.get("loadings", cov.loadings).where(problems.mask[:, None], 0)
    factor_cov = arguments.get("factor_cov", identity)
    return {"loadings": loadings, "factor_cov": factor_cov, "specific": cov.specific}


def _as_one_tensor(value: Any) -> Any:
    """A list in which some tensors want gradients is stacked."""
    if not isinstance(value, list | tuple):
        return value
    items = [_as_one_tensor(each) for each in value]
    like = next((each for each in items if isinstance(each, Tensor) and each.requires_grad), None)
    if like is None:
        return value
    try:
        return torch.stack([x if isinstance(x, Tensor) else like.new_tensor(x) for x in items])
    except (RuntimeError, TypeError, ValueError):  # the checks will say what is wrong with it
        return value


def _clock(problems: Problems) -> Context:
    """The estimators that pass gradients read no dates and no labels."""
    assert problems.periods_per_year is not None
    return Context((), (), Decisions.numbered(1), float(problems.periods_per_year[0]))
