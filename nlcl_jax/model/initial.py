"""Initial data, and their averages over intervals."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.backend.tree import Tree
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval, Numbers, Scalar
from nlcl_jax.model.functions import Function, Printed, as_pytree, pointwise, with_fields
from nlcl_jax.model.labels import is_labelled
from nlcl_jax.model.quadrature import mean_over

Intervals = Float[Array, " intervals"]  # a number for each
_FEW_BLOCKS = 16  # up to so many, comparing each block with each cell compiles sooner than sorting their ends


class Datum(Printed, Tree):
    """An initial density on the line that can be averaged over any interval."""

    @abc.abstractmethod
    def averages(self, left: Intervals, right: Intervals) -> Intervals:
        """The mean density on each [left, right]."""

    def on_cells(self, edges: Float[Array, " cells+1"]) -> Float[Array, " cells"]:
        """The mean density on the cells of the run's grid, which has these edges."""
        return self.averages(edges[:-1], edges[1:])

    def jumps(self) -> Float[Array, " jumps"]:
        """The points at which the density is known to be discontinuous; they may repeat."""
        return jnp.zeros(0)

    def valid(self) -> Bool[Array, ""]:
        """The constructor's checks, for parameters that were traced when it ran."""
        return jnp.asarray(True)


Initial = Datum | Function | ArrayLike
CheckedInitial = Datum | Function | float | Numbers


class Steps(Datum):
    """The sum of blocks (lo, hi, value), each equal to `value` on [lo, hi]. Ends may be infinite."""

    pieces: tuple[tuple[Scalar, Scalar, Scalar], ...]

    def __init__(self, *pieces: Sequence[Scalar]) -> None:
        if not pieces:
            raise ValueError("Steps needs at least one block, as in Steps((0.0, 1.0, 0.5)).")
        self.pieces = tuple(_block(piece, number) for number, piece in enumerate(pieces, 1))

    def as_table(self, origin: float) -> "Steps":
        """The same, measured from `origin`, with all blocks in one array. A program then takes one argument."""
        numbers = [number for piece in self.pieces for number in piece]
        traced = {k: n for k, n in enumerate(numbers) if type(n) is not float and is_traced(n)}
        shifts = np.resize([origin, origin, 0.0], len(numbers))
        table: Any = np.array([0.0 if k in traced else n for k, n in enumerate(numbers)], float) - shifts
        if traced:
            moved = jnp.stack([jnp.astype(n, float) for n in traced.values()])
            table = jnp.asarray(table, float).at[np.array(list(traced))].add(moved, unique_indices=True)
        return with_fields(self, pieces=table.reshape(-1, 3))

    def _columns(self) -> Float[Array, "3 blocks"]:
        return jnp.asarray(self.pieces, float).T

    def averages(self, left: Intervals, right: Intervals) -> Intervals:
        lo, hi, value = self._columns()[..., None]
        if value.size > _FEW_BLOCKS:
            return _staircase_averages(*_staircase(lo[:, 0], hi[:, 0], value[:, 0]), left, right)
        left, right = left[None], right[None]
        covered = (jnp.clip(hi, left, right) - jnp.clip(lo, left, right)) / (right - left)
        return jnp.sum(value * covered, axis=0)

    def jumps(self) -> Float[Array, " jumps"]:
        return self._columns()[:2].ravel()

    def valid(self) -> Bool[Array, ""]:
        lo, hi, _ = self._columns()
        return jnp.all(lo < hi)


def _staircase(lo: Array, hi: Array, value: Array) -> tuple[Float[Array, " ends"], Float[Array, " ends+1"]]:
    """The ends of all blocks in order, and the density before each and after the last."""
    ends = jnp.concatenate([hi, lo])
    order = jnp.argsort(ends)
    running = lambda each: jnp.cumulative_sum(jnp.concatenate([-each, each])[order], include_initial=True)
    # A running sum keeps the rounding of earlier blocks. Where one block lies or none, whole numbers say which.
    count, which = running(jnp.ones(value.size, jnp.int32)), running(jnp.arange(value.size, dtype=jnp.int32))
    return ends[order], jnp.where(
        count == 0, 0.0, jnp.where(count == 1, value.at[which].get(mode="clip"), running(value))
    )


def _staircase_averages(ends: Array, levels: Array, left: Intervals, right: Intervals) -> Intervals:
    """Each interval has a first part and a last, and a whole number of steps between them."""
    first, last = jnp.searchsorted(ends, left, side="right"), jnp.searchsorted(ends, right, side="right")
    inner = jnp.where(
        jnp.isfinite(ends), ends, 0.0
    )  # an infinite end adds to no mean, but would spoil derivatives
    # The sum of the steps between comes from a tree of partial sums: a difference of running sums would cancel.
    steps = levels[1:-1] * jnp.diff(inner)

    def level(carry: Any, _: None) -> tuple[Any, None]:
        sums, lo, hi, total = carry
        for index, odd in ((lo, lo % 2 == 1), (hi - 1, hi % 2 == 1)):
            total += jnp.where(odd & (lo < hi), sums.at[index].get(mode="clip"), 0.0)
        pairs = jnp.pad(sums, (0, sums.size)).reshape(-1, 2).sum(axis=1)
        return (pairs, (lo + 1) // 2, hi // 2, total), None

    between = jax.lax.scan(
        level, (steps, first, last - 1, jnp.zeros_like(left)), length=ends.size.bit_length()
    )[0][-1]
    at = lambda index: inner.at[index].get(mode="clip")
    mass = levels[first] * (at(first) - left) + between + levels[last] * (right - at(last - 1))
    return jnp.where(first == last, levels[first], mass / (right - left))


def _block(piece: Sequence[Scalar], number: int) -> tuple[Scalar, Scalar, Scalar]:
    try:
        lo, hi, value = piece
    except (TypeError, ValueError):
        raise TypeError(
            f"Steps takes each block as its own (lo, hi, value), as in Steps((0, 1, 0.5), (2, 3, 1)); "
            f"block {number} is {piece!r}."
        ) from None
    name = f"block {number} of Steps, on [a, b],"
    return *checks.interval(lo, hi, name, infinite=True), checks.scalar(value, f"Steps: value {number}")


class Profile(Datum):
    """A function of x, averaged by Gauss quadrature."""

    fn: Callable[[Float[Array, ""]], Float[Array, ""]]
    origin: float = eqx.field(static=True, default=0.0)  # the x from which intervals are measured

    def averages(self, left: Intervals, right: Intervals) -> Intervals:
        return mean_over(lambda x: pointwise(self.fn, self.origin + x), left, right)


class PlaneProfile(Tree):
    """A function of (x, y), averaged by Gauss quadrature."""

    fn: Callable[[tuple[Float[Array, ""], Float[Array, ""]]], Float[Array, ""]]
    origin: tuple[float, ...] = eqx.field(static=True)

    def on_cells(self, x: Float[Array, " nx+1"], y: Float[Array, " ny+1"]) -> Float[Array, "nx ny"]:
        x, y = self.origin[0] + x, self.origin[1] + y
        along_y = lambda x: mean_over(lambda y: pointwise(self.fn, (x, y)), y[:-1], y[1:], points=4)
        return mean_over(lambda x: pointwise(along_y, x[..., 0]), x[:-1, None], x[1:, None], points=4)

    def valid(self) -> Bool[Array, ""]:
        return jnp.asarray(True)


class CellAverages(Datum):
    """A density that is constant on equal cells of the domain. In the plane it has `on_cells` alone."""

    values: Float[Array, "*cells"]
    domain: tuple[float, float] = eqx.field(static=True)

    def averages(self, left: Intervals, right: Intervals) -> Intervals:
        faces = self._faces()
        mass = jnp.cumulative_sum(self.values * jnp.diff(faces), include_initial=True)
        mean = (jnp.interp(right, faces, mass) - jnp.interp(left, faces, mass)) / (right - left)
        # Within one cell the mean is that cell's value, free of the cancellation above.
        cell = jnp.clip(jnp.searchsorted(faces, (left + right) / 2) - 1, 0, self.values.size - 1)
        return jnp.where((faces[cell] <= left) & (right <= faces[cell + 1]), self.values[cell], mean)

    def on_cells(self, *edges: Float[Array, " _"]) -> Float[Array, "*cells"]:
        return self.values

    def jumps(self) -> Float[Array, " jumps"]:
        return jnp.where(jnp.diff(self.values) != 0, self._faces()[1:-1], self.domain[0])

    def _faces(self) -> Float[Array, " cells+1"]:
        return jnp.linspace(*self.domain, self.values.size + 1)


def checked_datum(initial: Any, domain: Sequence[Interval] = ()) -> CheckedInitial:
    """`Steps`, a function, a number or an array, fit for the intervals of a domain, if that is known."""
    if isinstance(initial, Datum):
        if len(domain) == 2:
            raise TypeError(
                "Steps is for the line. In the plane, give initial as a function of x or an array."
            )
        return initial
    if callable(initial):
        return as_pytree(initial, "initial")
    if (rank := jnp.ndim(jnp.asarray(initial)) if is_traced(initial) else np.ndim(initial)) == 0:
        return checks.scalar(initial, "initial")
    array = checks.vector(initial, "initial", domain or min(rank, 2))
    return initial.copy() if is_labelled(initial) and not domain else array  # a `System` will place it
