"""What the package assumes of the names of JAX's operations, and the estimate of memory that rests on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

from nlcl_jax.backend.inspection import calls_python
from nlcl_jax.backend.memory import footprint

X = np.ones((64, 64))
STORED = {
    "while": lambda x: jax.lax.while_loop(lambda y: y[0, 0] < 2, jnp.sin, x),
    "scan": lambda x: jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=2)[0],
    "cond": lambda x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
    "fft": jnp.fft.rfft,
    "convolution": lambda x: jnp.convolve(x.ravel(), x[0], "same"),
    "product": lambda x: x @ x,
    "reduction": lambda x: jnp.stack([x, x]).sum(0),
    "running sum": lambda x: x.cumsum(0),
    "sort": jnp.sort,
    "scatter": lambda x: x.at[np.array([0, 3])].add(1.0),
    "barrier": jax.lax.optimization_barrier,
    "pure callback": lambda x: jax.pure_callback(np.sin, x, x),
    "io callback": lambda x: io_callback(np.sin, x, x),
}


@pytest.mark.parametrize("name", STORED)
def test_operations_are_known_by_their_names(name):
    jaxpr = jax.make_jaxpr(lambda x: jax.jit(STORED[name])(x).ravel()[0])(X)
    assert footprint(jaxpr).nbytes >= X.nbytes
    assert (footprint(jaxpr).ffts, calls_python(jaxpr)) == (name == "fft", "callback" in name)


def test_fused_operations_take_no_memory():
    assert footprint(jax.make_jaxpr(lambda x: jnp.sin(2 * x + 1).sum())(X)).nbytes < 100


def test_the_estimate_agrees_with_the_compiler_and_sees_what_a_gradient_keeps():
    def run(a):
        step = lambda y, _: (jnp.sin(a * y), None)
        return jax.lax.scan(step, jnp.linspace(0, 1, 1000), length=200)[0].sum()

    for fn in (run, jax.grad(run)):
        usage = jax.jit(jax.vmap(fn)).lower(np.ones(7)).compile().memory_analysis()
        assert 0.5 < 7 * footprint(jax.make_jaxpr(fn)(1.0)).nbytes / usage.temp_size_in_bytes < 5
