"""Looking at a function more closely than any grid does.

A pulse or a traffic light can be narrower than the gaps between samples, however many. But its formula shows
where it is: something inside it, such as t − t0, changes sign there. Those places are its *landmarks*. In the same
way 1 − ρ/ρ_jam shows the size of the densities that it was written for, so nothing here depends on the units.
"""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlcl_jax.backend.compiling import remembered
from nlcl_jax.backend.formulas.sampling import Formula, Path, Points

Span = tuple[float, float]
Spans = Mapping[Path, Span]
_ALONG = 4096  # samples along a span
_MOST = 2**14  # points in a mesh of landmarks
_SIZES = np.geomspace(1.1e-18, 1.1e18, 512)
ALL_NUMBERS = np.r_[-_SIZES[::-1], _SIZES]  # the samples along an argument that has no span


class Samples(NamedTuple):
    """Where a run reads a function, along one argument."""

    first: float
    spacing: float
    out: int  # how many samples on each side of a point may be the ones that see it
    corners: bool = (
        False  # whether the next ones count too: the tip of a corner lies between those nearest it
    )


def zeros(fn: Formula, path: Path, along: np.ndarray, others: Points, scales: bool = False) -> np.ndarray:
    """Where something inside the formula changes sign, as one argument goes `along`; and its tables' entries."""
    found = [
        np.ravel(n) for n in fn.numbers if isinstance(n, np.ndarray) and n.ndim and n.dtype.kind == "f"
    ]  # as the knots of jnp.interp
    with np.errstate(all="ignore"):
        rows = list(fn.switches(fn.slots({**others, path: along}), [path], scales))
        switches = np.array([row for row in rows if row.shape == along.shape])
        numbers = np.isfinite(switches)
        row, at = np.nonzero(np.diff(switches > 0) & numbers[:, 1:] & numbers[:, :-1])
        before, after = switches[row, at], switches[row, at + 1]
        # From the nearer end, or a zero beside a far larger sample would be lost to rounding.
        step, nearer = (along[at + 1] - along[at]) / (after - before), np.abs(before) <= np.abs(after)
        found.append(np.where(nearer, along[at] - before * step, along[at + 1] - after * step))
    return np.unique(np.concatenate(found).astype(float))


def with_midpoints(marks: np.ndarray) -> np.ndarray:
    return np.unique(np.r_[marks, (marks[1:] + marks[:-1]) / 2])


def some(marks: np.ndarray, most: int) -> np.ndarray:
    return marks if marks.size <= most else marks[np.random.default_rng(0).permutation(marks.size)[:most]]


class Landmarks:
    """A function, and its landmarks along each argument in `spans` that it reads. The others are its *states*."""

    def __init__(self, fn: Formula, spans: Spans) -> None:
        self.fn, self.spans = fn, {path: span for path, span in spans.items() if path in fn.read}
        middle = {path: lo + 0.53 * (hi - lo) for path, (lo, hi) in self.spans.items()}
        states = [path for path in fn.read if path not in spans]
        self.states = {path: self._states(path, dict.fromkeys(states, 1.0) | middle) for path in states}
        self.typical = middle | {path: values[0] for path, values in self.states.items()}
        self.marks = {path: self._landmarks(path) for path in self.spans}

    def _states(self, path: Path, others: Points) -> np.ndarray:
        """Densities or averages to try: a typical one, then near vacuum, below every landmark, and above all."""
        sizes = np.abs(zeros(self.fn, path, ALL_NUMBERS, others, scales=True))
        sizes = sizes[(sizes > 1e-17) & (sizes < np.inf)]
        least, top = (sizes.min(), sizes.max()) if sizes.size else (1.0, 1.0)
        own = 1 + self.fn.paths.index(path) / 64  # so that the difference of two states is not zero
        return own * np.array([0.37 * top, 1e-12 * least, 0.37 * least, 2.7 * top])

    def _landmarks(self, path: Path) -> np.ndarray:
        """With the points midway between them, and a few more across the span."""
        lo, hi = self.spans[path]
        marks = zeros(self.fn, path, along := np.linspace(lo, hi, _ALONG), self.typical)
        return np.unique(
            np.r_[with_midpoints(np.r_[lo, marks[(lo < marks) & (marks < hi)], hi]), along[409::819]]
        )

    def some_marks(self, path: Path, most: int) -> np.ndarray:
        return some(self.marks.get(path, np.zeros(0)), most)

    @cached_property
    def mesh(self) -> dict[Path, np.ndarray]:
        """The landmarks of all arguments together, in one row."""
        most = int(_MOST ** (1 / max(len(self.spans), 1)) / 2)
        axes = np.meshgrid(*(self.some_marks(path, most) for path in self.spans), indexing="ij")
        return dict(zip(self.spans, map(np.ravel, axes), strict=True))

    def _in_all_states(self, at: Points) -> np.ndarray:
        """At points [..., point], the values [..., state, point]."""
        points = {path: np.expand_dims(values, -2) for path, values in at.items()}
        return self.fn(points | {path: values[:, None] for path, values in self.states.items()})

    def unseen(self, grids: Mapping[Path, Samples], at: Points | None = None) -> dict[Path, float] | None:
        """A point of the mesh, or of `at`, whose value is far from all those at the samples around it."""
        mesh = {path: np.asarray(values) for path, values in (self.mesh if at is None else at).items()}
        if not self.spans.keys() & grids.keys() or not all(values.size for values in mesh.values()):
            return None

        def beside(path: Path) -> list[np.ndarray]:
            if path not in grids:
                return [mesh[path]]
            first, spacing, out, corners = grids[path]
            # A point on a sample may round to either side of a jump there, so it is compared with both.
            position = (mesh[path] - first) / spacing
            lo, hi = np.floor(position - 1e-3), np.ceil(position + 1e-3)
            indices = [lo - out + 1, hi + out - 1]
            if out == 1:
                indices.append(np.round(position))
            if corners:
                indices += [lo - 1, hi + 1]
            return [np.clip(first + spacing * index, *self.spans[path]) for index in indices]

        points = [tuple(mesh.values()), *itertools.product(*map(beside, mesh))]
        values = self._in_all_states(
            {p: np.array([point[k] for point in points]) for k, p in enumerate(mesh)}
        )
        defined, values = ~np.isnan(values[0]), np.where(np.isfinite(values), values, 0.0)
        gap = np.maximum(values[0] - values[1:].max(axis=0), values[1:].min(axis=0) - values[0])
        swing, size = np.ptp(values, axis=(0, 2))[:, None], np.abs(values[0]).max(axis=1, keepdims=True)
        found = np.nonzero(defined & (gap > swing / 2) & (swing > 1e-4 * size))[1]
        return {path: float(points[found[0]]) for path, points in mesh.items()} if found.size else None

    def closes(self, path: Path, nudge: float) -> dict[Path, float] | None:
        """A place where the function is zero on a whole stretch of one argument, though not elsewhere along it."""
        if path not in self.spans:
            return None
        at = self.mesh
        largest = lambda along: np.abs(self._in_all_states(at | {path: along})).max(axis=0)
        size, elsewhere = largest(at[path] + [[-nudge], [nudge]]), largest(self.some_marks(path, 16)[:, None])
        found = np.nonzero(size < 1e-9 * elsewhere)[1]
        return {path: float(at[path][found[0]])} if found.size else None


@remembered
def _landmarks(fn: Formula, spans: tuple[tuple[Path, Span], ...]) -> Landmarks:
    return Landmarks(fn, dict(spans))


def landmarks(fn: Formula, spans: Spans) -> Landmarks:
    """The same object for the same arguments, so that what is found in it can be remembered too."""
    return _landmarks(fn, tuple(spans.items()))
