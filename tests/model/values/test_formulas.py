import contextlib
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffheat.errors import InputError
from diffheat.model.values.formulas import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, Formula
from diffheat.model.values.scope import Scope

seeded = settings(derandomize=True, deadline=None, max_examples=200, database=None)

# Each expression is its text and a function of t, in plain Python, that is its meaning.
BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul}
UNARY = {
    "sin({})": math.sin,
    "tanh({})": math.tanh,
    "erf({})": math.erf,
    "abs({})": abs,
    "-({})": operator.neg,
    "({})^2": lambda x: x * x,
    "sqrt(1 + ({})**2)": lambda x: math.hypot(1, x),
    "1 / (2 + cos({}))": lambda x: 1 / (2 + math.cos(x)),
    "max({}, 0.5)": lambda x: max(x, 0.5),
}
LEAVES = st.sampled_from(
    [("t", lambda t: t), ("a", lambda t: 1.5), ("pi", lambda t: math.pi)]
) | st.integers(0, 30).map(lambda n: (str(n / 10), lambda t: n / 10))


def unary(form, inner):
    return form.format(inner[0]), lambda t: UNARY[form](inner[1](t))


def binary(sign, left, right):
    return f"({left[0]}) {sign} ({right[0]})", lambda t: BINARY[sign](left[1](t), right[1](t))


EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(unary, st.sampled_from(list(UNARY)), inner)
        | st.builds(binary, st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=6,
)
TOKENS = "t a 0 1 9 1e400 .5 ( ) ( ) , + - * / ** ^ % < >= == . [ ] ' if not 1j"
WORDS = [*FUNCTIONS, *TOKENS.split()]


def value(text, t=0.0, xp=np):
    return Scope({"a": 1.5}, xp).at(t=t)(Formula(text))


@seeded
@given(EXPRESSIONS, st.floats(-2, 2))
def test_a_formula_means_its_arithmetic(expression, t):
    text, meaning = expression
    assert value(text, t) == pytest.approx(meaning(t), rel=1e-9, abs=1e-9)


@seeded
@given(EXPRESSIONS)
def test_what_is_called_affine_has_no_curvature(expression):
    text, meaning = expression
    formula = Formula(text.replace("(t)", "(T)"))
    scope = Scope({"a": 1.5}, np)
    if scope.is_affine(formula, "T"):
        low, middle, high = (scope.at(t=0.7, T=at)(formula) for at in (-1.0, 0.7, 2.4))
        assert middle == pytest.approx(meaning(0.7), rel=1e-9, abs=1e-9)
        assert (low + high) / 2 == pytest.approx(middle, rel=1e-9, abs=1e-9)


@settings(seeded, max_examples=600)
@given(st.lists(st.sampled_from(WORDS), max_size=7).map(" ".join) | st.text(max_size=12))
def test_any_text_is_refused_or_gives_one_real_number(text):
    with contextlib.suppress(InputError):
        if Formula(text).names() <= {"t", "a"}:
            found = np.asarray(value(text, -0.5))
            assert (found.shape, found.dtype.kind) == ((), "f")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2**3**2", 512),
        ("2 * 3^2 + 1", 19),
        ("1 / 2 / 4", 0.125),
        ("7 % 4", 3),
        ("2**-1", 0.5),
        ("(-2)**3", -8),
        ("(0 < a < 2) + (0 < a < 1)", 1),
        ("where(a > 2, 10, 20)", 20),
        ("9**9**9", np.inf),
        ("1\n  + 2", 3),
    ],
)
def test_precedence_and_corners(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "a.real",
        "a[0]",
        "open('log.csv')",
        "__import__('math')",
        "lambda: 1",
        "[t for t in a]",
        "(a := 1)",
        "f'{a}'",
        "sin(x=1)",
        "sin(*a)",
        "min(1)",
        "1,5",
        "2 t",
        "True",
        "",
        "1" + "+1" * MAX_LENGTH,
        "-" * (MAX_DEPTH + 5) + "1",
        "(" * 4000 + "1" + ")" * 4000,
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(InputError, match="formula"):
        Formula(text)


def test_the_derivative_agrees_with_finite_differences():
    text = "t**a * exp(-t) + sqrt(t) * erfc(t) + where(t > 1, log(t), 0)"
    slope = jax.jit(jax.grad(lambda t: value(text, t, jnp)))(1.3)
    assert slope == pytest.approx((value(text, 1.3001) - value(text, 1.2999)) / 2e-4, rel=1e-6)
