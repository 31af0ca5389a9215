"""The weights of a fitted estimator, which may stand at the end of a pipeline or a search."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.errors import InputError, Message
from torchswarm.text import some


def weights_of(model: Any, labels: Sequence[Hashable], subject: Message) -> Any:
    """In the order of the window's `labels`, or by label if a pipeline chose among them."""
    if hasattr(model, "weights_"):
        return model.weights_
    if hasattr(model, "best_estimator_"):
        return weights_of(model.best_estimator_, labels, subject)
    if not hasattr(model, "steps"):
        raise InputError(subject + " set no weights_; wrap it in a function of the window")
    kept = _kept(model, labels, subject)
    weights = weights_of(model[-1], kept, subject)
    if isinstance(weights, pd.Series | None) or np.shape(weights) != (len(kept),):
        return weights
    return pd.Series(weights, pd.Index(kept, tupleize_cols=False))


def _kept(pipeline: Any, labels: Sequence[Hashable], subject: Message) -> Sequence[Hashable]:
    """The assets that reach its last step. If no step says, they are taken to be all."""
    names = getattr(pipeline[-1], "feature_names_in_", None)
    if names is None and len(pipeline) > 1:
        with suppress(AttributeError):  # a step need not name its output
            names = pipeline[:-1].get_feature_names_out()
    if names is None:
        return labels
    # Where columns are not all text, scikit-learn numbers them.
    known: dict[Hashable, Hashable] = {f"x{at}": label for at, label in enumerate(labels)}
    known |= {label: label for label in labels}
    if strangers := [name for name in names if name not in known]:
        raise InputError(
            subject + f" weighs {some(map(repr, strangers))}, which are not assets; keep to steps "
            "that select or rescale columns, or map the weights back in a function of the window"
        )
    return [known[name] for name in names]
