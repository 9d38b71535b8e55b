from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.reuse import reused
from nlcl_jax.backend.formulas.sampling import Formula
from nlcl_jax.model.functions import as_pytree, pointwise, trace_pointwise


def formula(fn):
    return trace_pointwise(fn, "flux(t, x, rho)", np.float64, 3)


def test_a_formula_computes_what_its_function_does():
    table = np.array([0.0, 2.0, 1.0])
    fn = lambda t, x, r: (
        jnp.interp(r, np.arange(3.0), table) * jax.lax.cond(x > 0, jnp.sin, jnp.cos, t) + r**2.0
    )
    x, r = np.array([-1.0, 1.0]), np.array([0.5, 1.5])
    expected = np.array([np.cos(0.3), 1.5 * np.sin(0.3)]) + r**2
    np.testing.assert_allclose(jax.jit(lambda f: pointwise(f, 0.3, x, r))(formula(fn)), expected)


def test_formulas_are_alike_exactly_when_only_their_numbers_differ():
    structure = lambda fn: jax.tree.structure(formula(fn))
    family = lambda a: lambda t, x, r: jnp.where(x > a, a * r, r)
    assert structure(family(1.0)) == structure(family(2.5))
    assert structure(lambda t, x, r: r - x) != structure(lambda t, x, r: x - r)
    assert structure(lambda t, x, r: r**2) != structure(lambda t, x, r: r**3)
    hidden = lambda table: jax.jit(lambda t, x, r: jnp.interp(r, np.arange(2.0), np.array(table)))
    values = [
        jax.jit(lambda f: f(*np.full(3, 0.5)))(formula(hidden(table))) for table in ([0.0, 1.0], [0.0, 3.0])
    ]
    assert values == [0.5, 1.5]


@pytest.mark.parametrize(
    ("fn", "degree"),
    [
        (lambda t, x, r: jnp.sin(x), 0),
        (lambda t, x, r: r, 1),
        (lambda t, x, r: -r * jnp.exp(x) / (1 + t) + 2 * r, 1),
        (lambda t, x, r: jnp.where(x < 0, r, 0.5 * r), 1),
        (lambda t, x, r: r * (1 - r), 2),
        (lambda t, x, r: 1 / r, 2),
        (lambda t, x, r: jnp.abs(r), 2),
        (lambda t, x, r: jnp.where(r < 0, 0.0, r), 2),
        (lambda t, x, r: r.astype(int) * 1.0, 2),
    ],
)
def test_degree_in_rho(fn, degree):
    assert formula(fn).degree(2) == degree


def test_a_maximum_keeps_the_sign_of_zero():
    for fn in (lambda x: 1 / jnp.maximum(-x, 0.0), lambda x: 1 / jnp.maximum(0.0, -x)):
        assert jax.jit(TracedFunction.__call__)(trace_pointwise(fn, "fn(x)", float), 0.0) == np.inf


def test_quotients_have_the_first_and_second_derivatives_that_jax_gives():
    law = lambda p: lambda t, x, r: (p[0] / r - 1) / p[1] + r / (x + r * p[1])
    plain = lambda p: law(p)(0.0, 0.7, p[2])
    lifted = lambda p: pointwise(formula(law(p)), 0.0, 0.7, p[2])
    for derivative in (jax.grad, jax.hessian):
        found, expected = (jax.jit(derivative(fn))(np.array([0.0, 1.3, 0.4])) for fn in (lifted, plain))
        np.testing.assert_allclose(found, expected, rtol=1e-13)


LEVEL = 1.0


def test_only_a_function_that_cannot_have_changed_is_not_traced_again(monkeypatch):
    scale, table, box = 1.0, np.ones(1), SimpleNamespace(real=1.0)
    inner = lambda x: scale * x
    laws = [lambda x: LEVEL * jnp.abs(x), inner, lambda x: inner(x), partial(lambda a, x: a * inner(x), 1.0)]
    laws += [lambda x: table[0] * x, lambda x: box.real * x]

    def traced(law):
        return reused(as_pytree(law, "law"), "law(x)", lambda: trace_pointwise(law, "law(x)", float))

    first = list(map(traced, laws))
    assert [traced(law) is own for law, own in zip(laws, first, strict=True)] == [True] * 4 + [False] * 2
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    scale = table[0] = box.real = 2.0
    assert [Formula(traced(law))({(0,): 1.0}) for law in laws] == [2.0] * 6


def test_a_custom_derivative_of_several_results_gives_one_program():
    pair = jax.custom_jvp(lambda x: (jnp.sin(x), 2 * x))
    pair.defjvp(lambda x, dx: (pair(*x), (3 * dx[0], 5 * dx[0])))
    first, second = (
        trace_pointwise(lambda x: jnp.hypot(x, 0.0) + pair(x)[1], "law(x)", float) for _ in range(2)
    )
    assert first.program == second.program
    assert jax.jit(jax.value_and_grad(first.__call__))(0.5) == (1.5, 6.0)
