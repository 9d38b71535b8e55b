"""The function of a sweep, traced at one point: its outputs, its working memory and its fingerprint."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from nlcl_jax.studies.sweeps.table import Columns


class Program:
    """`fn` as a compilable function from a dict of numbers to a dict of arrays."""

    def __init__(self, fn: Callable[..., Mapping[str, Any]], axes: Columns) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of {list(axes)}, not a {type(fn).__name__}.")
        self.dtypes = {name: _argument_dtype(name, values) for name, values in axes.items()}
        names: list[str] = []  # JAX sorts the keys of a dict; the dataset keeps the order of fn

        def point(arguments: dict[str, jax.Array]) -> dict[str, jax.Array]:
            outputs = _checked_outputs(fn(**arguments))
            names[:] = outputs
            return outputs

        self.point = jax.jit(point)
        scalars = {name: jax.ShapeDtypeStruct((), dtype) for name, dtype in self.dtypes.items()}
        try:
            traced = self.point.trace(scalars)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            error.add_note(
                "sweep traces fn once for all points, so fn must use jax.numpy on its arguments and results: "
                "no NumPy, float() or Python `if`. To vary cells, dt, times or domain, run one sweep each."
            )
            raise
        self.jaxpr = traced.jaxpr
        self.shapes = {name: traced.out_info[name] for name in names}

    def working_bytes(self) -> int:
        """An estimate of the memory that one more point in a batch needs, made without compiling."""
        return max(1, _peak_bytes(self.jaxpr))

    def fingerprint(self) -> str:
        """A hash of every operation and constant. It is comparable only under the same versions."""
        digest = hashlib.sha256(repr(sorted(self.shapes)).encode())
        for token in _tokens(self.jaxpr):
            digest.update(token if isinstance(token, bytes) else token.encode())
            digest.update(b"\0")
        return digest.hexdigest()

    def calls_python(self) -> bool:
        """Whether values pass through a host callback, whose code the fingerprint cannot see."""
        return _calls_python(self.jaxpr)


def _argument_dtype(name: str, values: np.ndarray) -> np.dtype:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(values.dtype))
    with np.errstate(over="ignore"):
        cast = values.astype(dtype)
    lost = np.isinf(cast) != np.isinf(values) if dtype.kind == "f" else cast != values
    if lost.any():
        raise ValueError(
            f"axis {name!r} holds {values[lost][0]}, which does not fit in {dtype}. "
            'Call jax.config.update("jax_enable_x64", True) first.'
        )
    return dtype


def _checked_outputs(result: Any) -> dict[str, jax.Array]:
    if not isinstance(result, Mapping) or not result or not all(isinstance(key, str) for key in result):
        raise TypeError(
            'fn must return a dict of named arrays, such as {"mass": solution.mass[-1]}, '
            f"not {result if isinstance(result, Mapping) else type(result).__name__}."
        )
    outputs = {}
    for name, value in result.items():
        advice = f"fn returned a {type(value).__name__} under {name!r}. Return one array of numbers per key."
        try:
            outputs[name] = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(advice) from error
        if getattr(outputs[name].dtype, "kind", "V") not in "biufc":
            raise TypeError(f"output {name!r} has dtype {outputs[name].dtype}. Cast it to a dtype of NumPy.")
    return outputs


def _open(jaxpr: Any) -> Any:
    return jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr


def _inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def _calls_python(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in ("pure_callback", "io_callback")
        or any(map(_calls_python, _inner_jaxprs(equation)))
        for equation in _open(jaxpr).eqns
    )


def _nbytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _peak_bytes(jaxpr: Any) -> int:
    """The most bytes alive at once, arguments apart, if no operation were fused with another."""
    jaxpr = _open(jaxpr)
    uses = [equation.invars for equation in jaxpr.eqns] + [jaxpr.outvars]
    last_use = {id(variable): k for k, variables in enumerate(uses) for variable in variables}
    freed = [0] * len(uses)
    alive = peak = 0
    for k, equation in enumerate(jaxpr.eqns):
        for variable in equation.outvars:
            alive += _nbytes(variable)
            freed[last_use.get(id(variable), k)] += _nbytes(variable)
        peak = max(peak, alive + max(map(_peak_bytes, _inner_jaxprs(equation)), default=0))
        alive -= freed[k]
    return peak


def _tokens(value: Any) -> Iterator[str | bytes]:
    """Spell out a jaxpr or one of its parameters. The printed form would leave out closed-over arrays."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _tokens(list(getattr(value, "consts", ())))
        yield from _jaxpr_tokens(_open(value))
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _tokens(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield array.tobytes()
    elif isinstance(value, tuple | list):
        yield f"sequence of {len(value)}"
        for item in value:
            yield from _tokens(item)
    elif isinstance(value, Mapping):
        yield from _tokens(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, type):
        yield value.__name__
    elif callable(value) or hasattr(value, "call_wrapped"):
        yield "function"  # a rule for derivatives or batches; those that fn applies are in the jaxpr
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))


def _jaxpr_tokens(jaxpr: Any) -> Iterator[str | bytes]:
    numbers: dict[int, int] = {}

    def variables(group: Any) -> Iterator[str | bytes]:
        yield f"{len(group)} variables"
        for variable in group:
            yield f"{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"
            if isinstance(variable, Literal):
                yield from _tokens(variable.val)
            else:
                yield f"%{numbers.setdefault(id(variable), len(numbers))}"

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from variables(equation.invars)
        yield from _tokens({key: value for key, value in equation.params.items() if key != "name"})
        yield from variables(equation.outvars)
    yield from variables(jaxpr.outvars)
