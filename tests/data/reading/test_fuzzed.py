from collections import Counter

import pytest

from experiments.fuzz_reader import outcomes


def test_mutated_files_are_read_or_refused_and_never_crash(tmp_path):
    pytest.importorskip("openpyxl")
    seeds = [*range(100), 358, 2665, 6112, 100729, 102794, 107027, 319192]
    counts = sum((outcomes(seed, tmp_path) for seed in seeds), Counter())
    assert counts["read"] > 50 and counts["refused"] > 50
