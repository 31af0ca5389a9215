"""The cones in which slacks s and multipliers z lie, and their Nesterov-Todd scaling.

A row is an equality, an inequality, or one of a second-order cone: a head that is at least the
length of its tail. The formulas are those of Vandenberghe (2010), "The CVXOPT linear and quadratic
cone program solvers".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.terms.trades import over_steps

_CAUTION = 1.25  # so that a step takes at most four fifths off a slack that has a floor
PROXIMAL = 1e-11  # on the multipliers: equalities and limits with no interior need no special case


@dataclass(frozen=True)
class Cones:
    is_inequality: Tensor  # [M, K], False for equalities and for the rows of second-order cones
    second_order: tuple[slice, ...]
    emphasis: Tensor  # [M, K]: on the central path, each s z is in proportion to this
    floor: Tensor | None = None  # [M, K], added to it. The objective then has -floor . log(s)
    steps: int = 1  # of the plans that the problems make, each of which moves as one

    def gap(self, s: Tensor, z: Tensor) -> Tensor:
        """[M, 1]: how far the products are from where the path ends."""
        products = s * z
        if self.floor is not None:
            products = (products - self.floor).abs().where(self.floor > 0, products)
        return over_steps(products.sum(1, keepdim=True), self.steps)


class Scaling:
    """The linearised condition s z = target at one iterate, solved for the change in z:

    dz = eliminated(change in s z) - weighted(ds).
    """

    def __init__(self, cones: Cones, s: Tensor, z: Tensor) -> None:
        self._is_inequality, self._floor, self._steps = (
            cones.is_inequality,
            cones.floor,
            cones.steps,
        )
        self._s = s.where(cones.is_inequality, 0)
        self._z = z.where(cones.is_inequality, 1)
        self.weight = 1 / (self._s / self._z + PROXIMAL)
        self.second_order = [
            SecondOrder(rows, s[:, rows], z[:, rows]) for rows in cones.second_order
        ]

    def weighted(self, ds: Tensor) -> Tensor:
        weighted = self.weight * ds
        for cone in self.second_order:
            weighted[:, cone.rows] = cone.weighted(ds[:, cone.rows])
        return weighted

    def products(self, ds: Tensor | None = None, dz: Tensor | None = None) -> Tensor:
        """s z, or else ds dz. In a second-order cone, the Jordan product of the scaled pair."""
        if ds is None or dz is None:
            products = self._s * self._z
        else:
            products = (ds * dz).where(self._is_inequality, 0)
        for cone in self.second_order:
            if ds is None or dz is None:
                products[:, cone.rows] = _jordan(cone.point, cone.point)
            else:
                products[:, cone.rows] = _jordan(*cone.scaled(ds[:, cone.rows], dz[:, cone.rows]))
        return products

    def eliminated(self, change: Tensor) -> Tensor:
        eliminated = self.weight * change / self._z
        for cone in self.second_order:
            eliminated[:, cone.rows] = cone.eliminated(change[:, cone.rows])
        return eliminated

    def slack_change(self, change: Tensor, dz: Tensor, by_rows: Tensor) -> Tensor:
        """ds. An inequality's follows from dz, which keeps a tiny slack accurate."""
        ds = (change - self._s * dz) / self._z
        for cone in self.second_order:
            ds[:, cone.rows] = by_rows[:, cone.rows]
        return ds

    def shrinkage(self, ds: Tensor, dz: Tensor) -> Tensor:
        """[M, 1]: the inverse of the step at which s or z would leave its cone."""
        each = (ds / self._s).minimum(dz / self._z).where(self._is_inequality, 0)
        if self._floor is not None:  # a product far below its floor would block every later step
            each = each.where(self._floor == 0, _CAUTION * each)
        most = -each.amin(1, keepdim=True)
        for cone in self.second_order:
            for scaled in cone.scaled(ds[:, cone.rows], dz[:, cone.rows]):
                most = most.maximum(cone.shrinkage(scaled))
        return over_steps(most, self._steps, largest=True)


class SecondOrder:
    """The matrix W with W z = W^-1 s, which is the scaled `point`.

    Its inverse square is `size` x (2 axis axis' - J), where J negates a vector's tail.
    """

    def __init__(self, rows: slice, s: Tensor, z: Tensor) -> None:
        self.rows = rows
        of_s, of_z = _lorentz_norm(s), _lorentz_norm(z)
        s, z = s / of_s, z / of_z
        self.size = of_z / of_s
        self.axis = (z + _reflected(s)) / (2 + 2 * _dot(s, z)).sqrt()
        self._norm = (of_s * of_z).sqrt()
        self._unit_point = _boosted(self.axis, s)
        self.point = self._norm * self._unit_point

    def weighted(self, ds: Tensor) -> Tensor:
        return self.size * (2 * _dot(self.axis, ds) * self.axis - _reflected(ds))

    def scaled(self, ds: Tensor, dz: Tensor) -> tuple[Tensor, Tensor]:
        root = self.size.sqrt()
        return root * _boosted(self.axis, ds), _boosted(_reflected(self.axis), dz) / root

    def eliminated(self, change: Tensor) -> Tensor:
        """W^-1 x, for the x whose Jordan product with the point is `change`."""
        point = self._unit_point
        head = _dot(_reflected(point), change)
        x = torch.cat([head, (change[:, 1:] - head * point[:, 1:]) / point[:, :1]], 1)
        return self.size.sqrt() / self._norm * _boosted(self.axis, x)

    def shrinkage(self, scaled: Tensor) -> Tensor:
        at_apex = _boosted(_reflected(self._unit_point), scaled) / self._norm
        return at_apex[:, 1:].norm(dim=1, keepdim=True) - at_apex[:, :1]


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


def _reflected(x: Tensor) -> Tensor:
    return torch.cat([x[:, :1], -x[:, 1:]], 1)


def _lorentz_norm(x: Tensor) -> Tensor:
    tail = x[:, 1:].norm(dim=1, keepdim=True)
    return ((x[:, :1] - tail) * (x[:, :1] + tail)).sqrt()


def _jordan(x: Tensor, y: Tensor) -> Tensor:
    return torch.cat([_dot(x, y), x[:, :1] * y[:, 1:] + y[:, :1] * x[:, 1:]], 1)


def _boosted(axis: Tensor, x: Tensor) -> Tensor:
    """`x` under the hyperbolic rotation that takes (1, 0, ..., 0) to `axis`."""
    head = _dot(axis, x)
    return torch.cat([head, x[:, 1:] + (head + x[:, :1]) / (1 + axis[:, :1]) * axis[:, 1:]], 1)
