"""What the time loop assumes of XLA: a marked loop is one function, and a seldom update costs a GPU no wait."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlcl_jax.backend.conditional import conditional_update
from nlcl_jax.backend.steps import as_one_kernel


@pytest.mark.optimised
@pytest.mark.parametrize(("change", "plain"), [(jnp.sqrt, True), (jnp.sort, False)])
def test_only_a_plain_loop_is_one_kernel_and_it_may_ignore_an_argument(change, plain):
    loop = lambda u, _: jax.lax.fori_loop(0, 3, lambda _, u: change(u) + 1, u)
    u = np.linspace(9, 1, 4000)
    program = jax.jit(lambda u: as_one_kernel(loop, u, u + 1)).lower(u).compile()
    # Later versions of XLA mark such a loop by themselves, but without the first attribute.
    marked = 'inlineable="false",xla_cpu_small_call="true"' in program.as_text()
    assert marked == (plain and jax.__version_info__ < (0, 11))
    np.testing.assert_allclose(program(u), loop(u, None))


def test_an_update_is_made_when_due_and_on_a_gpu_without_a_decision():
    doubled = jax.jit(lambda due, u: conditional_update(due, lambda u: 2 * u, u))
    assert [doubled(True, 3.0), doubled(False, 3.0), jax.grad(doubled, 1)(True, 3.0)] == [6, 3, 2]
    assert "while" not in jax.export.export(doubled, platforms=["cuda"])(True, 3.0).mlir_module()
