import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from nlcl_jax.io.scenario.formula import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, check_name, parse

VALUES = {"r": 0.3, "a": -1.7, "ρmax": 2.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 2 - 3", -4),
        ("2**3**2", 512),
        ("-2**2", -4),
        ("2**-1", 0.5),
        ("1/2/4", 0.125),
        ("-7 % 3", 2),
        (" 1 +\n\t2 ", 3),
        ("1e-3 * .5 * 2.", 1e-3),
        ("a**3", -4.913),
        ("r / ρmax", 0.15),
        ("max(a, r, 0.1) + min(r, 1, a, 0)", -1.4),
        ("clip(a, -1, 1)", -1),
        ("where(r > 0.2, 5, a)", 5),
        ("(0 < r <= 0.3) - (0 < a < 1)", 1),
        ("-(r > 0) - (r >= 0)", -2),
        ("abs(a) + floor(a) + sign(a)", -1.3),
        ("sqrt(r) * exp(r) / log(r)", math.sqrt(0.3) * math.exp(0.3) / math.log(0.3)),
        ("sin(pi * r) + 2 * cos(r)", math.sin(math.pi * 0.3) + 2 * math.cos(0.3)),
        ("tan(r) + 2 * tanh(r) + 3 * atan(r)", math.tan(0.3) + 2 * math.tanh(0.3) + 3 * math.atan(0.3)),
    ],
)
def test_values_on_numbers_and_on_arrays(text, expected):
    formula = parse(text, VALUES)
    assert formula(VALUES) == pytest.approx(expected, rel=1e-14)
    assert jax.jit(formula)(VALUES) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "position", "hint"),
    [
        ("1 - r^2", 6, "**"),
        ("1 − r", 3, "minus"),
        ("2r", 2, "*"),
        ("1e3 * 2 r", 9, "*"),
        ("2(1 - r)", 1, "*"),
        ("a(1 - r)", 1, "*"),
        ("0,5 * r", 1, "0.5"),
        ("ρmax * rr", 8, "Did you mean 'r'"),
        ("1 + sqr(r)", 5, "Did you mean 'sqrt'"),
        ("np.exp(r)", 1, "exp(x)"),
        ("1 + max(r)", 5, "two or more"),
        ("1 + exp", 5, "function"),
        ("2 * (1 - r", 5, "never closed"),
        ("1 + * r", 5, "missing"),
        ("1 +", 4, "missing"),
        ("1 if r > 0 else 2", 1, "where"),
        ("r == 1", 1, "<="),
        ("r + 9**9**9", 5, "too large"),
        ("r + 1/0", 5, "undefined"),
        ("sqrt(-1)", 1, "undefined"),
        ("1e999", 1, "too large"),
        ("9" * 400, 1, "too large"),
        ("__import__('os')", 12, "no meaning"),
        ("r.real", 1, "no dot"),
        ("r # comment", 3, "no meaning"),
        ("True", 1, "not among"),
        ("2j", 1, "not among"),
    ],
)
def test_faults_have_a_position_and_a_hint(text, position, hint):
    with pytest.raises(ValueError, match=f"at character {position}: .*{re.escape(hint)}"):
        parse(text, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "(" * 900 + "r" + ")" * 900,
        "-" * 1900 + "r",
        "r**" * 600 + "r",
        "r+" * 900 + "r",
        "exp(" * 150 + "r" + ")" * 150,
    ],
    ids=["brackets", "signs", "powers", "sum", "calls"],
)
def test_deep_nesting_is_refused(text):
    with pytest.raises(ValueError, match=f"more than {MAX_DEPTH} deep"):
        parse(text, VALUES)


def test_long_and_empty_formulas_are_refused():
    with pytest.raises(ValueError, match=f"limit is {MAX_LENGTH}"):
        parse("1" + " " * MAX_LENGTH)
    with pytest.raises(ValueError, match="empty"):
        parse(" ")


def test_nested_comparisons_cannot_multiply_the_work():
    with pytest.raises(ValueError, match="nest"):
        parse("(0<" * 60 + "r" + "<1)" * 60, VALUES)


def test_towers_of_parameters_overflow_instead_of_growing():
    assert parse("a**a**a", ["a"])({"a": 9}) == math.inf


def test_plain_numbers_stay_concrete_under_jit():
    seen = []
    jax.jit(lambda r: seen.append(parse("2 * sqrt(a)", ["a", "r"])({"a": 4.0, "r": r})))(1.0)
    assert seen == [4.0]


def test_float32_stays_float32():
    formula = parse("ρmax * max(1 - r, 0)**1.5 * (r > a)", VALUES)
    assert jax.eval_shape(lambda r: formula(VALUES | {"r": r}), np.ones(2, np.float32)).dtype == jnp.float32


def test_gradient_in_a_parameter_and_an_exponent():
    formula = parse("a * max(1 - r, 0)**p", ["a", "r", "p"])
    slopes = jax.grad(lambda values: formula(values | {"r": jnp.array([0.5, 2.0])}).sum())(
        {"a": 3.0, "p": 2.0}
    )
    assert slopes == pytest.approx({"a": 0.25, "p": 0.75 * math.log(0.5)})


def test_names_that_move_a_jump():
    formula = parse("ρmax * where(r < 2 * a, 1, 0)", VALUES)
    assert (formula.names, formula.jump_names) == ({"ρmax", "r", "a"}, {"r", "a"})


@pytest.mark.parametrize("name", ["lambda", "pi", "max", "v max", "v-max", "2a", "", "µ", "a\n"])
def test_names_that_formulas_could_not_use(name):
    with pytest.raises(ValueError, match="cannot name a parameter"):
        check_name(name)


# Expressions as (text, value), the value worked out alongside with `math` and not by any parser.
ONE = {
    "-{}": lambda a: -a,
    "sin({})": math.sin,
    "abs({})": abs,
    "tanh({})": math.tanh,
    "({})**2": lambda a: a * a,
}
TWO = {
    "({} + {})": lambda a, b: a + b,
    "({}-{})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({} / (1 + abs({})))": lambda a, b: a / (1 + abs(b)),
    "max({}, {})": max,
    "min({},{})": min,
}
LEAVES = st.sampled_from(list(VALUES.items())) | st.floats(0, 3).map(lambda value: (repr(value), value))
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(lambda op, a: (op.format(a[0]), ONE[op](a[1])), st.sampled_from(list(ONE)), inner)
        | st.builds(
            lambda op, a, b: (op.format(a[0], b[0]), TWO[op](a[1], b[1])),
            st.sampled_from(list(TWO)),
            inner,
            inner,
        )
    ),
    max_leaves=12,
)


@settings(max_examples=100)
@given(EXPRESSIONS)
def test_random_expressions_have_their_value(expression):
    text, value = expression
    formula = parse(text, VALUES)
    assert formula(VALUES) == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert formula({name: jnp.asarray(v) for name, v in VALUES.items()}) == pytest.approx(
        value, rel=1e-9, abs=1e-9
    )


TOKENS = [
    *VALUES,
    *FUNCTIONS,
    *"()(),,+-*/%<>=.^ 019ej_",
    "**",
    "<=",
    " if ",
    " else ",
    " for ",
    " in ",
    "not ",
    "await ",
]


# Left to choose from all of Unicode, Hypothesis would first spend seconds on a table of it.
ODD_CHARACTERS = "".join(map(chr, [*range(0x250), *range(0x250, 0x20000, 211)]))


@settings(max_examples=400)
@given(st.text(ODD_CHARACTERS, max_size=20) | st.lists(st.sampled_from(TOKENS), max_size=10).map("".join))
def test_any_text_is_a_number_or_a_located_fault(text):
    assume(text.strip())
    try:
        formula = parse(text, VALUES)
    except ValueError as error:
        assert 1 <= int(re.match(r"at character (\d+): ", str(error))[1]) <= len(text) + 1
    else:
        assert isinstance(formula(VALUES), float)


@settings(max_examples=100)
@given(EXPRESSIONS, st.data())
def test_a_stray_character_is_found_where_it_is(expression, data):
    text = expression[0]
    at = data.draw(st.integers(0, len(text)))
    with pytest.raises(ValueError, match=f"at character {at + 1}: "):
        parse(text[:at] + data.draw(st.sampled_from("^$;'[")) + text[at:], VALUES)
