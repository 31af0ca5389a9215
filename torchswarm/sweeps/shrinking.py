"""Which of a batch's problems met a hedge only by shrinking. A `Solution` tells of them as one."""

import torch
from torch import Tensor

from torchswarm.problem.batch import batches
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.ratio import shrinking_hedges
from torchswarm.problem.status import is_optimised
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.driver import BATCH_NUMBERS
from torchswarm.solvers.solution import Solution


class Hedges:
    """Numbers each set of hedges that is met, so that it travels in a tensor as a status does."""

    def __init__(self) -> None:
        self._numbers: dict[frozenset[str], int] = {frozenset(): 0}

    def numbered(self, problems: Problems, solution: Solution) -> Tensor:
        """[M, S], on the CPU: the number of the set by which each problem's books shrank."""
        numbers = torch.zeros_like(solution.status, device=CPU)
        if not solution._shrunk_by:
            return numbers
        optimal = solution.weights.cpu().where(is_optimised(solution.status.cpu())[..., None], 0)
        for index, batch in batches(problems, BATCH_NUMBERS["cpu"], pad_periods=True):
            by_asset = optimal[index].mT
            members = batch.members.clamp(min=0)[..., None].expand_as(by_asset)
            weights = by_asset.new_zeros(len(batch), batch.width, by_asset.shape[2])
            weights.scatter_add_(1, members, by_asset)
            weights = weights.where(by_asset.any(1, keepdim=True), torch.nan)
            for at, problem in enumerate(index.tolist()):
                own = slice(at, at + 1)
                hedges = shrinking_hedges(batch.take(own), weights[own])
                numbers[problem] = self._numbers.setdefault(hedges, len(self._numbers))
        return numbers

    def named(self, numbers: Tensor) -> list[str]:
        """Those in any of the sets with these `numbers`."""
        met = numbers.unique().tolist()
        return sorted({name for names, at in self._numbers.items() if at in met for name in names})
