"""The averages by a kernel that depends on t and x. Each point has its own weights, from its own kernel."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from nlcl_jax.backend.convolution.banded import Banded
from nlcl_jax.model.equations import Equations
from nlcl_jax.model.functions import with_fields, with_slope
from nlcl_jax.model.quadrature import PANELS
from nlcl_jax.model.varying_kernel import Varying
from nlcl_jax.numerics.mesh.ghost_cells import Location, Mesh, Padded, offsets
from nlcl_jax.numerics.mesh.grid import Grid, overreaches
from nlcl_jax.numerics.mesh.kernel_weights import line_moments
from nlcl_jax.numerics.mesh.reconstruction import Constant, Values
from nlcl_jax.numerics.operators.averages import ConvolutionPlan, FieldAverages
from nlcl_jax.numerics.operators.laws import Laws
from nlcl_jax.numerics.status import Code, first_fault

_CHUNK = 128  # points whose weights are found together, where that is done once; it bounds the memory


class VaryingAverages(FieldAverages):
    """Those of one average. A kernel that does not depend on t is laid out once, and any other in each stage."""

    kernel: Varying
    blend: Float[Array, " taps"] | None  # what the scheme's `reweigh` makes of a lone weight
    fault: Int[
        Array, ""
    ]  # whether a kernel is invalid or past its reach, at the time for which it is laid out
    grid: Grid = eqx.field(static=True)
    profile: Constant = eqx.field(static=True)
    ring: bool = eqx.field(static=True)
    gradient: bool = eqx.field(static=True)
    moves: bool = eqx.field(static=True)  # whether it must be laid out again for another time

    def __init__(
        self,
        plan: ConvolutionPlan,
        equations: Equations,
        kernels: Sequence[Any],
        grids: tuple[Grid, ...],
        profile: Constant,
        reweigh: Callable[[Array], Array],
        dtype: DTypeLike,
        start: Array,
    ) -> None:
        (average,), (window,) = {r.average for r in plan.entries}, plan.windows
        mean, spread = equations.averages[average], plan.spread - profile.spread
        self.plan, self.starts, self.error, self.kernel = plan, (-window.left,), None, kernels[average]
        self.grid, self.profile, self.ring = grids[0], profile, equations.periodic(0)
        self.gradient, self.moves = mean.gradient, mean.moves
        self.blend = reweigh(jnp.zeros(2 * spread + 1).at[spread].set(1)) if spread else None
        self.convolutions, self.peaks, self.gains, self.fault = self._laid_out(start.astype(dtype))

    def _weights(self, t: Array, offset: Array, x: Array) -> tuple[list[Array], Array]:
        """The weights of one point, for the means and any slopes; and the fault of its kernel."""
        h, (window,), degree = self.grid.h, self.plan.windows, self.profile.degree
        # In every stage, knots and hundreds of panels would cost more than the rest of the step.
        panels, points = (PANELS // 2, degree + 2) if self.moves else (PANELS, None)
        seen_from = lambda x: self.kernel.at(t.astype(float), x).integrated(panels)
        moments = lambda kernel, slope: line_moments(kernel, h, window, degree, offset, slope, points)
        found = moments(kernel := seen_from(x), self.gradient)
        if self.gradient:  # the average also changes because the kernel does
            found += with_slope(lambda x: moments(seen_from(x), False), x)[1]
        weights = self.profile.filters(found)
        if (blend := self.blend) is not None:
            shifts = range(-(len(blend) // 2), len(blend) // 2 + 1)
            weights = [sum(blend[k] * jnp.roll(w, by) for k, by in enumerate(shifts)) for w in weights]  # type: ignore[misc]
        fault = first_fault(
            (~kernel.valid(), Code.INVALID_PARAMETER),
            (overreaches(kernel.support(), self.kernel.support(), h), Code.KERNEL_PAST_REACH),
        )
        return [w.astype(t.dtype) for w in weights], fault

    def _row(self, t: Array, location: Location, offset: Array) -> tuple[Any, Array, Array, Array]:
        """For one Gauss point of each face or cell: the filters, their peak and gain, and any fault."""
        cells = self.grid.cells
        index = jnp.arange(cells + 1, dtype=float)
        last = cells - 1 if location is None else 0 if self.ring else cells  # no kernel is asked for outside
        x, one = (
            self.grid.position(jnp.where(index == cells, last, index) + offset),
            partial(self._weights, t, offset),
        )
        if self.moves or cells < _CHUNK:
            weights, faults = jax.vmap(one, out_axes=-1)(x)
        else:
            chunks = jax.lax.map(
                jax.checkpoint(jax.vmap(one)), jnp.pad(x, (0, -x.size % _CHUNK), "edge").reshape(-1, _CHUNK)
            )
            weights, faults = jax.tree.map(lambda u: u.reshape(-1, *u.shape[2:])[: x.size].T, chunks)
        filters = tuple(Banded(w, cells + 1) for w in weights)
        return filters, *filters[0].sizes(), faults.max()

    def _laid_out(self, t: Array) -> tuple[Any, Array, Array, Array]:
        def entry(location: Location) -> tuple[Any, Array, Array, Array]:
            at, row = (
                np.array([at for (at,), _ in offsets(self.profile, 1, location)]),
                partial(self._row, t, location),
            )
            return jax.vmap(row)(jnp.asarray(at, float)) if at.size > 1 else row(jnp.asarray(at[0], float))

        filters, *rest = zip(*(entry(r.location) for r in self.plan.entries), strict=True)
        peaks, gains, faults = (jnp.stack([value.max() for value in each]) for each in rest)
        return filters, peaks, gains, faults.max()

    def at(self, t: Array) -> FieldAverages:
        if not self.moves:
            return self
        convolutions, peaks, gains, fault = self._laid_out(t)
        return with_fields(
            self, convolutions=convolutions, peaks=peaks, gains=gains, fault=fault, moves=False
        )

    def __call__(self, laws: Laws, mesh: Mesh, padded: Sequence[Padded], t: Array) -> list[Values]:
        return FieldAverages.__call__(self.at(t), laws, mesh, padded, t)


def kernel_fault(fields: Sequence[FieldAverages], otherwise: Any) -> Int[Array, ""]:
    """The fault of a kernel that varies, as it is laid out; if there is none, `otherwise`."""
    for field in fields:
        if isinstance(field, VaryingAverages):
            otherwise = (
                field.fault if otherwise is None else jnp.where(field.fault != 0, field.fault, otherwise)
            )
    return otherwise
