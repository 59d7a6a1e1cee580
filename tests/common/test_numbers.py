"""Numbers and durations as people type them."""

import pytest

from heatclamp.common.numbers import AmbiguousNumber, parse_duration_s, parse_number


@pytest.mark.parametrize(
    ("text", "value"),
    [("60.3", 60.3), ("60,3", 60.3), (" −12 ", -12), ("0,125", 0.125), ("1.016", 1.016), ("1e3", 1000)],
)
def test_a_number(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["", "abc", "nan", "inf", "1e999", "1,2,3", "1.000,5"])
def test_what_is_no_finite_number_is_refused(text):
    with pytest.raises(ValueError, match="number"):
        parse_number(text)


def test_a_comma_before_three_digits_is_ambiguous_unless_the_quantity_is_small():
    with pytest.raises(AmbiguousNumber, match=r"write 1016 or 1\.016"):
        parse_number("1,016")
    assert parse_number("1,016", may_have_thousands=False) == 1.016


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("90s", 90), ("10 min", 600), ("1h30m", 5400), ("1,5H", 5400), ("-2d", -172_800), ("1:30:05", 5405)],
)
def test_a_duration(text, seconds):
    assert parse_duration_s(text) == seconds


@pytest.mark.parametrize("text", ["", "h", "1 week", "1:75:00"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(ValueError, match="no number"):
        parse_duration_s(text)
