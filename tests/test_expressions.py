"""The expression parser: right on arithmetic, and never anything but a clear error otherwise."""

import math

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lattice_jax.errors import InputError
from lattice_jax.files.expressions import evaluate

VALUES = {"a": 0.7, "lambda": 2.0, "θ": -1.5}
seeded = settings(max_examples=600, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2**2", -4),
        ("2**3**2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        (" .5e1 ", 5),
        ("θ**2 * LAMBDA", 4.5),
        ("COS(Pi)", -1),
        ("−3", -3),
    ],
)
def test_precedence_and_spelling(text, value):
    assert evaluate(text, VALUES, "here") == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a^2", r"power as \*\*"),
        ("0,5", "decimal point"),
        ("2 a", r"\* missing"),
        ("lamda", "did you mean 'lambda'"),
        ("__import__('os')", "no function"),
        ("a.real", "unexpected '.'"),
        ("9**9**9", "limit of ±100"),
        ("1/0", "no finite"),
        ("sqrt(θ)", "no finite"),
        ("θ**0.5", "no finite"),
        ("1e999", "no finite"),
        ("(" * 60 + "1" + ")" * 60, "nested deeper"),
        ("-" * 60 + "1", "nested deeper"),
        ("1+" * 600 + "1", "1,000 characters"),
        ("", "is empty"),
        ("1 +", "ends too early"),
    ],
)
def test_errors_name_the_place_and_the_fix(text, message):
    with pytest.raises(InputError, match=f"here: .*{message}"):
        evaluate(text, VALUES, "here")


def test_gradient_of_a_whole_power_at_zero_and_below():
    assert [jax.grad(lambda x: evaluate("x**2 + x**1", {"x": x}, ""))(x) for x in (0.0, -2.0)] == [
        1,
        -3,
    ]


WORDS = [
    "a",
    "θ",
    "pi",
    "sin",
    "log",
    "exp",
    "2",
    "0",
    "1e300",
    ".",
    "e",
    "(",
    ")",
    "+",
    "-",
    "*",
    "**",
    "/",
    ",",
    " ",
]


@seeded
@given(st.one_of(st.lists(st.sampled_from(WORDS), max_size=14).map("".join), st.text(max_size=12)))
def test_fuzz_gives_a_finite_number_or_an_input_error(text):
    try:
        value = evaluate(text, VALUES, "here")
    except InputError as error:
        assert str(error).startswith("here: ")
    else:
        assert math.isfinite(value)


formulas = st.recursive(
    st.sampled_from(["a", "pi", "2.5", "3."]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/2.5*", "**2-"]), inner).map(" ".join),
        st.tuples(st.sampled_from(["sin", "cos", "-", ""]), inner).map(
            lambda parts: "{}({})".format(*parts)
        ),
    ),
    max_leaves=8,
)


@seeded
@given(formulas)
def test_fuzz_agrees_with_python(text):
    assert evaluate(text, VALUES, "") == pytest.approx(
        eval(text, vars(math) | {"a": 0.7}), rel=1e-9, abs=1e-9
    )
