"""The caller's precision settings reach no fitness, and are as they were afterwards."""

from contextlib import ExitStack

import pytest
import torch
from torch import backends

from tests.solvers.engines import cases
from torchswarm.runtime.precision import full_precision

CPU = torch.device("cpu")
PRODUCTS = backends.cuda.matmul, backends.mkldnn.matmul
CHOICES = {
    "default": lambda: None,
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "one backend": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_float32_matmul_precision("highest")
    for backend in (backends, *PRODUCTS):
        backend.fp32_precision = "none"


def settings():
    found = [backend.fp32_precision for backend in (backends, *PRODUCTS)]
    for read in (torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("unreadable")
    return found


@pytest.mark.parametrize("choice", CHOICES)
def test_fitness_is_scored_in_full_precision(choice):
    inside = []

    def objective(weights, returns):
        if weights.dtype == torch.float32:
            inside.append(settings()[1:])
        return returns.mean(-1)

    CHOICES[choice]()
    before = settings()
    cases.solve("bounds", objective)
    assert settings() == before
    assert inside and all({*each} <= {"none", "ieee", "highest", False} for each in inside)


def test_an_inherited_setting_is_inherited_afterwards():
    backends.fp32_precision = "tf32"
    with pytest.raises(ZeroDivisionError), full_precision(CPU):
        raise ZeroDivisionError
    assert backends.cuda.matmul.fp32_precision == "tf32"
    backends.fp32_precision = "ieee"
    assert backends.cuda.matmul.fp32_precision == "ieee"


def test_overlapping_solves_restore_when_the_last_one_ends():
    torch.set_float32_matmul_precision("high")
    with ExitStack() as first, ExitStack() as second:
        first.enter_context(full_precision(CPU))
        second.enter_context(full_precision(CPU))
        first.close()
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"


def test_autocast_changes_no_result():
    wanted = cases.solve()
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(cases.solve().weights, wanted.weights)


@pytest.mark.parametrize(
    ("space", "objective", "form", "engine"),
    [*((*route, "torch") for route in cases.ROUTES), ("bounds", "sharpe", "repelling", "numba")],
    ids=cases.label,
)
def test_the_default_dtype_changes_no_result(space, objective, form, engine):
    wanted = cases.solve(space, objective, form, engine=engine, trace=True)
    torch.set_default_dtype(torch.float64)
    found = cases.solve(space, objective, form, engine=engine, trace=True)
    assert torch.equal(found.weights, wanted.weights) and torch.equal(found.history, wanted.history)
