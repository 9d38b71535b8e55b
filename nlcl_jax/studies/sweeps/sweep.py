"""A function at every point of a list or a grid of parameters."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from numbers import Integral
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from nlcl_jax.backend.cluster import leave_coordinator
from nlcl_jax.backend.memory import require_memory
from nlcl_jax.host.interrupt import interruptible
from nlcl_jax.host.machine import host_memory
from nlcl_jax.host.progress import progress_bar
from nlcl_jax.numerics.planning.rehearsal import rehearsed
from nlcl_jax.studies.sweeps.chunks import LocalRunner, Runner
from nlcl_jax.studies.sweeps.function import Fn, PointFunction, signature_of
from nlcl_jax.studies.sweeps.identity import Verifier, maker_of
from nlcl_jax.studies.sweeps.layout import DatasetLayout, Dims, checked_layout
from nlcl_jax.studies.sweeps.parameters import POINT, checked_parameters
from nlcl_jax.studies.sweeps.shares import checked_share, collect, run_stored
from nlcl_jax.studies.sweeps.store import Store
from nlcl_jax.studies.sweeps.values import SweepValues
from nlcl_jax.studies.sweeps.workers import WorkerRunner, checked_workers

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import distributed
    import pandas
    import xarray


def sweep(
    fn: Fn,
    axes: Mapping[str, ArrayLike] | None = None,
    *,
    store: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
    progress: bool | Callable[[float], None] | None = None,
    dims: Dims | None = None,
    share: tuple[int, int] | None = None,
    points: "Mapping[str, ArrayLike] | pandas.DataFrame | None" = None,
    coords: Mapping[str, ArrayLike] | None = None,
    grow: bool = False,
    executor: "Executor | distributed.Client | None" = None,
) -> "xarray.Dataset":
    """Evaluate `fn(**point)` at each of the `points` times the product of the `axes`, in compiled batches.

    Args:
        fn: a JAX function of one argument for each name in `axes` and `points`, which returns a dict of arrays.
            It may take gradients. A value may be a dict by species, which gives its variable the dimension `species`.
        axes: the values of each argument, as in `{"a": [0.1, 0.2], "b": np.linspace(0, 1, 50)}`.
        store: a folder that keeps finished chunks, so that the same call resumes. Under `jax.distributed`
            it is required, and must be the same folder for all processes.
        chunk: points in one call of the compiled program. By default it suits the device.
        progress: whether to draw a bar (by default, on a terminal), or a function of the fraction done.
        dims: names for the dimensions of array-valued outputs and points, as in `{"rho": ("t", "x")}`.
        share: `(index, count)` for one of `count` independent jobs with the same `store`, numbered from 0.
            It computes every `count`-th point and waits for no other job.
        points: a dict of arrays, or a DataFrame, whose first axes are equally long. Point n gets row n of each,
            which may itself be an array.
        coords: coordinates for the names in `dims`, as in `{"x": x}`. A store keeps them.
        grow: whether `store` may take more values at the end of an axis, or more points. It keeps what it has.
        executor: a Dask `Client` or a `concurrent.futures.Executor`, whose workers compute the chunks. This
            process collects and stores them, so the workers need no shared folder.

    Returns:
        A dataset with a variable for each key of `fn`'s dict, over the dimension `point` and then the axes. Points
        at which a run fails or a value is not finite are counted in the attribute `failed_points`, and a warning
        names the cause. With `share`, the points that other jobs have yet to store are NaN, and the attribute
        `missing_points` counts them.
    """
    _check_options(store, chunk, progress, dims, coords, grow)
    mine, parameters = checked_share(share, store), checked_parameters(axes, points)
    workers, chunk = None if executor is None else checked_workers(executor), chunk and int(chunk)
    bar = nullcontext(progress) if callable(progress) else progress_bar("sweep", progress)
    with jax.set_mesh(None), interruptible():  # a sweep lays its own mesh over the devices
        if mine.gathers:
            leave_coordinator()
        with rehearsed(fn, parameters.outermost()):
            function = PointFunction(fn, signature_of(parameters.columns))
        layout = checked_layout(
            parameters, function.outputs, dims or {}, {**_row_labels(points), **(coords or {})}
        )
        _check_room(layout)
        values, own = SweepValues(layout), math.ceil(parameters.size * len(mine.residues) / mine.period)
        runner: Runner = (
            WorkerRunner(function, parameters, chunk, workers)
            if workers
            else LocalRunner(function, parameters, chunk, own)
        )
        with bar as report:
            if store is None:
                collect(runner.run(np.arange(values.size)), values, report)
            else:
                opened = Store.open(store, values, maker_of(function), grow)
                run_stored(
                    opened, Verifier(opened.folder, values, function, runner.run), runner, mine, report
                )
    if values.failed.any():
        warnings.warn(values.failures(), RuntimeWarning, stacklevel=2)
    return values.dataset()


def _row_labels(points: Any) -> dict[str, ArrayLike]:
    """The index of a DataFrame as the coordinate of the points, unless it only counts them."""
    index: Any = getattr(points, "index", None)
    if getattr(index, "nlevels", None) != 1 or np.array_equal(index, np.arange(len(points))):
        return {}
    return {POINT: np.asarray(index)}


def _check_options(
    store: object, chunk: object, progress: object, dims: object, coords: object, grow: object
) -> None:
    if chunk is not None and (isinstance(chunk, bool) or not isinstance(chunk, Integral)):
        raise TypeError(f"chunk must be a whole number of points, or None, not {chunk!r}.")
    if chunk is not None and int(chunk) < 1:
        raise ValueError(f"chunk must be at least 1, not {chunk}.")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False, None or a function, not {progress!r}.")
    if not (dims is None or isinstance(dims, Mapping)):
        raise TypeError('dims must map outputs to the names of their dimensions, as in {"rho": ("t", "x")}.')
    if not (coords is None or isinstance(coords, Mapping)):
        raise TypeError('coords must map the names in dims to their values, as in {"x": x}.')
    if not (store is None or isinstance(store, str | os.PathLike)) or store == "":
        raise TypeError(f"store must be the path of a folder, or None, not {store!r}.")
    if not isinstance(grow, bool | np.bool_):
        raise TypeError(f"grow must be True or False, not {grow!r}.")
    if grow and store is None:
        raise ValueError("grow=True adds to a store, and there is none. Pass store=, the folder to grow.")


def _check_room(layout: DatasetLayout) -> None:
    points = layout.parameters.size
    bookkeeping = 27  # a status, two flags, and the numbers by which the points are ordered
    need = points * (sum(output.nbytes for output in layout.outputs.values()) + bookkeeping)
    cure = "Return less from fn, or split the axes over several sweeps."
    require_memory(need, f"the results of {points:,} points", cure, host_memory())
