"""The space that a swarm searches: its bounds, and the map from a position to feasible weights.

Positions are [M, n, S, P]: problems, coordinates, seeds, particles. With particles last, a
sum over coordinates is a plain vector operation, and each problem takes one matrix product.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Batched
from torchswarm.problem.cardinality import choose_sides
from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.polytope import BOX_CAP, Polytope
from torchswarm.problem.program import over_region
from torchswarm.solvers.convex import interior
from torchswarm.solvers.convex.solving import solve_program
from torchswarm.solvers.search import projection

LOOSE = 1e-4  # a violation up to this is rounding, which the final weights are cleared of
PENALTY = -1e20  # times the violation: any feasible particle outranks any other


class Placed(NamedTuple):
    positions: Tensor  # to carry on from
    weights: Tensor
    violation: Tensor | None  # [M, S, P], where weights can't be made feasible for certain


@dataclass(frozen=True)
class SearchSpace(Batched):
    fitness: Fitness
    lower: Tensor  # [M, n], bounds on positions
    upper: Tensor  # [M, n]
    starts: Tensor  # [M, G, n], positions of the first G particles
    anchor: Tensor | None  # [M, J], well inside limits that go beyond bounds
    corrector: Tensor | None  # [M, J, R], see `projection.equality_corrector`
    calmest: Tensor | None  # [M, n], within all the limits, and well inside the quadratic ones

    @property
    def batch(self) -> Batch:
        return self.fitness.batch

    @property
    def form(self) -> QuadraticFitness:
        """The fitness as P and q, for an engine that covers nothing else."""
        assert self.fitness.convex_form is not None
        return self.fitness.convex_form

    def place(self, positions: Tensor) -> Placed:
        """Turn positions into weights."""
        cardinality = self.batch.cardinality
        if self.batch.region.search_box:
            return Placed(positions, positions / positions.sum(1, keepdim=True), None)
        if cardinality is None:
            lower = self.lower[..., None, None]
            upper = self.upper[..., None, None]
            weights = self.meet_rows(self._filled(positions, lower, upper), lower, upper)
            return Placed(weights, self.meet_quadratics(weights), None)
        # Positions stay as they are, so that assets which are not held can still compete.
        sides = choose_sides(cardinality, positions)
        lower, upper = cardinality.bounds(sides)
        weights = self._filled(positions.clamp(lower, upper), lower, upper)
        weights = self.meet_rows(weights, lower, upper)
        return Placed(
            positions, weights, self.violation(weights) + cardinality.miscount(sides != 0)
        )

    def meet_rows(self, weights: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Project on the limits beyond bounds. Only without holding limits is success certain."""
        region = self.batch.region
        if region.only_budget:
            return weights
        segments = region.segments
        points, lower, upper = (segments.cut(each.flatten(2)) for each in (weights, lower, upper))
        points = projection.towards_rows(region, points, lower, upper)
        if self.anchor is not None and self.corrector is not None:
            ends = segments.cut(torch.stack([self.lower, self.upper], 2))
            points = projection.retract(region, points, ends, self.anchor, self.corrector)
        return segments.total(points).view(weights.shape)

    def meet_quadratics(self, weights: Tensor) -> Tensor:
        """Pull weights within the caps on volatility. Under holding limits a penalty does that."""
        limits = self.batch.region.quadratics
        if limits is None or self.calmest is None:
            return weights
        return projection.within_quadratics(limits, weights.flatten(2), self.calmest).view_as(
            weights
        )

    def violation(self, weights: Tensor) -> Tensor:
        return self.batch.region.violation(weights.flatten(2)).view_as(weights[:, 0])

    def score(self, weights: Tensor, violation: Tensor | None = None) -> Tensor:
        """Scores [M, S, P] of weights [M, n, S, P]."""
        score = self.fitness.score(weights.flatten(2)).view_as(weights[:, 0])
        if violation is None:
            return score
        return torch.where(violation > LOOSE, PENALTY * violation, score)

    def _filled(self, positions: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return projection.fill(positions, lower, upper, self.batch.region.budget_near(positions))


def search_space(fitness: Fitness, *, equal_start: bool = False) -> SearchSpace:
    batch = fitness.batch
    region = batch.region
    starts = batch.guesses
    if equal_start:
        starts = torch.cat([starts, batch.equal_weights()[:, None]], 1)
    lower = region.lower
    upper = region.upper
    if region.search_box:
        lower, upper = region.box()
        starts = starts * BOX_CAP / starts.amax(2, keepdim=True).clamp(min=projection.TINY)

    anchor = corrector = None
    if not region.only_budget and batch.cardinality is None:
        program = over_region(region, batch.cov, batch.mean)
        anchor = interior.centre(program)
        equalities = region.caps - region.floors < SLACK
        corrector = projection.equality_corrector(region, program.upper > program.lower, equalities)
    starts = starts.clamp(lower[:, None], upper[:, None])
    calmest = _calmest(region) if batch.cardinality is None else None
    return SearchSpace(fitness, lower, upper, starts, anchor, corrector, calmest)


def _calmest(region: Polytope) -> Tensor | None:
    """The average of the portfolios that make each quadratic limit's level least."""
    if (limits := region.quadratics) is None:
        return None
    points = []
    for A, b in zip(limits.A.unbind(1), limits.b.unbind(1), strict=True):
        scale = A.diagonal(0, 1, 2).amax(1, keepdim=True).clamp(min=projection.TINY)
        program = over_region(region, A / scale[..., None], b / scale)
        points.append(solve_program(program, compiled=True).point)
    return region.segments.total(torch.stack(points).mean(0))
