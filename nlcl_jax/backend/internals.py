"""What the reading of formulas and derivatives assume of JAX beyond its documentation.

tests/backend/test_internals.py has a test for each assumption, which fails when the assumption does.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np
from jax._src import config
from jax.extend.core import ClosedJaxpr, JaxprEqn, primitives
from jax.extend.linear_util import wrap_init
from jax.interpreters.partial_eval import trace_to_jaxpr_dynamic

_UNNAMED = jax.api_util.debug_info("a problem", lambda: None, (), {}).with_unknown_names()
_UPGRADES = [getattr(config, name, None) for name in ("remat3", "custom_jvp3", "custom_vjp3", "scan3")]


@contextmanager
def classic_primitives() -> Iterator[None]:
    """A block in which checkpoints, scans and custom derivatives are the primitives of `jax.extend.core`.

    JAX has announced new ones. They hide their bodies in objects that never compare equal, so that each run would
    compile again; and the new checkpoint is lost in `jax.jvp`, so that reverse mode would store every step.
    """
    with ExitStack() as stack:
        for flag in _UPGRADES:
            if flag is not None and flag.value:
                stack.enter_context(flag(False))
        yield


def uncached_jaxpr(fn: Callable[..., list[jax.Array]], shapes: Sequence[jax.ShapeDtypeStruct]) -> ClosedJaxpr:
    """As `jax.make_jaxpr`, in a third of the time, and past its cache, which cannot see a changed global."""
    avals = list(map(jax.api_util.shaped_abstractify, shapes))
    jaxpr, _, consts = trace_to_jaxpr_dynamic(wrap_init(fn, debug_info=_UNNAMED), avals)
    return ClosedJaxpr(jaxpr, consts)


def is_interpolation(eqn: JaxprEqn) -> bool:
    """Whether it is a call of `jnp.interp`."""
    return eqn.primitive is primitives.jit_p and eqn.params["name"] == "_interp"


def carried_values(leaf: Any) -> tuple[np.ndarray, list[object]] | None:
    """The numbers behind the tracers of an eager `vmap` or `grad`, and the batch that each leading axis runs over.

    It is None for a number that `jit` traces, which has no value yet.
    """
    if not isinstance(leaf, jax.core.Tracer):
        return np.asarray(leaf), []
    if not hasattr(leaf, "batch_dim"):
        inner = getattr(leaf, "primal", None)
        return None if inner is None else carried_values(inner)
    if (found := carried_values(leaf.val)) is None or leaf.batch_dim is None:
        return found
    values, batches = found
    return np.moveaxis(values, len(batches) + leaf.batch_dim, len(batches)), [*batches, leaf._trace]


def may_have_derivative(leaf: Any) -> bool:
    """Whether a number is differentiated, or may be later. One that only an eager `vmap` traces never is."""
    if isinstance(leaf, jax.core.Tracer) and hasattr(leaf, "batch_dim"):
        return may_have_derivative(leaf.val)  # type: ignore[attr-defined]
    return isinstance(leaf, jax.core.Tracer) and jax.dtypes.issubdtype(leaf.dtype, np.inexact)
