"""A call of `solve` as formulas of its inputs, for autograd to go through."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.mean_variance import Variance
from torchswarm.problem.objectives.quadratic import QuadraticObjective
from torchswarm.problem.objectives.risk import RiskObjective
from torchswarm.problem.problems import Problems
from torchswarm.problem.regroup import batches
from torchswarm.problem.terms import as_measure
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.runtime.transfers import sent, sent_like
from torchswarm.solvers.gradients.adjoint import Inputs, Score
from torchswarm.solvers.gradients.curved import Local, local_risk, where_binding


def score_of(problems: Problems, objective: QuadraticObjective) -> tuple[Score, Tensor]:
    """As `QuadraticObjective.fitness` has it, and the factor [M] that turns it into the value."""
    ones = torch.ones_like(problems.mean[:, 0])
    on_mean, on_cov, unit = objective.scales(ones, ones, *objective.numbers)
    l2 = 0 if problems.l2 is None else problems.l2
    ridge = l2 * (on_cov if objective.is_ratio else 2 / unit.abs())
    return Score(on_mean, on_cov, ridge, ones.bool() & objective.is_ratio), unit


@dataclass(frozen=True, eq=False)
class Formulas:
    """`returns` are [M, T, N], with padding last. Only what `stands` [M] was solved as asked."""

    problems: Problems
    objective: Objective
    constraints: Constraints | None
    inputs: Inputs
    returns: Tensor
    stands: Tensor

    def value(self, weights: Tensor) -> Tensor:
        """[M], as it is reported."""
        if isinstance(self.objective, QuadraticObjective):
            unit = score_of(self.problems, self.objective)[1]
            return sent_like(unit, weights) * self._score(self.objective, weights).value
        return self._score(self.objective, weights).value * (1 if self.objective.maximises else -1)

    def solved(self, weights: Tensor) -> Local:
        """What was maximised, with the caps on risk. Where a ratio gains nothing it is variance."""
        asked = self._score(self.objective, weights)
        value = asked.value.where(self.stands, self._score(Variance(), weights).value)
        levels = [asked.level * self.stands[:, None]]
        limits = self.constraints or Constraints()
        if limits.max_volatility is not None:
            variance = (self.inputs.times_cov(weights[:, None])[:, 0] * weights).sum(1)
            levels.append(where_binding(Local(variance, weights[:, :0]), limits.max_volatility**2))
        for measure, cap in (limits.max_risk or {}).items():
            levels.append(where_binding(local_risk(as_measure(measure), *self._net(weights)), cap))
        return Local(value, torch.cat(levels, 1))

    def _score(self, objective: Objective, weights: Tensor) -> Local:
        problems, inputs = self.problems, self.inputs
        if isinstance(objective, QuadraticObjective):
            score = score_of(problems, objective)[0].to(weights.device, weights.dtype)
            risk = (score.times_risk(inputs, weights[:, None])[:, 0] * weights).sum(1)
            gain = score.gain(inputs, weights)
            value = gain / _root(risk) if objective.is_ratio else gain - risk / 2
            return Local(value, weights[:, :0])

        assert isinstance(objective, RiskObjective)
        _, like = next(batches(problems, 1))  # all have the same aversion and hurdle
        returns, scenarios = self._net(weights)
        measured = local_risk(objective.risk, returns, scenarios)
        loss = float(objective.aversion(like)) * measured.value
        gain = 0 * loss
        if (hurdle := objective.hurdle(like)) is not None:
            gain = returns[:, 0].sum(1) * scenarios.periods_per_year / scenarios.count
            if problems.is_forecast:
                gain = (inputs.mean * weights).sum(1) - inputs.paid(weights)
            gain = gain - float(hurdle)
        penalty = (0 if problems.l2 is None else float(problems.l2[0])) * weights.square().sum(1)
        value = (
            gain / _root(loss.square() + penalty) if objective.is_ratio else gain - loss - penalty
        )
        return Local(value, measured.level)

    def _net(self, weights: Tensor) -> tuple[Tensor, Scenarios]:
        """The portfolio's net returns [M, 1, T], and the scenarios that they are in."""
        problems = self.problems
        assert problems.returns is not None and problems.periods_per_year is not None
        lengths = problems.mask.new_tensor(
            [max(len(x), 2) for x in problems.returns], dtype=torch.int64
        )
        clock = sent(lengths, weights.device), sent_like(problems.periods_per_year, weights)
        scenarios = Scenarios(self.returns.detach(), *clock, None, None)
        earned = weights[:, None] @ self.returns.mT
        return scenarios.less(earned, self.inputs.paid(weights)[:, None]), scenarios


def _root(risk: Tensor) -> Tensor:
    """A problem without a portfolio has no risk, and must pass no NaN to a shared input."""
    return risk.where(risk > 0, 1).sqrt()
