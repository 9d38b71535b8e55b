"""The function of a sweep, traced at one point: its outputs, its footprint, its fingerprint and its runs."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped
from numpy.typing import ArrayLike

from nlcl_jax.backend.inspection import calls_python, explicit_mesh, tokens
from nlcl_jax.backend.marks import Marks, with_marks
from nlcl_jax.backend.memory import Footprint, footprint
from nlcl_jax.backend.pieces import on_one_core
from nlcl_jax.numerics.stepping import swept
from nlcl_jax.numerics.stepping.swept import Mark
from nlcl_jax.studies.sweeps.layout import Output
from nlcl_jax.studies.sweeps.parameters import Columns

Fn = Callable[..., Mapping[str, ArrayLike | Mapping[str, ArrayLike]]]
Arrays = dict[str, Shaped[Array, "..."]]
Signature = dict[str, tuple[tuple[int, ...], np.dtype]]  # the shape and type of each argument at one point


class Evaluation(NamedTuple):
    """The function at one point, or at a batch of them."""

    outputs: Arrays
    status: Int[Array, "..."]  # the code of a run that failed, or 0
    wants_shorter_step: Bool[Array, "..."]


def signature_of(columns: Columns) -> Signature:
    return {name: (values.shape[1:], _argument_dtype(name, values)) for name, values in columns.items()}


class PointFunction:
    """`fn`, traced with each default time step in it halved `halvings` times."""

    def __init__(self, fn: Fn, signature: Signature, halvings: int = 0) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of {list(signature)}, not a {type(fn).__name__}.")
        self.fn, self.signature = fn, signature
        species: dict[str, tuple[str, ...]] = {}  # JAX sorts dicts; this keeps the order of fn

        def point(arguments: Arrays) -> Arrays:
            result = fn(**arguments)
            species.update(_species(result))
            return {name: _output(name, result[name], keys) for name, keys in species.items()}

        self._point, self._halvings = jax.jit(point), halvings
        try:
            traced = self._trace({name: jax.ShapeDtypeStruct(*own) for name, own in signature.items()})
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            error.add_note(
                "sweep traces fn once for all points, so fn must use jax.numpy on its arguments and results: "
                "no NumPy, float() or Python `if`. To vary cells, dt, times or domain, run one sweep each."
            )
            raise
        self.jaxpr, shapes = traced.jaxpr, traced.out_info
        self.mesh = explicit_mesh(self.jaxpr)
        self.outputs = {
            name: Output(tuple(shapes[name].shape), np.dtype(shapes[name].dtype), keys)
            for name, keys in species.items()
        }

    def _trace(self, arguments: Mapping[str, Any]) -> jax.stages.Traced:
        with on_one_core(True), swept.halvings(self._halvings):
            return self._point.trace(arguments)

    def _evaluate(self, arguments: Arrays) -> tuple[list[jax.Array], Marks]:
        """JAX has the trace at hand, unless a mesh over several devices calls for a new one."""
        return with_marks(self._trace(arguments).jaxpr, *jax.tree.leaves(arguments))

    def __call__(self, arguments: Arrays) -> Evaluation:
        results, marks = self._evaluate(arguments)

        def largest(label: Mark, dtype: type) -> jax.Array:
            return (
                jnp.array([value.max() for value in marks.get(label, [])], jnp.int32)
                .max(initial=0)
                .astype(dtype)
            )

        outputs = dict(zip(sorted(self.outputs), results, strict=True))
        return Evaluation(outputs, largest(Mark.STATUS, np.int8), largest(Mark.WANTS_SHORTER_STEP, bool))

    def kernel_cells(self, arguments: Arrays) -> Int[Array, ""] | None:
        """The cells under the traced kernels of all runs; None if there is no such kernel."""
        widths = self._evaluate(arguments)[1].get(Mark.KERNEL_CELLS)
        return jnp.array([width.max() for width in widths]).sum() if widths else None

    def cast(self, columns: Columns) -> Columns:
        return {name: columns[name].astype(dtype, copy=False) for name, (_, dtype) in self.signature.items()}

    @cached_property
    def footprint(self) -> Footprint:
        own = footprint(self.jaxpr)
        return own._replace(nbytes=own.nbytes + sum(Output(*each).nbytes for each in self.signature.values()))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of every operation and constant. It is comparable only under the same versions."""
        digest = hashlib.sha256(repr(sorted(self.outputs)).encode())
        for token in tokens(self.jaxpr):
            digest.update(token if isinstance(token, bytes) else token.encode())
            digest.update(b"\0")
        return digest.hexdigest()

    def calls_python(self) -> bool:
        """Whether values pass through a host callback, whose code the fingerprint cannot see."""
        return calls_python(self.jaxpr)


def _argument_dtype(name: str, values: Shaped[np.ndarray, "rows ..."]) -> np.dtype:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(values.dtype))
    with np.errstate(over="ignore"):
        cast = values.astype(dtype)
    lost = np.isinf(cast) != np.isinf(values) if dtype.kind == "f" else cast != values
    if lost.any():
        raise ValueError(
            f"{name!r} holds {values[lost][0]}, which does not fit in {dtype}. "
            'Call jax.config.update("jax_enable_x64", True) first.'
        )
    return dtype


def _is_named(value: object) -> TypeGuard[Mapping[str, object]]:
    return isinstance(value, Mapping) and bool(value) and all(isinstance(key, str) for key in value)


def _species(result: object) -> dict[str, tuple[str, ...]]:
    """For each output its species, in the order of the first dict, or none for a plain array."""
    if not _is_named(result):
        raise TypeError(
            'fn must return a dict of named arrays, such as {"mass": solution.mass[-1]}, '
            f"not {result if isinstance(result, Mapping) else type(result).__name__}."
        )
    keys = {name: tuple(value) for name, value in result.items() if _is_named(value)}
    first = next(iter(keys), "")
    for name in keys:
        if set(keys[name]) != set(keys[first]):
            raise ValueError(
                f"fn returns {first!r} for the species {list(keys[first])}, but {name!r} for {list(keys[name])}. "
                "Give all dicts the same keys, or return these values under names of their own."
            )
    return {name: keys[first] if name in keys else () for name in result}


def _output(name: str, value: Any, species: tuple[str, ...]) -> Shaped[Array, "..."]:
    try:
        with jax.numpy_dtype_promotion("standard"):
            array = jnp.asarray([value[key] for key in species] if species else value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"fn returned a {type(value).__name__} under {name!r}. Return one array of numbers per key, "
            "or a dict by species of arrays of one shape."
        ) from error
    if getattr(array.dtype, "kind", "V") not in "biufc":
        raise TypeError(f"output {name!r} has dtype {array.dtype}. Cast it to a dtype of NumPy.")
    return array
