import pytest

from torchswarm.report.text import figure, span


def test_an_interval_that_includes_zero_reads_so():
    assert span(-0.003, 0.31, "+.2f") == "-0.00 to +0.31"
    assert span(0.003, 0.31, "+.2f") == "+0.00 to +0.31"
    assert span(-0.31, -0.003, "+.2f") == "-0.31 to -0.00"


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [(-2e-5, "+.2%", "-0.00%"), (-1e-16, "+.2%", "0.00%"), (-0.003, ".2f", "0.00")],
)
def test_only_a_signed_format_keeps_the_sign_of_a_small_number(value, style, text):
    assert figure(value, style) == text
