"""What the grid, the step or the precision cannot see in a problem. It is named before the run."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.backend.compiling import once
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.tracing import concretised, eagerly, is_traced
from nlcl_jax.model.boundaries import Inflow
from nlcl_jax.model.equations import PLACE, STATE, TIME, Equations
from nlcl_jax.model.initial import Datum, PlaneProfile
from nlcl_jax.numerics.mesh.cell_data import data_points, initial_cells, solid_cells
from nlcl_jax.numerics.mesh.grid import Grid, cell_count
from nlcl_jax.numerics.mesh.reconstruction import Densities
from nlcl_jax.numerics.methods.base import Inputs, Layout
from nlcl_jax.numerics.operators.laws import Laws
from nlcl_jax.numerics.planning.landmarks import Landmarks, Path

_T: Path = (TIME,)
_WELL_SEEN = 20  # a step that is shortened for a pulse puts twice as many samples in it
_cleared: dict[int, None] = {}  # the data that have been looked at, and found resolved


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


@once(2, cell_count)
def _data(
    equations: Equations, data: Sequence[Datum | PlaneProfile], grids: tuple[Grid, ...], times: jax.Array
) -> tuple[Densities, jax.Array, tuple[jax.Array, ...]]:
    """The datum on the cells, and the extent of each density and each sensed field."""
    solid = solid_cells(equations, grids, times.dtype)
    rho = initial_cells(data, grids, times.dtype, solid)
    laws = Laws(equations, times[0], *data_points(equations, grids, rho, solid, times), 0.0)
    return rho, laws.densities, laws.fields


class Resolution:
    """The problem's functions between two times. Those that hold traced numbers cannot be looked at."""

    def __init__(
        self, inputs: Inputs, layout: Layout, start: float, end: float, record: TracedFunction | None = None
    ) -> None:
        self.inputs, self.layout, self.start, self.end = concretised(inputs), layout, start, end
        self.equations, self.grids = self.inputs.equations, layout.grids
        self.sides = [(grid.position(0), grid.position(grid.cells)) for grid in self.grids]
        self.places: list[Path] = [(PLACE, axis) for axis in range(len(self.grids))]
        self.functions, self.record = self.equations.functions(), [("record", record)] if record else []
        formulas = (getattr(datum, "fn", None) for datum in self.inputs.data)
        self.profiles = [fn for fn in formulas if isinstance(fn, TracedFunction)]
        if self.equations.obstacles is not None:
            self.functions.append(("inside", self.equations.obstacles.inside))  # type: ignore[arg-type]

    @cached_property
    def surveys(self) -> list[tuple[str, Landmarks]]:
        spans = {_T: (self.start, self.end), **dict(zip(self.places, self.sides, strict=True))}
        seen = [(name, fn) for name, fn in self.functions if fn.degree(TIME, PLACE) and not is_traced(fn)]
        return [(name, Landmarks(fn, spans, self.layout.dtype)) for name, fn in seen]

    @cached_property
    def _data(self) -> Any:
        if is_traced((self.equations, self.inputs.data)):
            return None
        times = np.linspace(self.start, self.end, 65, dtype=self.layout.dtype)
        with eagerly(), jax.debug_nans(False):
            return jax.device_get(_data(self.equations, self.inputs.data, self.grids, times))

    def samples(self) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """For the norms: times and points for the laws, and times for the boundary. They include the landmarks."""

        def points(
            path: Path, span: tuple[float, float], count: int, most: int, boundary: bool = False
        ) -> np.ndarray:
            marks = [
                survey.some_marks(path, most)
                for name, survey in self.surveys
                if (name == "boundary") == boundary
            ]
            marks = [found for found in marks if found.size]
            extra: np.ndarray | list[float] = (
                np.resize(np.concatenate(marks), most) if marks else []
            )  # always as many, for one compilation
            return np.append(np.linspace(*span, count), extra).astype(self.layout.dtype)

        line, times = len(self.grids) == 1, (self.start, self.end)
        x = [
            points(path, span, min(grid.cells, 512 if line else 16) + 1, 64 if line else 16)
            for path, span, grid in zip(self.places, self.sides, self.grids, strict=True)
        ]
        return points(_T, times, 65 if line else 17, 32), x, points(_T, times, 65, 4096 if line else 64, True)

    def _unseen(self, name: str, survey: Landmarks, dt: float, out: int) -> dict[Path, float] | None:
        grids = {_T: (self.start, dt, out)}
        if name != "boundary":
            shift = 0.0 if name in ("flux", "speed") else 0.5
            grids |= {p: (g.position(shift), g.h, 1) for p, g in zip(self.places, self.grids, strict=True)}
        return survey.unseen(grids)

    def seeing(self, dt: float) -> float:
        """`dt`, or a fraction of it if a pulse would slip between its steps."""
        for _, survey in self.surveys:
            misses = lambda dt, out, survey=survey: survey.unseen({_T: (self.start, dt, out)})
            if misses(dt, 2):
                dt = next((dt / 2**k for k in range(1, 17) if not misses(dt / 2**k, _WELL_SEEN)), dt)
        return dt

    def check(self, dt: float) -> list[str]:
        """Raise `ValueError` for what is sure to be wrong. Warn of what may be, and return those warnings."""
        self._check_precision(dt)
        self._check_drains()
        doubts = list(
            dict.fromkeys([*self._narrow(dt), *self._narrow_data(), *self._jumps(), *self._leaks()])
        )
        for message in doubts:
            _warn(message)
        return doubts

    def _check_precision(self, dt: float) -> None:
        data = [("initial", fn) for fn in self.profiles]
        cases = [("t", (self.start, self.end), dt, self.layout.dtype, self.functions + self.record, _T)]
        for axis, (grid, span) in enumerate(zip(self.grids, self.sides, strict=True)):
            cases += [("x", span, grid.h, self.layout.dtype, self.functions, (PLACE, axis))]
            cases += [("x", span, grid.h, jnp.result_type(float), data, (0, axis))]
        for symbol, (lo, hi), spacing, dtype, functions, path in cases:
            rounding = float(np.finfo(dtype).eps) * max(abs(lo), abs(hi))
            if rounding <= max(spacing / 4, 1e-5 * (hi - lo)) or lo == hi:
                continue
            for name in [name for name, fn in functions if fn.degree(path)][:1]:
                message = (
                    f"{name} depends on {symbol}, but near {symbol} = {hi:g} {np.dtype(dtype)} cannot tell values "
                    f"{rounding:.3g} apart, and its samples are {spacing:.3g} apart. Measure {symbol} from {lo:g}, "
                    "or compute in float64, with jax_enable_x64."
                )
                if rounding > 1e-3 * (hi - lo):
                    raise ValueError(message)
                _warn(message)

    def _check_drains(self) -> None:
        for i, one in enumerate(self.equations.species):
            for axis, end in np.ndindex(len(self.grids), 2):
                side = one.sides[axis][end]
                if not isinstance(side, Inflow) or callable(side.rate) or is_traced(side.rate):
                    continue
                drawn = float(side.rate) < 0 and self.end > self.start and self._data
                if drawn and not np.take(self._data[0][i], -end, axis).any() and one.source is None:
                    raise ValueError(
                        f"Inflow({float(side.rate):g}) draws mass out of an end cell that is empty at the start. A "
                        "positive rate feeds the domain at either end; to let out what arrives, use Outflow()."
                    )

    def _narrow(self, dt: float) -> Iterator[str]:
        for name, survey in self.surveys:
            alone = name == "boundary" or list(survey.spans) == [_T]
            if found := self._unseen(name, survey, dt, 2 if alone else 1):
                where = ", ".join(
                    f"{'t' if p == _T else 'xy'[p[1]]} = {value:.6g}" for p, value in found.items()
                )
                cures = [f"a smaller time step than dt = {dt:.3g}"] * (_T in found) + ["more cells"] * (
                    not alone
                )
                yield (
                    f"{name} has a pulse or a narrow feature near {where} that lies between the samples of this run, "
                    f"so it is not resolved. Use {' or '.join(cures)}, or widen it."
                )

    def _narrow_data(self) -> Iterator[str]:
        for fn in (fn for fn in self.profiles if not is_traced(fn)):
            key = (
                fn.program,
                self.grids,
                *(np.asarray(n).tobytes() for n in fn.numbers if eqx.is_inexact_array_like(n)),
            )
            if hash(key) in _cleared:
                continue
            paths = [(0, axis) for axis in range(len(self.grids))]
            survey = Landmarks(fn, dict(zip(paths, self.sides, strict=True)), jnp.result_type(float))
            if found := survey.unseen(
                {p: (g.position(0), g.h / 4, 1) for p, g in zip(paths, self.grids, strict=True)}
            ):
                yield (
                    f"initial has a feature near x = {', '.join(f'{x:.6g}' for x in found.values())} that is far "
                    "narrower than a cell, so its mass is not resolved. Use more cells, Steps, or cell averages."
                )
            elif len(_cleared) < 10_000:
                _cleared[hash(key)] = None

    def _jumps(self) -> Iterator[str]:
        laws: list[tuple[str, TracedFunction, Path, int, int]] = []
        for i, one in enumerate(self.equations.species):
            for term in (term for along in one.terms for term in along):
                laws.append(("flux", term.flux, (STATE,), 1, i))
                local = [(k, mean) for k, mean in enumerate(self.equations.averages) if mean.dirac]
                laws += [("speed", term.speed, (STATE, k, 0), 2, mean.field) for k, mean in local]
        for name, fn, path, kind, index in laws:
            if not (fn.may_jump(path) and self._data):
                continue
            spans = {_T: (self.start, self.end), **dict(zip(self.places, self.sides, strict=True))}
            survey = Landmarks(fn, spans | {path: tuple(self._data[kind][index])}, self.layout.dtype)
            if (at := survey.jump(path)) is not None:
                yield (
                    f"{name} jumps at the density {at:.6g}. Its waves are then infinitely fast, and no time step "
                    "resolves them. Make it continuous, with a steep ramp in place of the jump."
                )

    def _leaks(self) -> Iterator[str]:
        if getattr(self.inputs.scheme, "riemann", True):
            return
        for name, survey in self.surveys:
            if name == "flux" or (name == "speed" and len(self.grids) == 1):
                for path, grid in zip(self.places, self.grids, strict=True):
                    if (at := survey.closes(path, 1e-3 * grid.h)) is not None:
                        yield (
                            f"{name} is zero on a stretch near {'xy'[path[1]]} = {at:.6g}, as at a red light, but the "
                            "viscosity of LaxFriedrichs leaks mass through it. Use Godunov() or Muscl()."
                        )
