"""Values rounded to their errors, and tables of text."""

import math
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thzstack as ts
from thzstack.display import rounded_to_error, text_table, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.76576, 0.032, "1.766 ± 0.032"),
        (6.72752e-29, 0.042, "0.000 ± 0.042"),
        (-1e-9, 0.042, "0.000 ± 0.042"),
        (-0.51234, 0.0996, "-0.51 ± 0.10"),
        (9.9996, 0.02, "10.000 ± 0.020"),
        (452.1, 28.4, "452 ± 28"),
        (946038, 1000, "946000 ± 1000"),
        (3, 412, "0 ± 410"),
        (2.3456e17, 4.1e15, "2.346e17 ± 0.041e17"),
        (2e15, 4.1e17, "0.0e17 ± 4.1e17"),
        (-1.234e-8, 5e-10, "-1.234e-8 ± 0.050e-8"),
        (3.42, 1e-16, "3.42 ± 1.0e-16"),
        (1.23456789, 0, "1.23457 ± 0"),
        (1.5, math.inf, "1.5 ± inf"),
        (1.5, math.nan, "1.5 ± nan"),
        (math.nan, 0.1234, "nan ± 0.12"),
    ],
)
def test_a_value_is_rounded_at_the_second_digit_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_a_unit_follows_and_a_sign_leads():
    assert with_error(35.31, 0.7, "um", signed=True) == "+35.31 ± 0.70 um"
    assert with_error(-35.31, 7, "um", signed=True) == "-35.3 ± 7.0 um"


@settings(derandomize=True)
@given(st.floats(-300, 290), st.floats(-1e7, 1e7))
def test_rounding_moves_a_value_by_a_small_part_of_its_error(power, ratio):
    error = 10.0**power
    value_text, error_text = rounded_to_error(ratio * error, error)
    assert abs(float(value_text) - ratio * error) <= 0.051 * error
    assert float(error_text) == pytest.approx(error, rel=0.05, abs=0)
    assert Decimal(value_text).as_tuple().exponent == Decimal(error_text).as_tuple().exponent
    assert len(error_text.partition("e")[0].replace(".", "").strip("0")) <= 2


@settings(derandomize=True)
@given(st.floats(), st.floats())
def test_any_two_numbers_give_short_texts_that_float_reads(value, error):
    for text in rounded_to_error(value, error):
        assert len(text) <= 18
        assert float(text) != 0 or not text.startswith("-")


def test_a_table_aligns_its_columns():
    assert text_table([("a", "1", "x"), ("bcd", "22", "")], "<>") == "a     1  x\nbcd  22"


def test_a_stack_prints_as_a_table_and_keeps_its_repr():
    stack = ts.Stack([ts.Sheet("film", ts.Unknown()), ts.Layer("base", 500, 1.95)])
    assert [line.split() for line in str(stack).splitlines()[2:4]] == [
        ["film", "sheet", "unknown"],
        ["base", "500", "um", "n", "=", "1.95"],
    ]
    assert repr(stack).startswith("Stack(layers=(Sheet(name='film'")
