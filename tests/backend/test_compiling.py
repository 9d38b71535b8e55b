import gc

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_backend

from nlcl_jax.backend import compiling
from nlcl_jax.backend.tracing import is_eager


def test_old_programs_are_let_go_and_one_in_use_is_kept(monkeypatch, compilations):
    monkeypatch.setattr(compiling, "remembered", compiling.lru_cache(2))
    double = compiling.compiled()(lambda u: 2 * u)
    before = get_backend().live_executables()
    for size in range(2, 8):
        double(np.ones(1)), double(np.ones(size))
    gc.collect()
    assert len(compilations) == 7
    assert len([program for program in get_backend().live_executables() if program not in before]) == 2


def test_arguments_are_static_donated_or_named():
    shift = compiling.compiled(static=(1,), donate=(2,))(lambda a, n, b, by=0.0: a["u"][:n] + b + by)
    kept, given = jnp.arange(3.0), jnp.ones(2)
    assert shift({"u": kept}, 2, given, by=1.0).tolist() == [2, 3]
    assert given.is_deleted()
    assert not kept.is_deleted()


def test_every_transformation_is_noticed():
    seen = []
    look = lambda x: seen.append(is_eager()) or x
    look(1.0), jax.eval_shape(look, 1.0), jax.vmap(look)(np.ones(1)), jax.jvp(look, (1.0,), (1.0,))
    assert seen == [True, False, False, False]
