"""The averages c = η ∗ J(ρ), wherever a speed or a source reads them."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from nlcl_jax.backend.convolution.banded import Banded
from nlcl_jax.backend.convolution.coarse import Coarse, coarse_error, stride_for
from nlcl_jax.backend.convolution.line import Convolution, Shifts, choose
from nlcl_jax.backend.convolution.plane import PlaneDirect, PlaneFourier, choose_in_plane
from nlcl_jax.backend.convolution.plateau import PLATEAU_TAPS, Plateau
from nlcl_jax.backend.decisions import decided
from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import join, keep, materialise, part
from nlcl_jax.model.equations import AVERAGES, PLACE, STATE, TIME, Equations
from nlcl_jax.model.kernels import Kernel, LookAhead
from nlcl_jax.numerics.mesh.ghost_cells import Location, Mesh, Padded, offsets, stacked
from nlcl_jax.numerics.mesh.grid import Grid, Window
from nlcl_jax.numerics.mesh.kernel_weights import moments
from nlcl_jax.numerics.mesh.reconstruction import Constant, Values, limited_slope
from nlcl_jax.numerics.operators.laws import Laws

Filters = tuple[Convolution | PlaneDirect, ...]  # for the means, and then for any slopes


class AverageEntry(NamedTuple):
    """One entry of one average, in one location."""

    average: int
    entry: int
    location: Location


class ConvolutionPlan(NamedTuple):
    """The entries of one field, which share a window, a method, and the field's transform."""

    field: int
    entries: tuple[AverageEntry, ...]
    windows: tuple[Window, ...]
    method: type
    stride: int  # of a coarse convolution, or 1
    spread: int = 0  # the cells by which the scheme and its profile widen a kernel, on each side
    free: bool = False  # whether another method may be used, where the kernels allow a faster one


def plans(
    equations: Equations,
    grids: tuple[Grid, ...],
    windows: Sequence[tuple[Window, ...]],
    profile: Constant,
    spread: int,
    local: bool,
    convolution: str,
    tolerance: float,
    shown: bool,
) -> tuple[ConvolutionPlan, ...]:
    """What must be convolved, and how. With `local`, an average by `Dirac()` needs no convolution.

    They are the averages that the laws read, or with `shown` all averages, in the cells.
    """
    choose(convolution, 1)  # a misspelt name is an error even if nothing is convolved

    def read(k: int, e: int, location: Location) -> bool:
        if shown:
            return location is None
        if location is None:
            return any(one.source and one.source.degree((AVERAGES, k, e)) for one in equations.species)
        return any(
            term.speed.degree((STATE, k, e)) for one in equations.species for term in one.terms[location]
        )

    def seen(r: AverageEntry, axis: int) -> Window:
        """A point inside a cell sees one more to the right, and a gradient one more each way along its axis."""
        window, extra = windows[r.average][axis], equations.averages[r.average].gradient and r.entry == axis
        return Window(window.left + extra, window.right + extra + (r.location != axis))

    # Averages of one field share their transform, but one whose kernel varies has a plan to itself.
    groups: dict[tuple[int, int], list[int]] = {}
    for k, mean in enumerate(equations.averages):
        if not (local and mean.dirac):
            groups.setdefault((mean.field, k if mean.varies else -1), []).append(k)
    found = []
    for (field, _), group in sorted(groups.items()):
        entries = tuple(
            AverageEntry(k, e, location)
            for k in group
            for e in range(equations.averages[k].entries)
            for location in (*range(len(grids)), None)
            if read(k, e, location)
        )
        if not entries:
            continue
        hull = tuple(
            Window(*(max(side) + spread for side in zip(*(seen(r, axis) for r in entries), strict=True)))
            for axis in range(len(grids))
        )
        method: type
        if equations.averages[group[0]].varies:
            if convolution != "auto":
                raise ValueError(
                    f'convolution="{convolution}" needs the same weights everywhere, but a kernel depends on t and x. '
                    'Use "auto".'
                )
            method, stride = Banded, 1
        elif len(grids) == 1:
            method = choose(
                convolution, hull[0].taps, shared=len(entries) > 1 or profile.sloped, skipped=tolerance > 0
            )
            steep = any(equations.averages[r.average].gradient for r in entries)
            stride = 1 if steep else stride_for(hull[0].taps, tolerance)
        else:
            method, stride = choose_in_plane(convolution, hull[0].taps * hull[1].taps), 1
        found.append(ConvolutionPlan(field, entries, hull, method, stride, spread, convolution == "auto"))
    return tuple(found)


def _covered(kernel: Kernel, h: float, left: int, location: Location) -> tuple[Any, Array, int]:
    """The first tap of a window that a kernel's support may touch, the tap after the last, and the doubt in these.

    An end that lies on a cell edge has a derivative on both sides of it, and `Dirac()` has mass on both. Only a
    look-ahead begins at a tap that is known when the program is compiled.
    """
    a, b = kernel.support()
    tap = lambda cells: left + decided(jnp.floor(jax.lax.stop_gradient(cells)).astype(jnp.int32))
    first = left if isinstance(kernel, LookAhead) else tap(-b / h - 1e-3)
    return first, tap(-a / h + 1e-3) + 1 + int(location is None), 2 + int(location is None)


class FieldAverages(Tree):
    """The convolutions of one `ConvolutionPlan`."""

    plan: ConvolutionPlan = eqx.field(static=True)
    starts: tuple[int, ...] = eqx.field(static=True)  # the first cell that they read, on each axis
    # The filters of each entry. Their arrays have a first axis if the entry has several Gauss points.
    convolutions: tuple[Filters, ...]
    peaks: Float[Array, " entries"]  # how strongly one row of cells can act on each entry
    gains: Float[Array, " entries"]  # and how strongly all can together
    error: Float[Array, ""] | None  # the most by which coarsening changes c, over max|J|

    def __init__(
        self,
        plan: ConvolutionPlan,
        equations: Equations,
        kernels: Sequence[Any],
        grids: tuple[Grid, ...],
        profile: Constant,
        reweigh: Callable[[Array], Array],
        dtype: DTypeLike,
    ) -> None:
        axes, h = len(grids), tuple(grid.h for grid in grids)
        rings = [plan.method is PlaneFourier and equations.periodic(axis) for axis in range(axes)]
        self.plan = plan
        self.starts = tuple(0 if ring else -w.left for w, ring in zip(plan.windows, rings, strict=True))

        weights: dict[AverageEntry, list[Array]] = {}  # for the means and any slopes, each by Gauss point
        for k in dict.fromkeys(r.average for r in plan.entries):
            points = [
                (r, at)
                for r in plan.entries
                if r.average == k
                for at, _ in offsets(profile, axes, r.location)
            ]
            readers, places = zip(*points, strict=True)
            along = [r.entry for r in readers] if equations.averages[k].gradient else None
            found = moments(kernels[k], h, plan.windows, profile.degree, np.array(places), along)
            filters = jax.vmap(lambda each: [reweigh(w).astype(dtype) for w in profile.filters(each)])(found)
            for r in dict.fromkeys(readers):
                weights[r] = [w[readers.index(r) :][: readers.count(r)] for w in filters]

        def convolutions(r: AverageEntry) -> Filters:
            build = (
                partial(self._line, equations, kernels, r, grids[0])
                if axes == 1
                else partial(self._plane, grids, rings)
            )
            both = lambda *own: tuple(build(w, sloped=index > 0) for index, w in enumerate(own))
            return (
                jax.vmap(both)(*weights[r]) if len(weights[r][0]) > 1 else both(*(w[0] for w in weights[r]))
            )

        self.convolutions = tuple(map(convolutions, plan.entries))
        fixed = jax.lax.stop_gradient([weights[r] for r in plan.entries])
        sizes = [jnp.abs(means[0]) for means, *_ in fixed]
        rows = [jnp.moveaxis(size, r.location or 0, 0) for size, r in zip(sizes, plan.entries, strict=True)]
        self.peaks = jnp.stack([size.reshape(len(size), -1).sum(axis=1).max() for size in rows])
        self.gains = jnp.stack([size.sum() for size in sizes])
        errors = jax.vmap(partial(coarse_error, stride=plan.stride))
        self.error = (
            jnp.concatenate([sum(map(errors, own)) for own in fixed]).max() if plan.stride > 1 else None
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release pickled a `Filters` for each Gauss point of an entry."""
        joined = lambda own: jax.tree.map(lambda *u: stacked(u), *own) if isinstance(own[0], tuple) else own
        vars(self).update(state, convolutions=tuple(map(joined, state["convolutions"])))

    def _line(
        self,
        equations: Equations,
        kernels: Sequence[Kernel],
        r: AverageEntry,
        grid: Grid,
        w: Array,
        sloped: bool,
    ) -> Convolution:
        plan, (window,), outputs = self.plan, self.plan.windows, grid.cells + 1
        if plan.stride > 1:
            return Coarse(w, outputs, plan.stride)
        flat = lambda k: kernels[k].polynomial_degree() == 0 and not equations.averages[k].gradient
        plateau = plan.free and window.taps in PLATEAU_TAPS and all(flat(one.average) for one in plan.entries)
        if not (plateau or plan.method is Shifts):
            return plan.method(w, outputs)
        first, last, doubt = _covered(kernels[r.average], grid.h, window.left, r.location)
        if plateau:
            margin = doubt + plan.spread
            return Plateau(w, outputs, first + margin, last - margin, margin + plan.spread, rises=not sloped)
        idle = jnp.stack([first, window.taps - last]) - (
            plan.spread + int(equations.averages[r.average].gradient)
        )
        return Shifts(w, outputs, jnp.clip(idle, 0, window.taps))

    def _plane(self, grids: tuple[Grid, ...], rings: Sequence[bool], w: Array, sloped: bool) -> PlaneDirect:
        outputs = tuple(grid.cells + (not ring) for grid, ring in zip(grids, rings, strict=True))
        if self.plan.method is not PlaneFourier:
            return self.plan.method(w, outputs)
        before = tuple(own.left if ring else None for own, ring in zip(self.plan.windows, rings, strict=True))
        return PlaneFourier(w, outputs, before)

    @property
    def shared(self) -> Convolution | PlaneDirect:
        """One of the convolutions. All have its sizes, and its transform."""
        (means, *_), *_ = self.convolutions
        return means

    @property
    def inputs(self) -> tuple[int, ...]:
        inputs = self.shared.inputs
        return inputs if isinstance(inputs, tuple) else (inputs,)

    def at(self, t: Array) -> "FieldAverages":
        """With the weights, the peaks and the gains of this time."""
        return self

    def _sensed(self, laws: Laws, mesh: Mesh, padded: Sequence[Padded], t: Array) -> list[Values]:
        """The cell averages of J, and then any slopes."""
        fn, extra = laws.equations.fields[self.plan.field], int(mesh.profile.sloped)
        starts, shape = [k - extra for k in self.starts], [n + 2 * extra for n in self.inputs]
        if fn is None or (fn.degree(STATE) <= 1 and not fn.degree(PLACE)):
            means = laws.sensed(
                self.plan.field,
                t,
                (0.0,) * len(shape),
                tuple(mesh.block(one.rho, starts, shape) for one in padded),
            )
        else:  # the average of J(ρ) is not J of the average
            rho = tuple(mesh.inside(Padded(one.rho, None), starts, shape) for one in padded)
            means = mesh.mean(laws.sensed(self.plan.field, t, mesh.points(None, starts, shape), rho), None)
        if fn is not None or len(padded) > 1:
            means = materialise(means)
        if not extra:
            return [means]

        def shifted(along: int, by: int) -> Values:
            cut = lambda u, axis: part(u, 1 + by * (axis == along), self.inputs[axis], mesh.last(axis))
            return reduce(cut, range(len(shape)), means)

        middle = shifted(0, 0)
        return [
            middle,
            *(materialise(limited_slope(shifted(k, -1), middle, shifted(k, 1))) for k in range(len(shape))),
        ]

    def _fitted(self, c: Values, mesh: Mesh, location: Location) -> Values:
        """c cut to its location. The two end faces of a ring get one value, so that rounding opens no leak."""
        for axis, count in enumerate(mesh.shape(location)):
            at = mesh.last(axis)
            if c.shape[at] < count:
                c = join(c, part(c, 0, 1, at), axis=at)
            elif (
                axis == location
                and mesh.rings[axis]
                and (self.plan.method is not Shifts or self.plan.stride > 1)
            ):
                c = jnp.where(mesh.index(axis, 0, count) == count - 1, part(c, 0, 1, at), c)
            else:
                c = part(c, 0, count, at)
        return c

    def __call__(self, laws: Laws, mesh: Mesh, padded: Sequence[Padded], t: Array) -> list[Values]:
        """Each entry."""
        points = lambda r: len(offsets(mesh.profile, len(mesh.grids), r.location))
        shared = self.shared
        if points(self.plan.entries[0]) > 1:
            shared = jax.tree.map(lambda leaf: leaf[0], shared)
        transforms = [shared.transform(u) for u in self._sensed(laws, mesh, padded, t)]

        def at_point(location: Location, filters: Filters) -> Values:
            terms = (w.weigh(u) for w, u in zip(filters, transforms, strict=True))
            return self._fitted(shared.restore(reduce(jnp.add, terms)), mesh, location)

        def entry(r: AverageEntry, filters: Filters) -> Values:
            one = partial(at_point, r.location)
            return keep((jax.vmap(one) if points(r) > 1 else one)(filters))

        return list(map(entry, self.plan.entries, self.convolutions))


def margins(
    fields: Sequence[FieldAverages], grids: tuple[Grid, ...], profile: Constant, width: int
) -> tuple[Window, ...]:
    """The ghost cells that the fields read, and a flux that looks `width` cells each way."""
    return tuple(
        Window(
            max([width, *(profile.halo - field.starts[axis] for field in fields)]),
            max(
                [
                    width,
                    *(
                        profile.halo + field.starts[axis] + field.inputs[axis] - grid.cells
                        for field in fields
                    ),
                ]
            ),
        )
        for axis, grid in enumerate(grids)
    )


def steady(equations: Equations) -> bool:
    """Whether nothing switches in time, so that the averages change smoothly."""
    sudden = lambda name, fn: fn.degree(TIME) if name in ("boundary", "sensed") else fn.may_jump(TIME)
    return not (equations.kernels_move or any(sudden(name, fn) for name, fn in equations.functions()))
