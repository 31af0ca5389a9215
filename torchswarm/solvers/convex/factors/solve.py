"""Hands programs in factor form, or with market impact, to the compiled dual Newton method."""

from functools import cache
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, inf

from torchswarm.problem.covariance import Covariance, FactorCovariance
from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.program import Optimum, Program
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.runtime.startup import collector_paused
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.convex.active_set import as_array
from torchswarm.solvers.convex.certificate import Descent, Duals, certified

FEW_ASSETS = 128  # for which the active set is quicker, and a dense P may pass as that many factors
_PROPORTIONAL = 1e-12
_WORTH_A_THREAD = 20_000  # segments; a few milliseconds


def accepts(program: Program) -> bool:
    if program.risks or program.extras or program.steps > 1:
        return False
    if program.trades is None or not program.weighs_trades:
        return isinstance(program.P, FactorCovariance) and program.segments.width > FEW_ASSETS
    return program.trades.coordinate is None and has_few_factors(program)


def has_few_factors(program: Program) -> bool:
    return isinstance(program.P, FactorCovariance | None) or program.segments.width <= FEW_ASSETS


def solve(program: Program, start: Tensor | None = None) -> Optimum:
    """It has no use for a `start`. What it can't solve has failed, and goes to the next route."""
    return descend(program).proven(program)


def descend(program: Program, start: Tensor | None = None) -> Descent:
    P = as_factors(program.P, program.q.new_zeros(len(program), program.segments.width))
    return _run(program, P, _kernel().BEST_RATIO if program.ratio else _kernel().AS_STATED)[0]


def accepts_cap(program: Program) -> bool:
    """One cap on volatility, where any P is a multiple of the same covariance."""
    if len(program.risks) != 1 or not program.risk_caps:
        return False
    cov = getattr(program.risks[0], "cov", None)
    if not isinstance(cov, FactorCovariance) or not accepts(program.replaced(P=cov, risk_caps=())):
        return False
    if program.P is None:
        return True
    stated, variances = program.P.diagonal(), cov.diagonal()
    multiple = stated.amax(1, keepdim=True) / variances.amax(1, keepdim=True)
    return torch.allclose(stated, multiple * variances, _PROPORTIONAL, 0)


def solve_at_cap(program: Program, start: Tensor | None = None) -> Optimum:
    """Where the cap binds, each such objective has the highest gain that it allows."""
    (cap,) = program.risk_caps
    assert isinstance(cap.risk, Volatility) and isinstance(cap.risk.cov, FactorCovariance)
    per_cap = cap.risk.cov.scaled(cap.cap**-2)
    (point, on_rows, status), trade_off = _run(program, per_cap, _kernel().AT_CAP)
    weights = program.weights(point)
    variance = 0 * trade_off if program.P is None else (program.P.times(weights) * weights).sum(1)
    # The multipliers are restated for the program's own trade-off, and P has a part of the cap's.
    restated = (variance / program.gain(point) if program.ratio else 1) / trade_off
    on_cap = (restated - variance) / cap.cap, cap.risk.tangent(weights)[0]
    return certified(program, point, status, Duals(on_rows * restated[:, None], [on_cap]))


def _run(program: Program, P: FactorCovariance, goal: int) -> tuple[Descent, Tensor]:
    """With `P` in place of the program's own. Also gives the trade-offs [M]."""
    kernel, segments = _kernel(), program.segments
    nothing = torch.zeros_like(P.specific)
    impact = held = nothing
    if program.trades is not None and program.on_trades is not None:
        impact, held = program.on_trades[:, None] * program.trades.impact, program.trades.holdings
    coordinates = torch.arange(segments.width + 1, device=nothing.device).repeat(len(program), 1)
    first = torch.searchsorted(segments.owner, coordinates)
    linear = program.q, program.lower, program.upper, program.rows, *_reachable_ends(program)
    books = kernel.Book(*map(as_array, (P.loadings, P.specific, impact, held, first, *linear)))
    constant = as_array(nothing[:, 0] if program.constant is None else program.constant)
    problems, rows, variables = program.rows.shape
    found = (
        np.zeros((problems, variables)),
        np.zeros((problems, rows)),
        np.zeros(problems, np.int64),
    )

    trade_offs = np.zeros(problems)

    def work(first: int, stop: int) -> None:
        scratch = kernel.allocate(*P.loadings.shape[1:], rows, variables)
        kernel.solve_range(first, stop, books, goal, constant, scratch, *found, trade_offs)

    run_split(work, problems, grain=1 + _WORTH_A_THREAD // variables)
    return Descent(*map(torch.from_numpy, found)), torch.from_numpy(trade_offs)


def as_factors(P: Covariance | None, zeros: Tensor) -> FactorCovariance:
    """A dense matrix has its least eigenvalue for a specific variance, and the rest as factors."""
    if P is None:
        return FactorCovariance.of_diagonal(zeros)
    if isinstance(P, FactorCovariance):
        return P
    variances = P.diagonal()
    has_risk = variances > 0
    filled = P.dense() + (variances.amax(1, keepdim=True) * ~has_risk).diag_embed()
    values, vectors = torch.linalg.eigh(filled)
    least = values[:, :1].relu()
    loadings = (vectors * (values - least).relu().sqrt()[:, None]).mT
    return FactorCovariance(loadings * has_risk[:, None], least * has_risk)


def _reachable_ends(program: Program) -> tuple[Tensor, Tensor]:
    """A price on an end that can't bind might have an asset's segments fill out of their order."""
    ends = program.rows * program.lower[:, None], program.rows * program.upper[:, None]
    is_equality = program.caps - program.floors < SLACK
    floors = program.floors.where(
        is_equality | (torch.minimum(*ends).sum(2) < program.floors), -inf
    )
    caps = program.caps.where(torch.maximum(*ends).sum(2) > program.caps, inf)
    return floors, floors.where(is_equality, caps)


@cache
def _kernel() -> ModuleType:
    with collector_paused():
        from torchswarm.solvers.convex.factors.fused import dual_newton  # Numba imports slowly

    return dual_newton
