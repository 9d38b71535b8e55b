"""Values that code deep inside a user's function marks, and that its caller reads although it returns none.

A mark is an operation of the trace, so it passes through `jit`, `vmap` and derivatives as a Python side effect
would not. One inside a loop or a branch is not read.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal
from jax.interpreters import ad

from nlcl_jax.backend.inspection import contains
from nlcl_jax.backend.primitive import primitive

Marks = dict[int, list[jax.Array]]

_zeros = lambda value, label: jnp.zeros_like(value[..., :1])
_mark_p = primitive("mark", _zeros, lambda value, label: (1,))
ad.defjvp(_mark_p, None)


def mark(label: int, value: jax.Array) -> jax.Array:
    """Leave whole numbers in the current trace. Returns a zero, which the compiler folds away.

    Add that zero to a result: a derivative of a `jit` drops every operation on which no result depends.
    """
    return _mark_p.bind(value.astype(jnp.int32).reshape(-1), label=int(label))[0]


def with_marks(traced: ClosedJaxpr, *arguments: jax.Array) -> tuple[list[jax.Array], Marks]:
    """Evaluate a trace. Returns its results, and for each label the values that were marked with it."""
    jaxpr, marks = traced.jaxpr, Marks()
    values: dict[Any, Any] = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True)
    )
    read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
    for equation in jaxpr.eqns:
        operation, inputs = equation.primitive, list(map(read, equation.invars))
        found = Marks()
        if operation is _mark_p:
            results, found = [_zeros(*inputs, **equation.params)], {equation.params["label"]: inputs}
        elif operation.name == "jit" and contains(equation.params["jaxpr"], _mark_p.name):
            results, found = with_marks(equation.params["jaxpr"], *inputs)
        else:
            with equation.ctx.manager:
                result = operation.bind(*inputs, **operation.get_bind_params(equation.params))
            results = result if operation.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
        for label, marked in found.items():
            marks.setdefault(label, []).extend(marked)
    return list(map(read, jaxpr.outvars)), marks
