"""What a traced program shows without being compiled: its operations, its mesh and its text.

JAX promises no names for its operations. `tests/backend/test_inspection.py` fails if one used here changes.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.sharding import Mesh, NamedSharding

_STORED = re.compile(
    r"while|scan|cond|fft|conv_|dot_|reduce_|cum|sort|scatter|optimization_barrier|\w+_callback"
)


def unclosed(jaxpr: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def is_stored(equation: JaxprEqn) -> bool:
    """Whether XLA writes the results of this operation to memory. It fuses the others into their consumers."""
    return bool(_STORED.match(equation.primitive.name))


def contains(jaxpr: Jaxpr | ClosedJaxpr, *names: str) -> bool:
    """Whether the program has an operation of one of these names, at any depth."""
    return any(
        equation.primitive.name in names or any(contains(inner, *names) for inner in inner_jaxprs(equation))
        for equation in unclosed(jaxpr).eqns
    )


def calls_python(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether values pass through a host callback."""
    return contains(jaxpr, "pure_callback", "io_callback")


def explicit_mesh(jaxpr: Jaxpr | ClosedJaxpr) -> Mesh | None:
    """The mesh of a closed-over array whose type names one. Only that mesh can run the program."""
    literals = [v.val for equation in unclosed(jaxpr).eqns for v in equation.invars if isinstance(v, Literal)]
    for value in [*getattr(jaxpr, "consts", ()), *literals]:
        sharding = getattr(value, "sharding", None)
        if (
            isinstance(sharding, NamedSharding)
            and isinstance(sharding.mesh, Mesh)
            and sharding.mesh.explicit_axes
        ):
            return sharding.mesh
    inner = (explicit_mesh(item) for equation in unclosed(jaxpr).eqns for item in inner_jaxprs(equation))
    return next((mesh for mesh in inner if mesh is not None), None)


def tokens(value: object) -> Iterator[str | bytes]:
    """Spell out a jaxpr or one of its parameters. The printed form would leave out closed-over arrays."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from tokens(list(getattr(value, "consts", ())))
        yield from _jaxpr_tokens(unclosed(value))
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from tokens(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield array.tobytes()
    elif isinstance(value, tuple | list):
        yield f"sequence of {len(value)}"
        for item in value:
            yield from tokens(item)
    elif isinstance(value, Mapping):
        yield from tokens(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, type):
        yield value.__name__
    elif callable(value) or hasattr(value, "call_wrapped"):
        yield "function"  # a rule for derivatives or batches; those that fn applies are in the jaxpr
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))


def _jaxpr_tokens(jaxpr: Jaxpr) -> Iterator[str | bytes]:
    numbers: dict[int, int] = {}

    def variables(group: Sequence[Var | Literal]) -> Iterator[str | bytes]:
        yield f"{len(group)} variables"
        for variable in group:
            yield f"{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"
            if isinstance(variable, Literal):
                yield from tokens(variable.val)
            else:
                yield f"%{numbers.setdefault(id(variable), len(numbers))}"

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from variables(equation.invars)
        yield from tokens({key: value for key, value in equation.params.items() if key != "name"})
        yield from variables(equation.outvars)
    yield from variables(jaxpr.outvars)
