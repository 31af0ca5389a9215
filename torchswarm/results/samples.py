"""The words for how a result was tested, so that no table or figure can claim more than that."""

from typing import Any


def sample_of(result: Any) -> str:
    """Of a sweep. A portfolio and a frontier have no schedule, and are in-sample."""
    if getattr(result, "schedule", None) is None:
        return "in-sample"
    return "cross-validated" if result.paths else "out-of-sample"


def repeats_of(result: Any) -> str:
    """What the medians of a sweep are taken over."""
    return "paths" if result.paths else "seeds"


def is_repeated(result: Any) -> bool:
    return bool(result.paths) or len(result.seeds) > 1
