"""Each assumption about JAX that `backend/internals.py` and the table of operations make."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive, primitives

from nlcl_jax.backend.derivatives import differentiable
from nlcl_jax.backend.formulas import operations
from nlcl_jax.backend.formulas.sampling import Formula
from nlcl_jax.backend.internals import carried_values, is_interpolation, may_have_derivative, uncached_jaxpr
from nlcl_jax.model.functions import trace_pointwise

reverse = jax.custom_vjp(lambda r: 2 * r)
reverse.defvjp(lambda r: (2 * r, None), lambda _, cotangent: (2 * cotangent,))


@pytest.fixture
def announced_defaults():
    flags = {
        name: jax.config.values.get(name) for name in ("jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3")
    }
    for name in (name for name, value in flags.items() if value is not None):
        jax.config.update(name, True)
    yield
    for name in (name for name, value in flags.items() if value is not None):
        jax.config.update(name, flags[name])


def test_every_operation_is_named_as_jax_names_it():
    published = {p.name for p in (vars(primitives) | vars(jax.lax)).values() if isinstance(p, Primitive)}
    tables = [value for name, value in vars(operations).items() if name.isupper() and name[0] != "_"]
    named = {name for table in tables for name in table}
    assert named - published <= {"stack", "unstack"}  # JAX 0.10 has neither


def test_numpy_computes_what_jax_does(compilations):
    weights = np.arange(6.0)

    def law(x):
        whole = (3 * x).astype(int)
        parts = [jnp.round(2 * x), jax.lax.round(2 * x), jnp.floor(x), jnp.ceil(x), jnp.sign(x), x % 0.7]
        parts += [
            (whole // 2 + jax.lax.div(whole, 2)).astype(float),
            jax.lax.clamp(-1.0, x, 0.5),
            jnp.hypot(x, 2.0),
        ]
        parts += [
            jnp.arctan2(x, 0.3),
            jax.lax.rsqrt(3 + x),
            jnp.log1p(x * x),
            jnp.expm1(x),
            jnp.log(3 + x),
            2.0**x,
        ]
        parts += [
            jax.nn.sigmoid(x),
            jax.nn.relu(x),
            jnp.tanh(x),
            jnp.sin(x) * jnp.cos(x),
            jnp.exp(-jnp.square(x)),
        ]
        parts += [jnp.where((x >= 0) & ~(x > 1) | (x <= -1), x**3, jnp.asarray(weights)[4]), (3 + x) ** -2]
        parts += [jnp.cbrt(x), jnp.exp2(x), jnp.tan(x / 2), jnp.sinh(x), jnp.cosh(x), jnp.arctan(x)]
        return sum(part * (k + 1) for k, part in enumerate(parts))

    x = np.arange(-8, 9) / 4
    found = Formula(trace_pointwise(law, "law(x)", float))({(0,): x})
    assert not compilations
    np.testing.assert_allclose(found, jax.jit(jax.vmap(law))(x), rtol=1e-13)


def test_a_fresh_jaxpr_sees_a_changed_variable():
    level, number = 1.0, [jax.ShapeDtypeStruct((), float)]
    fn = lambda x: [x * level]
    first, level = str(uncached_jaxpr(fn, number)), 2.0
    assert str(uncached_jaxpr(fn, number)) == first.replace("1.0", "2.0")


def test_an_interpolation_is_one_call():
    jaxpr = jax.make_jaxpr(lambda x: jnp.where(x > 0, jnp.interp(x, np.arange(3.0), np.ones(3)), x))(1.0)
    assert sum(map(is_interpolation, jaxpr.eqns)) == 1


def test_eager_transformations_carry_their_values_and_jit_does_not():
    seen, table = [], np.arange(6.0).reshape(2, 3)
    look = lambda x: seen.append(carried_values(x)) or x
    (
        jax.vmap(jax.vmap(jax.grad(look)), 1)(table),
        jax.jvp(look, (2.0,), (1.0,)),
        jax.eval_shape(jax.grad(look), 1.0),
    )
    np.testing.assert_array_equal(seen[0][0], table.T)
    assert len(set(seen[0][1])) == 2
    assert seen[1:] == [(2.0, []), None]


def test_only_an_eager_batch_is_safe_from_derivatives():
    seen, row = [], np.ones(2)
    look = lambda x: seen.append(may_have_derivative(x)) or x
    jax.vmap(look)(row), jax.jvp(jax.vmap(look), (row,), (row,)), jax.eval_shape(jax.vmap(look), row)
    assert seen == [False, True, True]


def test_calls_are_read_alike_under_the_announced_defaults(announced_defaults):
    law = lambda r: (
        jax.checkpoint(jnp.sin)(reverse(jax.nn.relu(1 - r))) + jax.lax.cond(r > 0, jnp.cos, jnp.exp, r)
    )
    first, second = (trace_pointwise(law, "speed(r)", float).program for _ in range(2))
    assert first == second
    assert {op.name for op in first.operations} <= {"custom", *operations.ELEMENTWISE}


def test_a_run_keeps_its_checkpoints_under_the_announced_defaults(announced_defaults):
    def run(u):
        group = jax.checkpoint(lambda u: jax.lax.scan(lambda u, _: (jnp.sin(u), None), u, length=13)[0])
        return jax.lax.scan(lambda u, _: (group(u), None), u, length=11)[0], (), jnp.asarray(True)

    text = str(jax.make_jaxpr(jax.grad(lambda u: differentiable(run, u)[0].sum()))(np.ones(7)))
    assert "[11,7]" in text
    assert "[11,13,7]" not in text
