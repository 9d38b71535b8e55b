"""What a grid makes of obstacles: which faces stay open, and which walls and passages it gets wrong."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np
from jax.typing import DTypeLike

from nlcl_jax.backend.compiling import once, remembered
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.landmarks import Landmarks, Spans
from nlcl_jax.backend.formulas.sampling import Formula, Path
from nlcl_jax.backend.formulas.stand_ins import Place, members, search
from nlcl_jax.backend.tracing import eagerly, is_traced
from nlcl_jax.model.equations import PLACE, Equations
from nlcl_jax.numerics.mesh.cell_data import cells_inside
from nlcl_jax.numerics.mesh.grid import Grid, cell_count

_WIDTH_ERROR = 0.05  # by which the width of a passage may be off
_PILLAR_ERROR = 0.2  # and that of the room beside obstacles which stand free, and cover less than half of it
_FINE = 64  # samples in a cell, to measure a width
_TIP = 2  # cells by which a corner may stick out of the staircase


_solid = once(1, lambda layout: cell_count(layout[0]))(lambda inside, layout: cells_inside(inside, *layout))


def solid_mask(inside: TracedFunction, grids: tuple[Grid, ...], dtype: DTypeLike) -> np.ndarray:
    """As the run will have it. NumPy could round a centre that lies on an edge the other way."""
    with eagerly(), jax.debug_nans(False):
        return np.broadcast_to(_solid(inside, (grids, dtype)), [grid.cells for grid in grids])


def open_points(
    equations: Equations,
    grids: tuple[Grid, ...],
    solid: np.ndarray | None,
    x: Sequence[np.ndarray],
    axis: int | None,
) -> tuple[np.ndarray, ...]:
    """The mesh of `x` as one row of points at which a run reads its laws: open faces across an axis, or open cells."""
    mesh = [values.ravel() for values in np.meshgrid(*x, indexing="ij")]
    closed = np.zeros([grid.cells for grid in grids], bool) if solid is None else solid
    if axis is not None:
        ends = [all(one.sides[axis][end].closed for one in equations.species) for end in (0, 1)]
        beside = np.pad(closed, [(int(k == axis),) * 2 for k in range(len(grids))], constant_values=ends)
        closed = np.delete(beside, 0, axis) | np.delete(beside, -1, axis)
    shifts = [0.0 if k == axis else 0.5 for k in range(len(grids))]
    index = [
        np.clip(np.rint((values - grid.position(shift)) / grid.h), 0, count - 1).astype(int)
        for values, grid, shift, count in zip(mesh, grids, shifts, closed.shape, strict=True)
    ]
    moved = closed[tuple(index)]
    if moved.any() and (free := np.flatnonzero(~closed)).size:
        spread = free[np.linspace(0, free.size - 1, moved.sum()).astype(int)]
        for own, new in zip(index, np.unravel_index(spread, closed.shape), strict=True):
            own[moved] = new
    # In the plane a landmark is often a corner of cells, where no flux is read and a direction may be undefined.
    return tuple(
        np.where(moved | (len(grids) > 1), grid.position(own + shift), values).astype(values.dtype)
        for values, grid, own, shift in zip(mesh, grids, index, shifts, strict=True)
    )


def _at(grids: tuple[Grid, ...], index: Sequence[np.ndarray]) -> dict[Path, np.ndarray]:
    """The points that lie so many cells past the first centre."""
    return {
        (PLACE, k): grid.position(own + 0.5) for k, (grid, own) in enumerate(zip(grids, index, strict=True))
    }


def _place(grids: tuple[Grid, ...], index: np.ndarray) -> Place:
    return {path: float(x) for path, x in _at(grids, list(index)).items()}


def _links(inside: Formula, grids: tuple[Grid, ...], solid: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis, which pairs of neighbouring centres are both open, or both `solid`; and which of those are cut.

    However thin the thing between two centres is, a value inside the formula changes sign at its edge.
    """
    paths, shape = [(PLACE, k) for k in range(len(grids))], [grid.cells for grid in grids]
    signs = lambda at: [own > 0 for own in inside.switches(inside.slots(at), paths)]
    centres = _at(grids, np.indices(shape, sparse=True))
    alike, at_centres, found = (inside(centres) != 0) == solid, signs(centres), []
    for axis in range(len(grids)):
        pairs = np.delete(alike, 0, axis) & np.delete(alike, -1, axis)
        changes = [np.diff(np.broadcast_to(own, shape), axis=axis) & pairs for own in at_centres]
        which, *index = np.nonzero(changes)
        along = lambda share, index=index, axis=axis: _at(
            grids, [i + share * (k == axis) for k, i in enumerate(index)]
        )
        sign = lambda share, which=which, along=along: np.array(
            np.broadcast_arrays(which, *signs(along(share)))
        )[which + 1, np.arange(which.size)]
        share, cut = np.zeros(which.size), np.zeros_like(pairs)
        first = sign(share)
        for halvings in range(1, 21):
            share = np.where(sign(share + 0.5**halvings) == first, share + 0.5**halvings, share)
        # Just before and just past the edge, but not on it: two parts that touch leave no gap.
        other = (
            (inside(along(share + np.array([[-1e-5], [1e-5]]).clip(-share, 1 - share))) != 0) != solid
        ).any(axis=0)
        cut[tuple(own[other] for own in index)] = True
        found.append((pairs, cut))
    return found


def _missed(inside: Formula, grids: tuple[Grid, ...], solid: bool) -> Place | None:
    """A wall between open cells, or a gap between `solid` ones, that is more than the tip of a corner."""
    with np.errstate(all="ignore"):
        links = _links(inside, grids, solid)
    for axis, (_, cut) in enumerate(links):
        if len(grids) == 2:
            (pairs, cut), (rungs, rungs_cut) = (
                [m.T if axis else m for m in links[k]] for k in (axis, 1 - axis)
            )
            whole, sideways = pairs & ~cut, (rungs & ~rungs_cut)[1:] & (rungs & ~rungs_cut)[:-1]
            for _ in range(_TIP):  # a cut link counts as whole if a way leads round it
                whole = (
                    whole
                    | np.pad(whole[:, 1:] & sideways, [(0, 0), (0, 1)])
                    | np.pad(whole[:, :-1] & sideways, [(0, 0), (1, 0)])
                )
            cut = (cut & ~whole).T if axis else cut & ~whole
        if cut.any():
            return _place(grids, np.argwhere(cut)[0] + 0.5 * (np.arange(len(grids)) == axis))
    return None


def _speck(inside: Landmarks, grids: tuple[Grid, ...]) -> Place | None:
    """A solid landmark with no solid cell near it."""
    index = [
        ((inside.mesh.get((PLACE, k), grid.position(0.5)) - grid.position(0.5)) / grid.h)
        for k, grid in enumerate(grids)
    ]
    points = np.array(
        [np.clip(i, -0.499, g.cells - 0.501) for i, g in zip(np.broadcast_arrays(*index), grids, strict=True)]
    )
    points = points.reshape(len(grids), -1)
    nudges = 1e-5 * (2 * np.indices([2] * len(grids)).reshape(len(grids), -1, 1) - 1)
    points = points[:, (inside.fn(_at(grids, list(points[:, None] + nudges))) != 0).all(axis=0)]
    reach = _TIP if len(grids) == 2 else 1
    around = (
        np.rint(points)[:, None] + np.indices([2 * reach + 1] * len(grids)).reshape(len(grids), -1, 1) - reach
    )
    cells = [np.clip(own, 0, grid.cells - 1) for own, grid in zip(around, grids, strict=True)]
    alone = ~(inside.fn(_at(grids, cells)) != 0).any(axis=0)
    return _place(grids, points[:, alone][:, 0]) if alone.any() else None


@remembered
def _thin(inside: Landmarks, grids: tuple[Grid, ...], solid: bool) -> Place | None:
    return _missed(inside.fn, grids, solid) or (None if solid else _speck(inside, grids))


@remembered
def _misdrawn(inside: Formula, grids: tuple[Grid, ...], mask: bytes) -> str | None:
    """The narrowest cross-section whose open cells do not add up to its true width."""
    solid = np.frombuffer(mask, bool).reshape([grid.cells for grid in grids])
    for axis, (along, across) in enumerate((grids, grids[::-1])):
        rows = solid.T if axis else solid
        counted, gaps = (~rows).sum(axis=1), (np.diff(~rows * 1, prepend=0) > 0).sum(axis=1)
        # Each gap is off by a cell at most, so a wide one need not be measured.
        lines = np.flatnonzero(rows.any(axis=1) & (gaps > _WIDTH_ERROR * (counted - gaps)) & (gaps > 0))
        lines = lines[np.argsort(counted[lines], kind="stable")][: max(2**20 // (_FINE * across.cells), 4)]
        beside = np.clip(lines + np.array([[0], [-1], [1]]), -0.499, along.cells - 0.501)
        index = [beside[..., None], (np.arange(_FINE * across.cells) + 0.5) / _FINE - 0.5]
        width, *neighbours = (inside(_at(grids, index[::-1] if axis else index)) == 0).sum(axis=-1) / _FINE
        allowed = np.where((gaps[lines] > 1) & (width > across.cells / 2), _PILLAR_ERROR, _WIDTH_ERROR)
        wrong = np.abs(counted[lines] - width) > allowed * width + gaps[lines] / _FINE / 2
        for k in np.flatnonzero(wrong & (width <= np.min(neighbours, axis=0) + 2 / _FINE))[:1]:
            return (
                f"the obstacles leave a passage {width[k] * across.h:.3g} wide at {'xy'[axis]} = "
                f"{along.position(lines[k] + 0.5):.6g}, but its cells are {counted[lines[k]] * across.h:.3g} wide, "
                f"so its flow is off by about {abs(counted[lines[k]] / width[k] - 1):.0%}. Choose cells whose faces "
                "lie on its edges, or use more cells."
            )
    return None


def obstacle_faults(
    inside: TracedFunction, grids: tuple[Grid, ...], dtype: DTypeLike
) -> Iterator[tuple[str, Place]]:
    """Messages, in which {place} stands for the place beside them."""
    spans: Spans = {(PLACE, k): (grid.position(0), grid.position(grid.cells)) for k, grid in enumerate(grids)}
    for solid, what, effect in (
        (False, "wall or post", "mass passes through"),
        (True, "passage", "it is closed"),
    ):
        if place := search(inside, spans, partial(_thin, grids=grids, solid=solid)):
            yield (
                f"the obstacles' inside(x) has a narrow {what} {{place}} that lies between the centres of cells, so "
                f"{effect}. Use more cells, or widen it.",
                place,
            )
            return
    for member in (member for member in members(inside) if not is_traced(member)):
        if (mask := solid_mask(member, grids, dtype)).all():
            yield "the obstacles' inside(x) is true, or positive, in every cell, so no cell is open.", {}
            return
        if len(grids) == 2 and (message := _misdrawn(Formula(member), grids, mask.tobytes())):
            yield message, {}
            return
