"""What the grid, the step or the precision cannot see in a problem. It is named before the run."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np

from nlcl_jax.backend.compiling import remembered
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.landmarks import Landmarks, Samples, landmarks
from nlcl_jax.backend.formulas.sampling import Formula, Path
from nlcl_jax.backend.formulas.stand_ins import Place, known_members, search
from nlcl_jax.backend.tracing import concretised, is_traced
from nlcl_jax.host.warning import warn
from nlcl_jax.model.boundaries import Inflow
from nlcl_jax.model.equations import PLACE, STATE, TIME
from nlcl_jax.numerics.methods.base import Inputs, Layout
from nlcl_jax.numerics.planning.density_jumps import data_ranges, jumping_fluxes
from nlcl_jax.numerics.planning.obstacles import obstacle_faults
from nlcl_jax.numerics.planning.rehearsal import note_plan

_T: Path = (TIME,)
_WELL_SEEN = 20  # a step that is shortened for a pulse puts twice as many samples in it


@remembered
def _unseen(grids: tuple[tuple[Path, Samples], ...], inside: Formula | None, fn: Landmarks) -> Place | None:
    """A feature between the samples. One inside an obstacle does not count."""
    if inside is None or not fn.mesh.keys() >= set(inside.read):
        return fn.unseen(dict(grids))
    free = inside(fn.mesh) == 0
    return fn.unseen(dict(grids), {path: values[free] for path, values in fn.mesh.items()})


def _near(place: Place) -> str:
    named = {"t" if path == _T else "xy"[path[1]]: value for path, value in place.items()}
    known = ", ".join(f"{symbol} = {value:.6g}" for symbol, value in named.items() if not math.isnan(value))
    return f"near {known}" if known else "at a place that a traced number sets"


class Resolution:
    """The problem's functions between two times."""

    def __init__(
        self, inputs: Inputs, layout: Layout, start: float, end: float, record: TracedFunction | None = None
    ) -> None:
        self.inputs, self.layout, self.start, self.end = inputs, layout, start, end
        self.equations, self.grids = inputs.equations, layout.grids
        self.sides = [(grid.position(0), grid.position(grid.cells)) for grid in self.grids]
        self.places: list[Path] = [(PLACE, axis) for axis in range(len(self.grids))]
        self.spans = {_T: (start, end), **dict(zip(self.places, self.sides, strict=True))}
        self.varying = [(name, fn) for name, fn in self.equations.functions() if fn.degree(TIME, PLACE)]
        self.record = [("record", record)] if record else []
        formulas = (getattr(datum, "fn", None) for datum in inputs.data)
        self.profiles = [fn for fn in formulas if isinstance(fn, TracedFunction)]
        self.inside = self.equations.inside

    @cached_property
    def surveys(self) -> list[tuple[str, Landmarks]]:
        """Of the functions whose numbers are known, as they are wherever a step is chosen."""
        return [(name, landmarks(own, self.spans)) for name, fn in self.varying for own in known_members(fn)]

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

    def seeing(self, dt: float) -> float:
        """`dt`, or a fraction of it if a pulse would slip between its steps."""
        for _, survey in self.surveys:
            misses = lambda dt, out, own=survey: _unseen(((_T, Samples(self.start, dt, out)),), None, own)
            if misses(dt, 2):
                dt = next((dt / 2**k for k in range(1, 17) if not misses(dt / 2**k, _WELL_SEEN)), dt)
        return dt

    def check(self, dt: float) -> list[str]:
        """Raise `ValueError` for what is sure to be wrong. Warn of what may be, and return those warnings."""
        self._check_precision(dt)
        self._check_drains()
        jumps = jumping_fluxes(self.inputs, self.layout, self.start, self.end)
        found = [*self._narrow(dt), *self._narrow_data(), *self._obstacles(), *jumps, *self._leaks()]
        for message in (doubts := list(dict.fromkeys(found))):
            warn(message)
        note_plan(self._hidden)
        return doubts

    def _hidden(self) -> bool:
        """Whether a function that is looked at has numbers without a value."""
        laws = [fn for _, fn in self.equations.functions() if fn.degree(TIME, PLACE) or fn.may_jump(STATE)]
        return is_traced((laws, self.profiles, self.inside))

    def _check_precision(self, dt: float) -> None:
        data = [("initial", fn) for fn in self.profiles]
        laws = self.varying + ([("inside", self.inside)] if self.inside else [])
        cases = [("t", (self.start, self.end), dt, self.layout.dtype, laws + self.record, _T)]
        for axis, (grid, span) in enumerate(zip(self.grids, self.sides, strict=True)):
            cases += [("x", span, grid.h, self.layout.dtype, laws, (PLACE, axis))]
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
                warn(message)

    def _check_drains(self) -> None:
        for i, one in enumerate(self.equations.species):
            for axis, end in np.ndindex(len(self.grids), 2):
                side = one.sides[axis][end]
                if (
                    not isinstance(side, Inflow)
                    or callable(side.rate)
                    or is_traced(rate := concretised(side.rate))
                ):
                    continue
                drawn = float(rate) < 0 and self.end > self.start and one.source is None
                ranges = data_ranges(self.inputs, self.layout, self.start, self.end) if drawn else []
                if ranges and not any(np.take(own.rho[i], -end, axis).any() for own in ranges):
                    raise ValueError(
                        f"Inflow({float(rate):g}) draws mass out of an end cell that is empty at the start. A "
                        "positive rate feeds the domain at either end; to let out what arrives, use Outflow()."
                    )

    def _across(self, shift: float, per_cell: int = 1) -> list[Samples]:
        plane = len(self.grids) > 1
        return [Samples(grid.position(shift), grid.h / per_cell, 1, plane) for grid in self.grids]

    def _narrow(self, dt: float) -> Iterator[str]:
        inside = next(iter(known_members(self.inside)), None) if self.inside and self.varying else None
        for name, fn in self.varying:
            alone = name == "boundary" or not fn.degree(PLACE)
            # A smooth peak that a source has just on a cell's centre is seen, but counts for the whole cell.
            shifts = [0.0] if name in ("flux", "speed", "diffusion") else [0.5]
            shifts += [0.0] if name == "source" and not (alone or fn.may_jump(PLACE)) else []

            def unseen(
                shift: float, name: str = name, fn: TracedFunction = fn, alone: bool = alone
            ) -> Place | None:
                grids = {_T: Samples(self.start, dt, 2 if alone else 1)}
                grids |= (
                    {} if name == "boundary" else dict(zip(self.places, self._across(shift), strict=True))
                )
                return search(
                    fn, self.spans, partial(_unseen, tuple(grids.items()), None if alone else inside)
                )

            if found := next(filter(None, map(unseen, shifts)), None):
                cures = [f"a smaller time step than dt = {dt:.3g}"] * (_T in found) + ["more cells"] * (
                    not alone
                )
                yield (
                    f"{name} has a pulse or a narrow feature {_near(found)} that lies between the samples of this "
                    f"run, so it is not resolved. Use {' or '.join(cures)}, or widen it."
                )

    def _narrow_data(self) -> Iterator[str]:
        paths = [(0, axis) for axis in range(len(self.grids))]
        look = partial(_unseen, tuple(zip(paths, self._across(0.0, 4), strict=True)), None)
        for fn in self.profiles:
            if found := search(fn, dict(zip(paths, self.sides, strict=True)), look):
                yield (
                    f"initial has a feature {_near(found)} that is far narrower than a cell, so its mass is not "
                    "resolved. Use more cells, Steps, or cell averages."
                )

    def _obstacles(self) -> Iterator[str]:
        for message, place in (
            obstacle_faults(self.inside, self.grids, self.layout.dtype) if self.inside else ()
        ):
            yield message.format(place=_near(place))

    def _leaks(self) -> Iterator[str]:
        if getattr(self.inputs.scheme, "riemann", True):
            return
        for name, fn in self.varying:
            if name == "flux" or (name == "speed" and len(self.grids) == 1):
                for path, grid in zip(self.places, self.grids, strict=True):
                    if found := search(
                        fn, self.spans, partial(Landmarks.closes, path=path, nudge=1e-3 * grid.h)
                    ):
                        yield (
                            f"{name} is zero on a stretch {_near(found)}, as at a red light, but the viscosity of "
                            "LaxFriedrichs leaks mass through it. Use Godunov() or Muscl()."
                        )
