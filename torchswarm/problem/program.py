"""The one form that convex solvers read, and the one form of their answer."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Batched
from torchswarm.problem.covariance import Covariance
from torchswarm.problem.reductions.segments import Segments
from torchswarm.problem.sizes import MAX_ASSETS
from torchswarm.problem.terms.base import Minorant, Risk, RiskCap
from torchswarm.problem.terms.measure import ScenarioRisk
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.problem.terms.trades import Trades, over_steps
from torchswarm.problem.terms.uncertainty import LossAtWorst, doubt_of
from torchswarm.problem.terms.volatility import Volatility


@dataclass(frozen=True)
class Program(Batched):
    """Over J variables x, with the weights w that their first `segments` add up to:

        maximise  gain - w.P.w / 2 - loss,   or if `ratio`,   gain / sqrt(w.P.w + loss^2)
        where     gain = q.x + constant - doubt(w) - on_trades x trades(w),
                  loss = aversion x risk(w)
        within    lower <= x <= upper,  floors <= rows @ x <= caps,  and the `risk_caps`.

    Each term but q.x may be absent. In a ratio, a loss below 0 counts as none. If the `trades` make
    plans of the problems, each step has its plan's mean score and largest violation.
    """

    segments: Segments
    lower: Tensor  # [M, J]
    upper: Tensor  # [M, J]
    rows: Tensor  # [M, R, J]; the first sums the weights
    floors: Tensor  # [M, R]
    caps: Tensor  # [M, R]
    risk_caps: tuple[RiskCap, ...]
    scenarios: Scenarios | None
    q: Tensor  # [M, J]
    ratio: bool = False
    constant: Tensor | None = None  # [M]
    P: Covariance | None = None
    risk: ScenarioRisk | None = None
    aversion: Tensor | None = None  # [M]
    doubt: Volatility | None = None
    trades: Trades | None = None
    on_trades: Tensor | None = None  # [M]

    @classmethod
    def over(cls, batch: Batch, q: Tensor | None = None) -> Self:
        """The convex limits of `batch`, with nothing to optimise unless `q` is given."""
        region = batch.region
        ends = region.segments.cut(region.lower), region.segments.cut(region.upper)
        linear = *ends, region.rows, region.floors, region.caps
        q = torch.zeros_like(ends[0]) if q is None else q
        trades = None if batch.costs is None else batch.costs.trades
        return cls(region.segments, *linear, batch.risk_caps, batch.scenarios, q, trades=trades)

    def __len__(self) -> int:
        return self.q.shape[0]

    def aiming_at(self, q: Tensor | None = None, P: Covariance | None = None) -> Self:
        """Under the same limits, maximise q.x - w.P.w / 2 instead."""
        q = torch.zeros_like(self.q) if q is None else q
        absent = dict.fromkeys(("constant", "risk", "aversion", "doubt", "on_trades"))
        return self.replaced(ratio=False, q=q, P=P, **absent)

    def of_gain(self) -> tuple[Self, Tensor]:
        """Maximise the gain alone, without its constant, and divided by its steepest slope [M]."""
        steepest = self.q.abs().amax(1).clamp(min=1e-150)
        doubt = self.doubt and doubt_of(self.doubt.cov, 1 / steepest)
        on_trades = None if self.on_trades is None else self.on_trades / steepest
        gaining = self.aiming_at(self.q / steepest[:, None])
        return gaining.replaced(doubt=doubt, on_trades=on_trades), steepest

    def scaled(self, factor: Tensor) -> Self:
        """With the score times `factor` [M]. It is no ratio."""
        numbers = {name: getattr(self, name) for name in ("constant", "aversion", "on_trades")}
        return self.replaced(
            q=self.q * factor[:, None],
            P=self.P and self.P.scaled(factor),
            doubt=self.doubt and doubt_of(self.doubt.cov, factor),
            **{name: each * factor for name, each in numbers.items() if each is not None},
        )

    @property
    def steps(self) -> int:
        return 1 if self.trades is None else self.trades.steps

    @property
    def risks(self) -> list[Risk]:
        """Those of the caps, and then any risk and doubt of the objective's."""
        stated = *(cap.risk for cap in self.risk_caps), self.risk, self.doubt
        return [each for each in stated if each is not None]

    @property
    def weighs_trades(self) -> bool:
        """Whether it has `trades` that matter: to the gain, to a scenario's return or as a plan."""
        if self.trades is None:
            return False
        on_scenarios = any(isinstance(risk, ScenarioRisk) for risk in self.risks)
        return self.on_trades is not None or on_scenarios or self.steps > 1

    @property
    def is_linear(self) -> bool:
        """But for any trades."""
        return self.P is None and not self.risks

    @property
    def is_large(self) -> bool:
        """Whether it should do without any matrix of the order of its variables."""
        if self.extras:  # which come with a row for each coordinate
            return False
        if self.is_linear:
            return self.segments.width > MAX_ASSETS
        risks = (each.doubt if isinstance(each, LossAtWorst) else each for each in self.risks)
        has_structure = (isinstance(each, Volatility) and each.cov.is_large for each in risks)
        return (self.P is None or self.P.is_large) and all(has_structure)

    @property
    def extras(self) -> int:
        """How many of the last variables are no segments."""
        return self.q.shape[1] - self.segments.count

    def weights(self, point: Tensor) -> Tensor:
        """[M, n], of variables [M, J]."""
        return self.segments.total(point[:, : self.segments.count] if self.extras else point)

    def by_variable(self, slope: Tensor) -> Tensor:
        """A slope [M, n] in the weights, as one [M, J] in the variables."""
        slope = self.segments.spread(slope)
        return pad(slope, (0, self.extras)) if self.extras else slope

    def dense(self, cov: Covariance | None) -> Tensor:
        """A covariance of the weights, as matrices [M, J, J] of the variables."""
        if cov is None:
            return self.q.new_zeros(*self.q.shape, self.q.shape[1])
        matrices = cov.dense()
        if self.segments.is_cut:
            owner = self.segments.owner
            columns = matrices.gather(2, owner[:, None].expand(-1, matrices.shape[1], -1))
            matrices = columns[torch.arange(len(owner), device=owner.device)[:, None], owner]
        return pad(matrices, (0, self.extras) * 2) if self.extras else matrices

    def affine(self, minorant: Minorant) -> tuple[Tensor, Tensor]:
        """Its slope [M, J] in the variables, and its constant [M]."""
        slope, constant = self.by_variable(minorant.slope), minorant.constant
        costs = None if self.scenarios is None else self.scenarios.costs
        if costs is None or minorant.on_costs is None:
            return slope, constant
        slope = slope + minorant.on_costs[:, None] * pad(costs.slope, (0, self.extras))
        return slope, constant + (0 if costs.at_zero is None else minorant.on_costs * costs.at_zero)

    def gain(self, point: Tensor) -> Tensor:
        gain = (self.q * point).sum(1)
        if self.doubt is not None:
            gain = gain - self.doubt.level(self.weights(point)[..., None])[:, 0]
        if self.trades is not None and self.on_trades is not None:
            gain = gain - self.on_trades * self.trades.paid(self.weights(point)[..., None])[:, 0]
        return gain if self.constant is None else gain + self.constant

    def level(self, point: Tensor) -> Tensor:
        """The `risk` [M] at `point`."""
        assert self.risk is not None
        return self.risk.level(self.weights(point)[..., None], self.scenarios)[:, 0]

    def score(self, point: Tensor) -> Tensor:
        """[M], at variables [M, J]."""
        weights = self.weights(point)
        gain = self.gain(point)
        variance = 0 * gain if self.P is None else (self.P.times(weights) * weights).sum(1)
        loss = 0 * gain if self.aversion is None else self.aversion * self.level(point)
        if self.ratio:
            return gain / (variance.relu() + loss.relu().square()).sqrt()
        return over_steps(gain - variance / 2 - loss, self.steps)

    def typical_risk(self) -> Tensor:
        """About what [M] a ratio would divide by, if one asset were held alone."""
        if self.aversion is None:
            return torch.ones_like(self.q[:, 0])  # to which a P alone is scaled
        assert self.scenarios is not None
        return over_steps(self.aversion * self.scenarios.unit, self.steps)

    def excesses(self, point: Tensor) -> Tensor:
        """How far [M, C] each of the `risk_caps` is exceeded."""
        weights = self.weights(point)[..., None]
        excesses = torch.cat([cap.excess(weights, self.scenarios) for cap in self.risk_caps], 1)
        return over_steps(excesses, self.steps, largest=True)

    def violation(self, point: Tensor) -> Tensor:
        """The largest [M] of a row, of a cap on risk, or of a plan's limits on trades."""
        levels = (self.rows * point[:, None]).sum(2)
        of_rows = (self.floors - levels).maximum(levels - self.caps).amax(1)
        if self.trades is not None and self.steps > 1:
            of_rows = of_rows.maximum(self.trades.violation(self.weights(point)))
            of_rows = over_steps(of_rows, self.steps, largest=True)
        return of_rows.maximum(self.excesses(point).amax(1)) if self.risk_caps else of_rows


@dataclass(frozen=True)
class Optimum(Batched):
    """The best `point` that a method found, and a `bound` that no score within the limits beats."""

    point: Tensor  # [M, J], or once it is mapped back, the weights [M, n]
    score: Tensor  # [M]
    bound: Tensor  # [M], NaN if there is none
    status: Tensor  # [M]

    @property
    def shortfall(self) -> Tensor:
        """The most [M] that the score can be short by. Nothing beats an infinite ratio."""
        return (self.bound - self.score).nan_to_num(inf, inf).masked_fill(self.score == inf, 0)
