"""Looking at a function of t and x more closely than any grid does.

A pulse or a traffic light can be narrower than the gaps between samples, however many. But its formula shows
where it is: something inside it, such as t − t0, changes sign there. Those places are its *landmarks*.
"""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from nlcl_jax.backend.compiling import once
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.tracing import eagerly

Path = tuple[int, ...]  # of one argument of a function, as `TracedFunction` names them
_BATCH = 4096  # points in one call, so that each formula compiles once
_MOST = 2**14  # points in one survey
_STATES = np.array([0.0037, 0.37, 37.0])  # densities and averages to try, whatever the units


@once(1)
def _batch(
    fn: TracedFunction, moving: tuple[Path, ...], *columns: jax.Array
) -> tuple[jax.Array, list[jax.Array]]:
    return jax.vmap(lambda *point: (fn(*point), fn.switches(moving, *point)))(*columns)


class Landmarks:
    """A function, and its landmarks along each argument in `spans` that it reads."""

    def __init__(
        self, fn: TracedFunction, spans: Mapping[Path, tuple[float, float]], dtype: DTypeLike
    ) -> None:
        self.fn, self.dtype = fn, dtype
        self.spans = {path: span for path, span in spans.items() if fn.degree(path)}
        self.middle = {path: lo + 0.53 * (hi - lo) for path, (lo, hi) in self.spans.items()}
        self.marks = {path: self._landmarks(path) for path in self.spans}

    def _probe(
        self, at: Mapping[Path, np.ndarray | float], state: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the switches, at points that broadcast together. Other arguments are `state`."""
        columns = np.broadcast_arrays(*(at.get(path, state) for path in self.fn.paths), state, *at.values())
        shape, size = columns[0].shape, columns[0].size
        rows = [
            np.resize(c, (-(-size // _BATCH), _BATCH)).astype(self.dtype)
            for c in columns[: len(self.fn.paths)]
        ]
        with eagerly(), jax.debug_nans(False):
            found = [_batch(self.fn, tuple(self.spans), *batch) for batch in zip(*rows, strict=True)]
        values = np.concatenate([np.array([value, *switches], float) for value, switches in found], axis=1)
        return values[0, :size].reshape(shape), values[1:, :size]

    def values(self, at: Mapping[Path, np.ndarray | float], state: np.ndarray | float = 0.37) -> np.ndarray:
        return self._probe(self.middle | dict(at), state)[0]

    def _landmarks(self, path: Path) -> np.ndarray:
        """With the points midway between them, and a few more across the span."""
        lo, hi = self.spans[path]
        along = np.linspace(lo, hi, _BATCH)
        switches = self._probe(self.middle | {path: along}, 0.37)[1]
        numbers = np.isfinite(switches)
        row, at = np.nonzero(np.diff(switches > 0) & numbers[:, 1:] & numbers[:, :-1])
        before, after = switches[row, at], switches[row, at + 1]
        zeros = along[at] + (along[1] - along[0]) * before / (before - after)
        tables = [
            np.ravel(n) for n in self.fn.numbers if np.ndim(n) and n.dtype.kind == "f"
        ]  # as of jnp.interp
        marks = np.unique(np.concatenate([zeros, *tables]))
        marks = np.r_[lo, marks[(lo < marks) & (marks < hi)], hi]
        return np.unique(np.r_[marks, (marks[1:] + marks[:-1]) / 2, along[409::819]])

    def some_marks(self, path: Path, most: int) -> np.ndarray:
        marks = self.marks.get(path, np.zeros(0))
        return marks if marks.size <= most else marks[np.random.default_rng(0).permutation(marks.size)[:most]]

    def _mesh(self) -> tuple[dict[Path, np.ndarray], np.ndarray]:
        """The landmarks of all arguments together, and on a first axis the states to try."""
        most = int(_MOST ** (1 / len(self.spans)) / 2)
        states = (
            _STATES if any(self.fn.degree(p) for p in self.fn.paths if p not in self.spans) else _STATES[:1]
        )
        state, *axes = np.meshgrid(states, *(self.some_marks(p, most) for p in self.spans), indexing="ij")
        flat = lambda values: values.reshape(len(states), -1)
        return dict(zip(self.spans, map(flat, axes), strict=True)), flat(state)

    def unseen(self, grids: Mapping[Path, tuple[float, float, int]]) -> dict[Path, float] | None:
        """A point whose value is far from all those at the samples around it, if there is one.

        `grids` gives for an argument the first sample, the spacing, and how many samples out to look.
        """
        if not self.spans.keys() & grids.keys():
            return None
        at, state = self._mesh()

        def beside(path: Path) -> Sequence[np.ndarray]:
            if path not in grids:
                return [at[path]]
            first, spacing, out = grids[path]
            # A point on a sample may round to either side of a jump there, so it is compared with both.
            position = (at[path] - first) / spacing
            indices = np.floor(position - 1e-3) - out + 1, np.ceil(position + 1e-3) + out - 1
            lo, hi = (first + spacing * index for index in indices)
            nearest = first + spacing * np.round(position) if out == 1 else lo
            return [np.clip(sample, *self.spans[path]) for sample in (lo, nearest, hi)]

        points = [tuple(at.values()), *itertools.product(*map(beside, at))]
        stacked = {path: np.stack([point[k] for point in points]) for k, path in enumerate(at)}
        value, *around = np.nan_to_num(self.values(stacked, state), posinf=0, neginf=0)
        gap = np.maximum(value - np.max(around, axis=0), np.min(around, axis=0) - value)
        swing = np.ptp([value, *around], axis=(0, 2))[:, None]
        found = np.flatnonzero((gap > swing / 2) & (swing > 1e-4 * np.abs(value).max(axis=1, keepdims=True)))
        return {path: float(points.flat[found[0]]) for path, points in at.items()} if found.size else None

    def closes(self, path: Path, nudge: float) -> float | None:
        """A place where the function is zero on a whole stretch of one argument, though not elsewhere along it."""
        if path not in self.spans:
            return None
        at, state = self._mesh()
        size = np.abs(self.values(at | {path: np.stack([at[path] - nudge, at[path] + nudge])}, state)).max(
            axis=0
        )
        elsewhere = np.abs(self.values(at | {path: self.some_marks(path, 16)[:, None, None]}, state)).max(
            axis=0
        )
        found = np.flatnonzero(size < 1e-9 * elsewhere)
        return float(at[path].flat[found[0]]) if found.size else None

    def jump(self, path: Path) -> float | None:
        """Where the function jumps in one argument, if it does."""
        lo, hi = self.spans[path]
        along = np.linspace(lo, hi, _BATCH)[1:-1]
        values = np.nan_to_num(self.values({path: along}))
        swing = np.ptp(values)
        for _ in range(2):
            k = int(np.abs(np.diff(values)).argmax())
            along = np.linspace(along[k], along[k + 1], _BATCH)
            values = np.nan_to_num(self.values({path: along}))
        return float(along[0]) if np.ptp(values) > 1e-3 * swing + 1e-5 * np.abs(values).max() else None
