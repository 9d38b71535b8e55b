"""The uniform grid of one axis, and the window of cells that a kernel can see from a face."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.tracing import concretised, eagerly, is_traced
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Domain, Interval, Scalar
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import PlaneKernel, supports
from nlcl_jax.model.varying_kernel import Varying

FEWEST_CELLS = 3
CellCounts = int | tuple[int, int]
# r for [−r, r], a pair, a pair for each axis, or one of these for each average.
GivenReach = float | Sequence["GivenReach"] | Mapping[str, "GivenReach"] | None
Offset = float | Float[Array, ""]  # of a point past a face, in cells
Index = TypeVar("Index", float, np.ndarray, Array)


class Grid(NamedTuple):
    """`cells` equal cells between `lo` and `hi`, which are measured from `origin`."""

    lo: float
    hi: float
    cells: int
    origin: float = 0.0

    @property
    def h(self) -> float:
        return (self.hi - self.lo) / self.cells

    def faces(self) -> Float[Array, " faces"]:
        """Measured from the origin."""
        return self.lo + self.h * jnp.arange(self.cells + 1, dtype=float)

    def centres(self) -> np.ndarray:
        return self.position(np.arange(self.cells) + 0.5)

    def position(self, index: Index) -> Index:
        """The x that lies `index` cells past the first face."""
        return (self.origin + self.lo) + self.h * index


def cell_count(grids: tuple[Grid, ...]) -> int:
    return math.prod(grid.cells for grid in grids)


def grids_for(domain: Domain, cells: CellCounts) -> tuple[Grid, ...]:
    """A grid for each axis. One far from zero is measured from its own end, for the sake of float32."""
    intervals = checks.intervals(domain)
    counts = tuple(cells) if isinstance(cells, tuple | list | np.ndarray) and np.ndim(cells) else (cells,)
    if len(counts) != len(intervals):
        wanted = "one whole number on the line" if len(intervals) == 1 else "a pair (nx, ny) in the plane"
        raise TypeError(f"cells must be {wanted}, got {cells!r}.")
    origins = [lo if abs(lo) > 4 * (hi - lo) else 0.0 for lo, hi in intervals]
    return tuple(
        Grid(lo - origin, hi - origin, checks.count(count, "cells", FEWEST_CELLS), origin)
        for (lo, hi), count, origin in zip(intervals, counts, origins, strict=True)
    )


class Window(NamedTuple):
    """How many cells on each side of a face carry a weight."""

    left: int
    right: int

    @property
    def taps(self) -> int:
        return self.left + self.right

    def edges(self, offset: Offset) -> Float[Array, " edges"]:
        """The edges of its cells, counted in cells to the right of a point `offset` past the face."""
        return jnp.arange(-self.left, self.right + 1, dtype=float) - offset


def round_up(count: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, ..., so that similar sizes share one compilation."""
    step = 2 ** max((count - 1).bit_length() - 2, 0)
    return -(-count // step) * step


def _given_reach(reach: GivenReach) -> Interval:
    if isinstance(reach, tuple | list) and len(reach) == 2:
        a, b = (checks.concrete(end, "reach") for end in reach)
        if a > b:
            raise ValueError(
                f"reach ({a}, {b}) is reversed. Give the left bound of the kernel's support first."
            )
        return a, b
    if (b := checks.concrete(reach, "reach")) < 0:
        raise ValueError(f"reach must not be negative, got {b}. For one side only, give a pair (a, b).")
    return -b, b


def overreaches(support: tuple[Scalar, Scalar], reach: tuple[Scalar, Scalar], h: float) -> Bool[Array, ""]:
    """Whether a support leaves its reach by more than rounding."""
    (a, b), (lo, hi) = support, reach
    rounding = 1e-4 * h + 4 * float(jnp.finfo(jnp.result_type(float)).eps) * (jnp.abs(a) + jnp.abs(b))
    return (a < lo - rounding) | (b > hi + rounding)


def resolve_reach(
    kernel: Kernel | PlaneKernel, grids: tuple[Grid, ...], reach: GivenReach
) -> tuple[tuple[Interval, ...], tuple[Window, ...]]:
    """For each axis, the interval that the kernel's support must stay in, and a window that covers it."""
    if reach is not None:
        nested = np.shape(np.array(reach, object)) == (len(grids), 2)
        parts = reach if nested and isinstance(reach, Sequence) else [reach] * len(grids)
        bounds = list(map(_given_reach, parts))
        own = False
    elif isinstance(kernel, Varying) and kernel.reach is None:
        raise ValueError(
            "a kernel that depends on t and x needs a reach that holds its support at all times and places. "
            "Give one, such as reach=(-0.3, 0) for a look-ahead of at most 0.3. The theory takes only fixed "
            "kernels, such as kernel(0.0, 0.0)."
        )
    else:
        if is_traced(kernel := concretised(kernel)):
            ends = supports(kernel, len(grids))
        else:
            with eagerly():
                ends = supports(kernel, len(grids))
        known = lambda end, unknown: unknown if is_traced(end) else float(end)
        bounds = [
            (known(a, g.lo - g.hi), known(b, g.hi - g.lo)) for (a, b), g in zip(ends, grids, strict=True)
        ]
        own = not is_traced(ends)

    def side(extent: float, h: float) -> int:
        # The window ends strictly past the support, so an end that lies on a face has a weight on both sides.
        cells = math.floor(min(max(extent, 0.0) / h, 1e15) + 1e-3) + 1
        if not own or len(grids) == 1:
            return round_up(cells) if own else cells
        return min(round_up(cells), -(-cells // 8) * 8)  # in the plane a window costs as its square

    return tuple(bounds), tuple(
        Window(side(b, g.h), side(-a, g.h)) for (a, b), g in zip(bounds, grids, strict=True)
    )
