"""The function of a sweep, traced at one point: its outputs, its working memory and its fingerprint."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped
from numpy.typing import ArrayLike

from nlcl_jax.backend.inspection import calls_python, explicit_mesh, tokens
from nlcl_jax.backend.pieces import on_one_core
from nlcl_jax.studies.sweeps.table import Columns


class Program:
    """`fn` as a compilable function from a dict of numbers to a dict of arrays."""

    def __init__(
        self, fn: Callable[..., Mapping[str, ArrayLike | Mapping[str, ArrayLike]]], axes: Columns
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of {list(axes)}, not a {type(fn).__name__}.")
        self.dtypes = {name: _argument_dtype(name, values) for name, values in axes.items()}
        # For each output, the keys if it is a dict. JAX sorts dicts; the dataset keeps the order of fn.
        self.species: dict[str, tuple[str, ...]] = {}

        def point(arguments: dict[str, Shaped[Array, ""]]) -> dict[str, Shaped[Array, "..."]]:
            result = fn(**arguments)
            self.species = _species(result)
            return {name: _output(name, result[name], species) for name, species in self.species.items()}

        self.point = jax.jit(point)
        scalars = {name: jax.ShapeDtypeStruct((), dtype) for name, dtype in self.dtypes.items()}
        try:
            with on_one_core(True):
                traced = self.point.trace(scalars)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            error.add_note(
                "sweep traces fn once for all points, so fn must use jax.numpy on its arguments and results: "
                "no NumPy, float() or Python `if`. To vary cells, dt, times or domain, run one sweep each."
            )
            raise
        self.jaxpr = traced.jaxpr
        self.mesh = explicit_mesh(self.jaxpr)
        self.shapes = {name: traced.out_info[name] for name in self.species}

    def fingerprint(self) -> str:
        """A hash of every operation and constant. It is comparable only under the same versions."""
        digest = hashlib.sha256(repr(sorted(self.shapes)).encode())
        for token in tokens(self.jaxpr):
            digest.update(token if isinstance(token, bytes) else token.encode())
            digest.update(b"\0")
        return digest.hexdigest()

    def calls_python(self) -> bool:
        """Whether values pass through a host callback, whose code the fingerprint cannot see."""
        return calls_python(self.jaxpr)


def _argument_dtype(name: str, values: Shaped[np.ndarray, " values"]) -> np.dtype:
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
