"""The derivative of each row's field in its width, by forward-mode autodiff through `solve`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from nlcl_jax.model.equations import kernels_of
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.solve import solve
from nlcl_jax.studies.accuracy.refinement import Level
from nlcl_jax.studies.fields import Field, last_field
from nlcl_jax.studies.limit.bands import bands_of
from nlcl_jax.studies.limit.family import KernelFamily, with_kernels


def check_differentiable(problem: Problem | System, family: KernelFamily) -> None:
    """Refuse, before any run, a family that cannot take a traced width."""

    def build(width: jax.Array) -> None:
        for kernel in kernels_of(with_kernels(problem, family(width))).values():
            kernel.traced()

    try:
        jax.eval_shape(build, jax.ShapeDtypeStruct((), jnp.result_type(float)))
    except (TypeError, IndexError) as error:
        raise TypeError(
            "slopes=True differentiates kernel_family, so it must take a JAX number as its width. Write it with "
            "jax.numpy, and without `if`, float(), math or NumPy on the width."
        ) from error


def field_slopes(
    problems: list[Problem | System],
    family: KernelFamily,
    widths: Float[np.ndarray, " widths"],
    level: Level,
    time: float,
    options: dict[str, Any],
) -> Iterator[tuple[int, Field]]:
    """The number of each width and its field's derivative, as they finish. Each band of widths is one `vmap`."""
    options = options | {"cells": level.cells, "tolerance": 0.0}
    steps = (time - options.get("start", 0.0)) / options["dt"]
    for band in bands_of(problems, level.cells, steps, 0.0):

        def field(width: jax.Array, reach: tuple[float, float] = band.reach) -> Any:
            run = solve(
                with_kernels(problems[0], family(width)), level.scheme, [time], reach=reach, **options
            )
            return run.averages if options["averages"] else run.rho

        slope = lambda width, field=field: jax.jvp(field, (width,), (jnp.ones_like(width),))[1]
        slopes = jax.device_get(jax.vmap(slope)(jnp.asarray(np.take(widths, band.members))))
        for k, member in enumerate(band.members):
            yield member, last_field(jax.tree.map(lambda own, k=k: own[k], slopes))
