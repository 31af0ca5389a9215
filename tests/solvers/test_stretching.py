import math

import pytest
import torch

from torchswarm.solvers.search import stretching

PARAMETERS = torch.tensor([[[1.0, 2.0, 0.5]]])
LOSS, DISTANCE = torch.tensor([[[-0.1, 0.0, 0.2]]]), torch.tensor([[[0.3, 0.0, 0.3]]])


def test_two_stage_forms_by_hand():
    printed, repelling = (
        stretching.two_stage(LOSS, DISTANCE, PARAMETERS, repel=repel)[0, 0].tolist()
        for repel in (False, True)
    )
    assert printed == pytest.approx([-0.1, 0, 0.8 + 4 * math.tanh(0.4)])
    assert repelling[::2] == pytest.approx([-0.1, 0.8 + 4 / math.tanh(0.4)])
    assert repelling[1] > 1e6


def test_cluster_guided_forms_by_hand():
    nearby = torch.tensor([[[False, True, True]]])
    printed, repelling = (
        stretching.cluster_guided(LOSS, DISTANCE, PARAMETERS, nearby, repel=repel)[0, 0].tolist()
        for repel in (False, True)
    )
    assert printed == pytest.approx([-0.1, 0, 0.2 + math.tanh(0.15)])
    assert repelling == pytest.approx([-0.1, 1, 1.2 - math.tanh(0.15)])


def test_the_leading_cluster_has_the_most_weight_in_all():
    weights = torch.tensor([0.4, 0.3, 0.3]).view(1, 3, 1, 1)
    assert stretching.leading_cluster(weights, torch.tensor([[0, 1, 1]])).item() == 1
