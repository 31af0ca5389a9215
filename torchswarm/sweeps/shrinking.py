"""The hedges that decisions met only by shrinking, as numbers that travel beside their statuses."""

import torch
from torch import Tensor

from torchswarm.runtime.devices import CPU
from torchswarm.solvers.solution import Solution


class Hedges:
    """Numbers each set of hedges that is met. The empty set is 0."""

    def __init__(self) -> None:
        self._numbers: dict[frozenset[str], int] = {frozenset(): 0}

    def numbered(self, solution: Solution) -> Tensor:
        """[M, S], on the CPU: the number of the set by which each problem's books shrank."""
        numbers = torch.zeros_like(solution.status, device=CPU)
        for problem, hedges in solution._shrunk_by.items():
            numbers[problem] = self._numbers.setdefault(hedges, len(self._numbers))
        return numbers

    def named(self, numbers: Tensor) -> list[str]:
        """Those in any of the sets with these `numbers`."""
        met = numbers.unique().tolist()
        return sorted({name for names, at in self._numbers.items() if at in met for name in names})
