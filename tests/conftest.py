import os
from pathlib import Path

import pytest

# Thresholds that this machine has saved must not decide where a test runs.
os.environ["TORCHSWARM_THRESHOLDS"] = str(Path(__file__).with_name("no-thresholds.json"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real prices and reference answers, which are not ours to ship."""
    folder = os.environ.get("TORCHSWARM_SHARED")
    if not folder:
        pytest.skip("set TORCHSWARM_SHARED to the folder that holds data/ and reference/")
    return Path(folder)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")
