"""What a column measures is a formula, of the kind that a kernel's results can be added up to."""

import pytest

import epicore as ec
from epicore._fit.measures import parse_measure

MODEL = ec.Compartmental(
    {"S": 9, "I": 1, "new": 0},
    flows={
        "cases": ("S", "I", "S"),
        "2nd dose + boost": ("S", "new", "S"),
        "in-out": ("I", "S", 1),
    },
    derived={"N": "S + I"},
)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("8e+7 * I+S", "8e+07 * I + S"),
        ("0.5 * (I + new cases) + new", "0.5 * I + 0.5 * new cases + new"),
        ("2 * 3 * I * .5", "3 * I"),
        ("New_cases + cases", "new cases + cumulative cases"),
        ("2 * new 2nd dose + boost + in-out", "2 * new 2nd dose + boost + cumulative in-out"),
    ],
)
def test_a_weighted_sum(text, meaning):
    assert parse_measure(text, MODEL, "observe").describe(MODEL) == meaning


@pytest.mark.parametrize("text", ["S * I", "S - I", "I + 1", "3", "exp(I)", "1e999 * I", "I / S"])
def test_anything_else_is_refused(text):
    with pytest.raises(ec.InputError, match="a sum of states and flows"):
        parse_measure(text, MODEL, "observe")
