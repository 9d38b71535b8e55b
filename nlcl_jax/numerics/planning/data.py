"""Initial data, however they were written, made ready for a grid."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.backend.formulas.functions import TracedFunction, mixes_points, trace
from nlcl_jax.backend.formulas.reuse import kept, reused
from nlcl_jax.backend.tracing import eagerly
from nlcl_jax.model.functions import Function, real, watch_jumps
from nlcl_jax.model.initial import CellAverages, Datum, PlaneProfile, Profile, Steps
from nlcl_jax.model.quadrature import gauss_rule
from nlcl_jax.numerics.mesh.grid import Grid


def datum_on(
    initial: Any, grids: tuple[Grid, ...], name: str = "initial(x)"
) -> tuple[Datum | PlaneProfile, np.dtype]:
    """Something with `on_cells`, in the grids' own coordinates, and the precision that it was written in."""
    if isinstance(initial, Steps):
        values = {
            (type(value), jax.typeof(value) if isinstance(value, jax.Array) else 0): value
            for *_, value in initial.pieces
        }
        return initial.as_table(grids[0].origin), jnp.result_type(float, *values.values())
    if isinstance(initial, Datum):
        return initial, jnp.result_type(float)
    if callable(initial):
        return _of_function(initial, grids, name)
    if np.ndim(initial) == 0:
        if len(grids) == 1:
            return Steps((-np.inf, np.inf, initial)).as_table(0.0), jnp.result_type(float, initial)
        return _of_function(lambda x: initial, grids, name)
    return _of_array(initial, grids)


def _of_array(values: Any, grids: tuple[Grid, ...]) -> tuple[CellAverages, np.dtype]:
    cells = tuple(grid.cells for grid in grids)
    if values.shape != cells:
        has = f"length {values.size}" if values.ndim == 1 else f"shape {values.shape}"
        raise ValueError(
            f"initial has {has}, but cells = {cells[0] if len(cells) == 1 else cells}. An array datum holds one "
            "average for each cell; to change the grid freely, give Steps or a function of x."
        )
    return CellAverages.unchecked(values, (grids[0].lo, grids[0].hi)), jnp.result_type(float, values)


def _of_function(fn: Function, grids: tuple[Grid, ...], name: str) -> tuple[Datum | PlaneProfile, np.dtype]:
    widest, line, written = jnp.result_type(float), len(grids) == 1, []

    def call(x: tuple[jax.Array, ...]) -> jax.Array:
        value = real(given := fn(x[0] if line else jnp.stack(x)), widest)
        written.append(jnp.result_type(float, given))
        return value

    try:
        point = (jax.ShapeDtypeStruct((), widest),) * len(grids)
        traced, dtype = reused(fn, point, lambda: (trace(call, name, point), written[-1]))
    except (TypeError, ValueError) as error:
        try:
            with eagerly():
                values = _on_host(fn, grids)
        except Exception:  # the user's function may fail in any way; the first error says what to write
            raise error from None
        return _of_array(values, grids)
    if line and _mixes(fn, traced):
        return _of_array(jnp.asarray(fn(jnp.asarray(grids[0].centres()))) * 1.0, grids)
    traced, origin = watch_jumps(traced, name, 0), tuple(grid.origin for grid in grids)
    return Profile.unchecked(traced, origin[0]) if line else PlaneProfile.unchecked(traced, origin), dtype


def _mixes(fn: Function, traced: TracedFunction) -> bool:
    """Whether it was written for the whole array of points."""
    code: Any = getattr(getattr(fn, "func", fn), "__code__", type(fn))
    return kept((traced.program, code), lambda: mixes_points(fn, 1, jnp.result_type(float)))


def _on_host(fn: Function, grids: tuple[Grid, ...]) -> np.ndarray:
    """The cell averages of a function that JAX cannot trace. One that needs all points at once gets the centres."""

    def on_array(*x: np.ndarray) -> np.ndarray:
        values: Any = np.ma.asarray(fn(x[0] if len(x) == 1 else np.stack(x)))
        return (
            values.astype(np.result_type(values, 1.0), casting="same_kind").filled(np.nan).reshape(x[0].shape)
        )

    one_by_one = np.vectorize(lambda *x: float(fn(x[0] if len(x) == 1 else np.array(x))), otypes=[float])
    centres = np.meshgrid(*(grid.centres() for grid in grids), indexing="ij")
    sample: Callable[..., np.ndarray] = on_array
    try:
        whole = on_array(*centres)
    except Exception:
        sample = one_by_one
    else:
        thirds = [slice(0, len(whole) // 3 + 1), slice(len(whole) // 3, None, 2), slice(None, None, -1)]
        if not all(
            np.allclose(on_array(*(x[part] for x in centres)), whole[part], 1e-9, 0) for part in thirds
        ):
            return whole
    nodes, weights = gauss_rule(8 if len(grids) == 1 else 4)
    total = np.zeros(())
    for index in np.ndindex(*[nodes.size] * len(grids)):
        at = [x + (nodes[k] - 0.5) * grid.h for x, k, grid in zip(centres, index, grids, strict=True)]
        total = total + float(weights[list(index)].prod()) * sample(*at)
    return total
