"""From a user's choice of expected returns to a mean model."""

from typing import Any

from torch import Tensor

from torchswarm.checks import refusal
from torchswarm.estimation.base import MeanModel, Window


class SampleMean(MeanModel):
    def fit(self, window: Window) -> Tensor:
        return window.mean


def as_mean_model(choice: Any) -> MeanModel:
    if isinstance(choice, MeanModel):
        return choice
    if isinstance(choice, str) and choice == "sample":
        return SampleMean()
    raise refusal("mean", choice, "choose 'sample'")
