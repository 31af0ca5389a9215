"""python -m experiments.layer

Forward plus backward through capped mean-variance portfolios, beside other differentiable solvers.
The peers are moreau, from the `bench` extra, and qpth. That asks for a NumPy before 2 but works
with a later one, so install it by `pip install --no-deps qpth`.
"""

from collections.abc import Callable
from functools import partial

import clarabel
import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchswarm as ts
from experiments.common import moments, race, show, windows

RISK_AVERSION = 5.0
CAP = 0.1
SIZES = ((50, 256), (50, 32), (200, 256), (200, 32))
CHECKED = 32  # problems whose errors are measured

Layer = Callable[[Tensor, Tensor], Tensor]


def ours(assets: int, batch: int) -> Layer:
    return ts.PortfolioLayer(ts.Utility(RISK_AVERSION), ts.Constraints(max_weight=CAP))


def _limits(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """A w = b in the first row, and A w <= b in the others."""
    matrix = np.vstack([np.ones(assets), -np.eye(assets), np.eye(assets)])
    return matrix, np.concatenate([[1], np.zeros(assets), np.full(assets, CAP)])


def moreau(assets: int, batch: int, method: str) -> Layer:
    import moreau
    from moreau.torch import Solver

    matrix, levels = _limits(assets)
    A = scipy.sparse.csr_array(matrix)
    P = scipy.sparse.csr_array(np.ones((assets, assets)))
    structure = (torch.tensor(each) for each in (P.indptr, P.indices, A.indptr, A.indices))
    cones = moreau.Cones(num_zero_cones=1, num_nonneg_cones=2 * assets)
    # Its default of 200 iterations leaves the active-set method short at 200 assets.
    settings = moreau.Settings(
        device="cpu", batch_size=batch, solver=method, enable_grad=True, max_iter=5000
    )
    solver = Solver(assets, len(levels), *structure, cones=cones, settings=settings)
    entries = torch.tensor(A.data).repeat(batch, 1)
    b = torch.tensor(levels).repeat(batch, 1)
    return lambda mean, cov: solver.solve(RISK_AVERSION * cov.flatten(1), entries, -mean, b).x


def qpth(assets: int, batch: int) -> Layer:
    from qpth.qp import QPFunction

    A, b = map(torch.tensor, _limits(assets))
    solver = QPFunction(verbose=-1, check_Q_spd=False)
    return lambda mean, cov: solver(RISK_AVERSION * cov, -mean, A[1:], b[1:], A[:1], b[:1])


def _step(layer: Layer, mean: Tensor, cov: Tensor, earned: Tensor) -> list[np.ndarray]:
    """The weights, and the gradients in the mean and the covariance of what they earn."""
    mean, cov = (each.detach().requires_grad_() for each in (mean, cov))
    weights = layer(mean, cov)
    (weights * earned).sum().backward()
    return [each.numpy() for each in (weights.detach(), mean.grad, cov.grad)]


def _truth(mean: np.ndarray, cov: np.ndarray, earned: np.ndarray) -> list[np.ndarray]:
    """Clarabel's optimum, and the gradients in closed form on the weights that it leaves free."""
    matrix, levels = _limits(len(mean))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * len(mean))]
    P, A = (scipy.sparse.csc_matrix(each) for each in (np.triu(RISK_AVERSION * cov), matrix))
    weights = np.array(clarabel.DefaultSolver(P, -mean, A, levels, cones, settings).solve().x)
    free = (weights > 1e-8) & (weights < CAP - 1e-8)
    in_mean = np.zeros_like(mean)
    if free.any():
        inverse = np.linalg.inv(RISK_AVERSION * cov[np.ix_(free, free)])
        totals = inverse.sum(1)
        in_mean[free] = (inverse - np.outer(totals, totals) / totals.sum()) @ earned[free]
    return [weights, in_mean, -RISK_AVERSION * np.outer(in_mean, weights)]


def _errors(found: list[np.ndarray], truth: list[np.ndarray]) -> dict[str, float]:
    """The largest in a weight, and for gradients the relative one over all checked problems."""
    weights, in_mean, in_cov = (
        ours[:CHECKED] - true for ours, true in zip(found, truth, strict=True)
    )
    symmetric = [each + each.mT for each in (in_cov, truth[2])]
    return {
        "weight error": abs(weights).max(),
        "d mean error": np.linalg.norm(in_mean) / np.linalg.norm(truth[1]),
        "d cov error": np.linalg.norm(symmetric[0]) / np.linalg.norm(symmetric[1]),
    }


def main() -> None:
    # The threads are left as they are: after `torch.set_num_threads`, qpth fails at 200 assets.
    layers = {
        "torchswarm": ours,
        "moreau, active set": partial(moreau, method="active_set"),
        "moreau, interior point": partial(moreau, method="ipm"),
        "qpth": qpth,
    }
    for assets, batch in SIZES:
        earned = np.random.default_rng(0).normal(0, 0.05, (batch, assets))
        data = (*moments(windows(assets, batch)), earned)
        truths = map(_truth, *(each[:CHECKED] for each in data))
        truth = [np.stack(each) for each in zip(*truths, strict=True)]
        runs = {
            name: partial(_step, make(assets, batch), *map(torch.tensor, data))
            for name, make in layers.items()
        }
        results = race(runs, 9 if assets < 100 else 2)
        base = results["torchswarm"][0]
        rows = [
            {"solver": name, "ms a problem": 1e3 * seconds / batch, "x": seconds / base}
            | _errors(found, truth)
            for name, (seconds, found) in results.items()
        ]
        show(f"{assets} assets, a batch of {batch}", rows)


if __name__ == "__main__":
    main()
