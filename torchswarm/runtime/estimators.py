"""Other libraries' estimators, of which each window gets a fresh copy."""

from typing import Any

from torchswarm.errors import InputError


def is_estimator(choice: Any) -> bool:
    return hasattr(choice, "fit") and not isinstance(choice, type)


def refuse_class(name: str, choice: Any) -> None:
    if isinstance(choice, type):
        kind = choice.__name__
        raise InputError(f"{name}={kind} is a class; pass an instance, {kind}()", parameter=name)


def seeded_clone(template: Any) -> Any:
    """An unfitted copy. Unseeded, it would draw from NumPy's global generator."""
    from sklearn.base import clone

    model = clone(template, safe=False)
    if hasattr(model, "get_params"):
        unseeded = (name for name, value in model.get_params().items() if value is None)
        model.set_params(**{name: 0 for name in unseeded if name.endswith("random_state")})
    return model
