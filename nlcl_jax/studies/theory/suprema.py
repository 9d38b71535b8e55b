"""The norms in the paper's hypotheses and constants, sampled in float64 with derivatives by autodiff."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.backend.compiling import compiled
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval, Numbers
from nlcl_jax.model.functions import pointwise, with_slope
from nlcl_jax.model.initial import Datum
from nlcl_jax.model.kernels import Dirac, Kernel, Points
from nlcl_jax.model.problem import Problem
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.planning.arguments import plan_run
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.studies.inputs import LineProblem, concrete_problem, elapsed, length, require_concrete

_POINTS = 8192  # for a function of one variable
_FLUX_POINTS = (33, 513, 65)  # in t, x and ρ, for a flux that depends on t or x
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Suprema:
    """Suprema over `rho_range`, the domain and times up to `end`; infinite where a function jumps or blows up."""

    rho_range: tuple[float, float]
    c_range: tuple[float, float]  # all that the convolution can give for densities in rho_range
    end: float
    f_at_zero: float
    f_at_ends: float  # of rho_range
    f_rho: float
    f_x: float  # of |∂f/∂x| / |ρ|
    f_xx: float  # of |∂²f/∂x²| / |ρ|
    f_x_rho: float
    v: tuple[float, float, float]  # of v, v′ and v″
    eta: tuple[float, float]  # of η′ and η″; on a ring, times the number of laps that η covers
    sensed: float  # of J′

    @property
    def C(self) -> float:
        return max(self.f_x, self.f_xx)

    def vanishes(self, f: float) -> bool:
        """Whether a value of the flux is zero but for rounding."""
        scale = self.f_rho * (self.rho_range[1] - self.rho_range[0])
        return f <= 1e-13 * (scale if math.isfinite(scale) else 1.0)


def initial_cells(problem: Problem, cells: int) -> Float[np.ndarray, " cells"]:
    """The datum's cell averages, as `solve` starts from them."""
    concrete_problem(problem, "The theory")
    with jax.enable_x64(True):
        plan = plan_run(problem, LaxFriedrichs(), cells, None, "auto", None)
        require_concrete(plan.inputs, "The theory")
        rho = np.asarray(_on_cells(plan.inputs.data[0], plan.layout.grids[0]), float)
    if not np.isfinite(rho).all():
        raise ValueError("initial gives NaN or infinity. It must be finite on the whole domain.")
    return rho


@compiled(static=(1,))
def _on_cells(datum: Datum, grid: Grid) -> Float[Array, " cells"]:
    return datum.on_cells(grid.faces())


def sample(
    problem: Problem, datum: Float[np.ndarray, " cells"], rho_range: Interval | None, end: float | None
) -> Suprema:
    """The norms on `rho_range`, widened to hold 0. None is the range of the datum and the boundary data."""
    with jax.enable_x64(True):
        traced = concrete_problem(problem, "The theory")
        if end is None and traced.flux.degree(0):
            raise ValueError("The flux depends on t. Pass end=, the last time for which to sample it.")
        horizon = 0.0 if end is None else elapsed(end, "end")
        lo, hi = _density_range(traced, datum, rho_range, horizon)

        rho = _inside(lo, hi, _POINTS)
        sensed, slope, _ = (
            (rho, np.ones_like(rho), None) if traced.sensed is None else _jet(traced.sensed, rho)
        )
        positive, negative, eta = _kernel_norms(traced)
        least, most = float(np.min(sensed)), float(np.max(sensed))
        c_range = (positive * least - negative * most, positive * most - negative * least)
        c = _inside(*c_range, _POINTS)
        v = _jet(traced.speed, c)
        return Suprema(
            rho_range=(lo, hi),
            c_range=c_range,
            end=horizon if traced.flux.degree(0) else math.inf,
            **_flux_norms(traced, lo, hi, horizon),
            v=(_sup(v[0]), _sup_of_slope(v[0], v[1], c), _sup_of_second(v[0], v[1], v[2], c)),
            eta=eta,
            sensed=_sup_of_slope(sensed, slope, rho),
        )


def _density_range(
    problem: LineProblem, datum: Float[np.ndarray, " cells"], rho_range: Interval | None, end: float
) -> tuple[float, float]:
    outside = [
        jax.vmap(lambda t, side=side, x=x: side.outside(jnp.zeros(1), t, jnp.full(1, x), True))(
            np.linspace(0, end, 65)
        )
        for side, x in zip(problem.boundary, problem.domain, strict=True)
    ]
    data = np.concatenate([datum, np.ravel(outside), [0.0]])
    least, most = float(data.min()), float(data.max())
    if rho_range is None:
        return least, most
    if np.shape(rho_range) != (2,):
        raise TypeError(f"rho_range must be a pair (least, most), got {rho_range!r}.")
    lo, hi = (checks.concrete(end, "rho_range") for end in rho_range)
    checks.interval(lo, hi, "rho_range (a, b)")
    lo, hi = min(lo, 0.0), max(hi, 0.0)
    if max(lo - least, most - hi) > _NEGLIGIBLE * (hi - lo):
        raise ValueError(f"rho_range ({lo:g}, {hi:g}) must hold the data, which reach ({least:g}, {most:g}).")
    return lo, hi


def _inside(lo: float, hi: float, points: int) -> Float[np.ndarray, " points"]:
    """Samples that stop just short of the ends, where a kink or a root often sits."""
    margin = 1e-10 * (hi - lo)
    return np.linspace(lo + margin, hi - margin, points)


def _derivative(fn: Callable[[Points], Points]) -> Callable[[Points], Points]:
    return lambda u: with_slope(fn, u)[1]


@compiled()
def _jet(fn: TracedFunction, u: Points) -> tuple[Points, Points, Points]:
    values = jax.vmap(fn)
    return values(u), *with_slope(_derivative(values), u)


@compiled()
def _kernel_jet(kernel: Kernel, x: Points) -> tuple[Points, ...]:
    return kernel.cdf(x), kernel.density(x), *with_slope(_derivative(kernel.density), x)


@compiled()
def _flux_jet(
    flux: TracedFunction,
    t: Float[Array, " t"],
    x: Float[Array, " x"],
    rho: Float[Array, " rho"],
    zeros: Float[Array, "3"],
) -> tuple[Float[Array, "t x _"], ...]:
    def along_x(rho: Float[Array, " rho"]) -> tuple[Float[Array, "t x rho"], ...]:
        f = lambda x: pointwise(flux, t[:, None, None], x[None, :, None], rho[None, None, :])
        return f(x), *with_slope(_derivative(f), x)

    (f, f_x, f_xx), (f_rho, f_x_rho, _) = jax.jvp(along_x, (rho,), (jnp.ones_like(rho),))
    return f, f_x, f_xx, f_rho, f_x_rho, along_x(zeros)[0]


def _sup(values: Numbers) -> float:
    largest = float(np.max(np.abs(values)))
    return math.inf if math.isnan(largest) else largest


def _sup_of_slope(
    values: Numbers, slopes: Numbers, points: Float[np.ndarray, " points"], axis: int = 0
) -> float:
    """The supremum of `slopes`. Autodiff sees neither a jump nor a pole, so the samples are searched for both."""
    largest, spacing = _sup(slopes), abs(points[-1] - points[0]) / max(len(points) - 1, 1)
    if len(points) == 1 or not math.isfinite(largest):
        return largest
    rounding = _NEGLIGIBLE * _sup(values)
    if not _sup(np.diff(values, axis=axis)) <= 1.5 * spacing * largest + rounding < math.inf:
        return math.inf
    profile = np.abs(np.moveaxis(np.asarray(slopes), axis, 0)).reshape(len(points), -1).max(axis=1)
    peak = int(profile.argmax())
    beside = max(profile[k] for k in (peak - 2, peak + 2) if 0 <= k < len(points))
    return math.inf if largest > 1.5 * beside and largest * spacing > rounding else largest


def _sup_of_second(
    values: Numbers, first: Numbers, second: Numbers, points: Float[np.ndarray, " points"], axis: int = 0
) -> float:
    if math.isinf(_sup_of_slope(values, first, points, axis)):
        return math.inf
    return _sup_of_slope(first, second, points, axis)


def _kernel_norms(problem: LineProblem) -> tuple[float, float, tuple[float, float]]:
    """The masses of the kernel's positive and negative parts, and the norms of η′ and η″."""
    if isinstance(problem.kernel, Dirac):
        return 1.0, 0.0, (math.inf, math.inf)
    a, b = np.array(problem.kernel.support(), float).tolist()
    x = a + (b - a) * (np.arange(-1, _POINTS + 1) + 0.5) / _POINTS  # one sample past each end, to see a jump
    cdf, *eta = _kernel_jet(problem.kernel, x)
    masses = np.diff(cdf)
    laps = math.ceil((b - a) / length(problem)) if problem.periodic else 1
    norms = (laps * _sup_of_slope(eta[0], eta[1], x), laps * _sup_of_second(eta[0], eta[1], eta[2], x))
    return float(masses[masses > 0].sum()), float(-masses[masses < 0].sum()), norms


def _flux_norms(problem: LineProblem, lo: float, hi: float, end: float) -> dict[str, float]:
    in_t, in_x = problem.flux.degree(0), problem.flux.degree(1)
    t = np.linspace(0, end, _FLUX_POINTS[0] if in_t else 1)
    x = np.linspace(problem.domain[0], problem.domain[1], _FLUX_POINTS[1] if in_x else 1)
    rho = _inside(lo, hi, _FLUX_POINTS[2] if in_t or in_x else _POINTS)
    # On a ring the last face is the first, so a flux that is not periodic jumps there.
    at = np.append(x[:-1], x[0]) if problem.periodic else x
    jet = _flux_jet(problem.flux, t, at, rho, np.array([0.0, lo, hi]))
    f, f_x, f_xx, f_rho, f_x_rho, at_zeros = map(np.asarray, jet)
    per_rho = np.divide(1, np.abs(rho), out=np.zeros_like(rho), where=np.abs(rho) > 1e-11 * (hi - lo))
    with np.errstate(invalid="ignore"):  # NaN counts as unbounded
        f, raw, f_x, f_xx = f * per_rho, f, f_x * per_rho, f_xx * per_rho
        return {
            "f_at_zero": _sup(at_zeros[..., 0]),
            "f_at_ends": _sup(at_zeros[..., 1:]),
            "f_rho": _sup_of_slope(raw, f_rho, rho, 2),
            "f_x": _sup_of_slope(f, f_x, x, 1),
            "f_xx": _sup_of_second(f, f_x, f_xx, x, 1),
            "f_x_rho": _sup_of_slope(f_rho, f_x_rho, x, 1),
        }
