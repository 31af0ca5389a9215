"""The space that a swarm searches: its bounds, and the map from a position to feasible weights.

Positions are [M, n, S, P]: problems, coordinates, seeds, particles. With particles last, a
sum over coordinates is a plain vector operation, and each problem takes one matrix product.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Batched
from torchswarm.problem.cardinality import choose_sides
from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.polytope import BOX_CAP
from torchswarm.problem.portfolios import own_violation
from torchswarm.problem.program import Program
from torchswarm.problem.reductions.envelopes import relaxed
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.solvers import routes
from torchswarm.solvers.convex.interior import solve as interior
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
    least_risky: Tensor | None  # [M, n], within all the limits, and well inside the caps on risk

    @property
    def batch(self) -> Batch:
        return self.fitness.batch

    @property
    def form(self) -> QuadraticFitness:
        """The fitness as P and q, for an engine that covers nothing else."""
        assert isinstance(self.fitness, QuadraticFitness)
        return self.fitness

    def place(self, positions: Tensor) -> Placed:
        """Turn positions into weights. Only a user's own limits are left to `score`."""
        cardinality = self.batch.cardinality
        if self.batch.region.search_box:
            return Placed(positions, positions / positions.sum(1, keepdim=True), None)
        if cardinality is None:
            lower = self.lower[..., None, None]
            upper = self.upper[..., None, None]
            weights = self.meet_rows(self._filled(positions, lower, upper), lower, upper)
            return Placed(weights, self.meet_caps(weights), None)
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

    def meet_caps(self, weights: Tensor) -> Tensor:
        """Pull weights within the caps on risk. Under holding limits a penalty does that."""
        if self.least_risky is None:
            return weights
        anchor = self.least_risky[..., None]
        offsets = weights.flatten(2) - anchor
        shares = [
            cap.share_within(anchor, offsets, self.batch.scenarios) for cap in self.batch.risk_caps
        ]
        return (anchor + offsets * torch.stack(shares, 1).amin(1, keepdim=True)).view_as(weights)

    def violation(self, weights: Tensor) -> Tensor:
        return self.batch.violation(weights.flatten(2)).view_as(weights[:, 0])

    def score(self, weights: Tensor, violation: Tensor | None = None) -> Tensor:
        """Scores [M, S, P] of weights [M, n, S, P]."""
        score = self.fitness.score(weights.flatten(2)).view_as(weights[:, 0])
        if self.batch.own_limits:
            excess = own_violation(self.batch, weights.flatten(2)).view_as(score)
            excess = (excess + 2 * LOOSE) * (excess > 0)
            violation = excess if violation is None else violation + excess
        if violation is None:
            return score
        return torch.where(violation > LOOSE, PENALTY * violation, score)

    def _filled(self, positions: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return projection.fill(positions, lower, upper, self.batch.region.budget_near(positions))


def search_space(
    fitness: Fitness, *, equal_start: bool = False, compiled: bool = True
) -> SearchSpace:
    """Swarms keep holding limits, and leave any other discrete rules to their finish."""
    if fitness.batch.pieces is not None:
        fitness = fitness.objective.fitness(relaxed(fitness.batch))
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
        program = replace(Program.over(batch), risk_caps=(), scenarios=None)
        anchor = interior.centre(program)
        equalities = region.caps - region.floors < SLACK
        corrector = projection.equality_corrector(region, program.upper > program.lower, equalities)
    starts = starts.clamp(lower[:, None], upper[:, None])
    is_capped = batch.risk_caps and batch.cardinality is None
    least_risky = _least_risky(Program.over(batch), compiled) if is_capped else None
    return SearchSpace(fitness, lower, upper, starts, anchor, corrector, least_risky)


def _least_risky(program: Program, compiled: bool) -> Tensor:
    """The average of the portfolios that make each capped risk least, if that meets every cap."""
    uncapped = replace(program, risk_caps=())
    points = []
    for cap in program.risk_caps:
        if not isinstance(risk := cap.risk, Volatility):
            return program.weights(interior.centre(program))
        scale = 1 / risk.cov.diagonal().amax(1).clamp(min=projection.TINY)
        q = program.by_variable(risk.shared) * scale[:, None]
        least = uncapped.aiming_at(q, risk.cov.scaled(scale))
        points.append(routes.solve(least, compiled=compiled).point)
    point = torch.stack(points).mean(0)
    if len(outside := (program.excesses(point) > 0).any(1).nonzero()[:, 0]):
        point[outside] = interior.centre(program.take(outside))
    return program.weights(point)
