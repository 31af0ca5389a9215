"""The space that a swarm searches and the score that it climbs, as batched tensor functions.

Positions are [M, n, S, P]: problems, coordinates, seeds, particles. With particles last, a
sum over coordinates is a plain vector operation, and each problem takes one matrix product.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.cardinality import choose_sides, miscount, side_bounds
from torchswarm.problem.objectives.base import (
    ON_SCENARIOS,
    Objective,
    Utility,
    call_users,
    maximises,
    on_moments,
)
from torchswarm.solvers.swarm import projection
from torchswarm.solvers.swarm.settings import SEARCH_BOX

VARIANCE_FLOOR = 1e-10  # of the average asset's; keeps the square root away from rounding noise
LOOSE = 1e-4  # a breach up to this is rounding, which the final weights are cleared of
PENALTY = -1e20  # times the breach: any feasible particle outranks any other


@dataclass(frozen=True)
class Landscape:
    """A batch as the engines see it. Moments are scaled so that scores are near 1."""

    batch: Batch
    objective: Objective
    mean: Tensor  # [M, n]
    cov: Tensor  # [M, n, n]; the score is mean / sqrt(variance) or mean - variance / 2
    cost: Tensor | None  # [M, J], in the units of `mean`
    unit: Tensor  # [M], turns a score into the objective's value
    lower: Tensor  # [M, n], the walls
    upper: Tensor  # [M, n]
    starts: Tensor  # [M, G, n], positions of the first G particles
    anchor: Tensor | None = None  # [M, J], well inside limits that go beyond bounds
    corrector: Tensor | None = None  # [M, J, R]

    @property
    def is_ratio(self) -> bool:
        return self.objective == "sharpe"

    @property
    def numbers_per_portfolio(self) -> int:
        returns = self.batch.returns
        return max(self.batch.members.shape[1], 0 if returns is None else returns.shape[1])

    def place(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Positions to keep, their weights, and how far [M, S, P] those breach the limits."""
        region, selection = self.batch.region, self.batch.selection
        if region.search_box:
            return positions, positions / positions.sum(1, keepdim=True), None
        if selection is None:
            lower, upper = self.lower[..., None, None], self.upper[..., None, None]
            weights = self.meet_rows(projection.fill(positions, lower, upper), lower, upper)
            return weights, weights, None
        # Positions stay as they are, so that assets which are not held can still compete.
        sides = choose_sides(selection, region, positions)
        lower, upper = side_bounds(selection, region, sides)
        weights = projection.fill(positions.clamp(lower, upper), lower, upper)
        weights = self.meet_rows(weights, lower, upper)
        breach = self.breach(weights) + miscount(selection, self.batch.sizes, sides != 0)
        return positions, weights, breach

    def meet_rows(self, weights: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Project on the limits beyond bounds. Only without holding limits is success certain."""
        region = self.batch.region
        if region.rows.shape[1] == 1:
            return weights
        points, lower, upper = (region.cut(each.flatten(2)) for each in (weights, lower, upper))
        points = projection.towards_rows(region, points, lower, upper)
        if self.anchor is not None and self.corrector is not None:
            ends = region.cut(torch.stack([self.lower, self.upper], 2))
            points = projection.pull_inside(region, points, ends, self.anchor, self.corrector)
        return region.join(points).view(weights.shape)

    def breach(self, weights: Tensor) -> Tensor:
        return self.batch.region.violation(weights.flatten(2)).view_as(weights[:, 0])

    def score(self, weights: Tensor, breach: Tensor | None = None) -> Tensor:
        """Scores [M, S, P] of weights [M, n, S, P]. NaN ranks last."""
        flat = weights.flatten(2)
        score = self._from_moments(flat) if on_moments(self.objective) else self._from_returns(flat)
        # A named ratio is infinite when nothing is ever lost. A user's infinity is a fault.
        best = -torch.inf if callable(self.objective) else torch.finfo(score.dtype).max
        score = score.nan_to_num(-torch.inf, best, -torch.inf)
        score = score.view_as(weights[:, 0])
        return score if breach is None else torch.where(breach > LOOSE, PENALTY * breach, score)

    def combine(self, mean: Tensor, variance: Tensor) -> Tensor:
        if self.is_ratio:
            return mean / variance.clamp(min=VARIANCE_FLOOR).sqrt()
        return mean - variance / 2

    def net_returns(self, weights: Tensor) -> Tensor:
        """Portfolio returns [M, X, T] of weights [M, n, X]. Costs are spread over a year."""
        if self.batch.returns is None:
            return weights.new_empty(len(weights), weights.shape[2], 0)
        returns = weights.mT @ self.batch.returns.mT
        if self.cost is None:
            return returns
        return returns - (self._cost(weights) / self.batch.periods_per_year[:, None])[..., None]

    def measure(self, returns: Tensor) -> Tensor:
        """Scores [M, X] of a named objective on portfolio returns [M, X, T]."""
        periods = self.batch.periods_per_year[:, None]
        return ON_SCENARIOS[str(self.objective)](returns, periods) * self.unit[:, None]

    def _cost(self, weights: Tensor) -> Tensor | float:
        if self.cost is None:
            return 0.0
        return (self.cost[:, None] @ self.batch.region.cut(weights))[:, 0]

    @cached_property
    def _moments(self) -> Tensor:
        return torch.cat([self.cov, self.mean[:, None]], 1)

    def _from_moments(self, weights: Tensor) -> Tensor:
        products = self._moments @ weights
        variance = products[:, :-1].mul_(weights).sum(1)
        return self.combine(products[:, -1] - self._cost(weights), variance)

    def _from_returns(self, weights: Tensor) -> Tensor:
        returns = self.net_returns(weights)
        if isinstance(self.objective, str):
            return self.measure(returns)
        return call_users(self.objective, self.batch.spread(weights.mT), returns)


def build_landscape(batch: Batch, objective: Objective, *, equal_start: bool = False) -> Landscape:
    region, mean, cov, cost = batch.region, batch.mean, batch.cov, batch.region.cost
    unit = torch.full_like(mean[:, 0], 1.0 if maximises(objective) else -1.0)
    if on_moments(objective):
        on_mean, on_cov, unit = _scales(batch, objective)
        mean, cov = mean * on_mean[:, None], cov * on_cov[:, None, None]
        cost = None if cost is None else cost * on_mean[:, None]
    starts = batch.guesses
    if equal_start:
        starts = torch.cat([starts, (batch.sizes / batch.sizes.sum(1, keepdim=True))[:, None]], 1)
    lower, upper = region.lower, region.upper
    if region.search_box:
        lower, upper = (wall * batch.usable.to(mean) for wall in SEARCH_BOX)
        starts = starts * SEARCH_BOX[1] / starts.amax(2, keepdim=True).clamp(min=projection.TINY)
    starts = starts.clamp(lower[:, None], upper[:, None])
    return Landscape(batch, objective, mean, cov, cost, unit, lower, upper, starts)


def _scales(batch: Batch, objective: Objective) -> tuple[Tensor, Tensor, Tensor]:
    """Factors [M] on the mean and on the covariance, and the value of a score of 1."""
    variance = batch.cov.diagonal(dim1=1, dim2=2).contiguous().sum(1) / batch.size
    variance, mean = variance.where(variance > 0, 1), batch.mean.abs().amax(1)
    mean = mean.where(mean > 0, variance.sqrt())
    if isinstance(objective, Utility):
        unit = mean.maximum(objective.risk_aversion * variance)
        return 1 / unit, objective.risk_aversion / unit, unit
    if objective == "sharpe":
        return 1 / mean, 1 / variance, mean / variance.sqrt()
    return torch.zeros_like(mean), 1 / variance, -2 * variance
