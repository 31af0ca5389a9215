"""A linear program whose rows may be limits or hinges, and that can be solved again and again."""

from typing import Any

import numpy as np

from torchswarm.problem.status import Status


class LinearProgram:
    """Minimise cost.x + sum over rows of max(least s, most s), where s = A x - b, for x in a box.

    A row with least = 0 is a hinge of slope `most`, or the limit s <= 0 if that is infinite. The
    row's multiplier lies between the two. All arrays may be changed between solves.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower = np.array(lower)
        self.upper = np.array(upper)
        self.cost = np.zeros(len(lower))
        self.x = np.array(lower)
        self.columns = np.zeros((len(lower), 0))  # A, transposed
        self.b = self.least = self.most = self.y = np.zeros(0)
        self._basis: Any = None

    def add_variables(self, count: int, lower: float, upper: float, cost: float) -> int:
        """Returns the position of the first."""
        first = len(self.cost)
        self.lower = np.concatenate([self.lower, [lower] * count])
        self.upper = np.concatenate([self.upper, [upper] * count])
        self.cost = np.concatenate([self.cost, [cost] * count])
        self.x = np.concatenate([self.x, [lower] * count])
        self.columns = np.concatenate([self.columns, np.zeros((count, len(self.b)))])
        return first

    def add_rows(self, b: np.ndarray, most: Any = np.inf, least: Any = 0.0) -> np.ndarray:
        """Returns their coefficients [J, rows], as zeros to be filled in."""
        first = len(self.b)
        columns = np.zeros((len(self.cost), first + len(b)))
        columns[:, :first] = self.columns
        self.columns = columns
        nothing = np.zeros(len(b))
        self.b = np.concatenate([self.b, b])
        self.least = np.concatenate([self.least, nothing + least])
        self.most = np.concatenate([self.most, nothing + most])
        self.y = np.concatenate([self.y, nothing])
        return columns[:, first:]

    def solve(self) -> Status:
        from torchswarm.solvers.convex.cuts.fused import dual_simplex  # Numba imports slowly

        return Status(dual_simplex.solve(*self.for_kernel()))

    def bound(self) -> float:
        """A value that no x beats: the Lagrangian dual. It holds for any multipliers in range."""
        y = self.y.clip(self.least, self.most)
        reduced = self.cost + np.einsum("ji,i->j", self.columns, y)
        over_box = np.minimum(reduced * self.lower, reduced * self.upper)
        return float(over_box.sum() - (self.b * y).sum())

    def for_kernel(self) -> tuple[Any, Any]:
        """Its own arrays, and the last basis with room for the present size."""
        from torchswarm.solvers.convex.cuts.fused.basis import Basis, LinearArrays

        last = self._basis
        if last is None or last.x is not self.x or last.y is not self.y:
            variables, rows = self.columns.shape
            places = min(variables, rows) + 1
            size, tight, free = (np.zeros(length, np.int64) for length in (1, places, places))
            if last is not None:
                size[:] = last.size
                tight[: len(last.tight)] = last.tight
                free[: len(last.free)] = last.free
            shapes = (places, variables), (places, places), (places, places), (3, places)
            scratch = map(np.empty, (*shapes, (3, rows), (5, variables)))
            self._basis = Basis(self.x, self.y, size, tight, free, *scratch)
        by_row = self.b, self.least, self.most
        return LinearArrays(self.columns, *by_row, self.cost, self.lower, self.upper), self._basis
