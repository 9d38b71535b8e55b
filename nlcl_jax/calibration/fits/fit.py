"""Fitting parameters, a kernel, lanes and ramps to measured density and speed."""

from collections.abc import Callable, Mapping

import numpy as np

from nlcl_jax.calibration.fits import doubts, models
from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.predictor import Predictor, Setup, Solver
from nlcl_jax.calibration.fits.result import Fit
from nlcl_jax.calibration.fits.road import LaneCounts, Ramps
from nlcl_jax.calibration.fits.scores import Baselines
from nlcl_jax.calibration.fits.search import Found, Guess
from nlcl_jax.calibration.fits.training import Trainer
from nlcl_jax.calibration.fits.unknowns import Unknowns, parameter_ranges
from nlcl_jax.calibration.fits.window import cut, measured, split
from nlcl_jax.calibration.measurements import Measurements
from nlcl_jax.host.interrupt import interruptible
from nlcl_jax.model import checks
from nlcl_jax.model.kernels import Tabulated
from nlcl_jax.numerics.mesh.grid import GivenReach
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.solve import MAX_STEPS

MAX_EVALUATIONS = 200
STARTS = 4
MATCHES = {"density": ("density",), "speed": ("speed",), "both": ("density", "speed")}
BOUNDARIES = ("density", "speed")


@interruptible()
def fit(
    model: Callable[..., Model] | Model,
    data: Measurements,
    scheme: Scheme,
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    start: Mapping[str, float] | None = None,
    starts: int = STARTS,
    kernel: Tabulated | None = None,
    smoothing: float = 0.0,
    lanes: LaneCounts | None = None,
    ramps: Ramps = (),
    match: str = "density",
    boundary: str = "density",
    train: tuple[float, float] | None = None,
    test: tuple[float, float] | None = None,
    ends: tuple[int, int] = (1, 1),
    local: bool = True,
    cells: int | None = None,
    dt: float | None = None,
    reach: float | tuple[float, float] | None = None,
    convolution: str = "auto",
    tolerance: float = 0.0,
    max_steps: int = MAX_STEPS,
    max_evaluations: int = MAX_EVALUATIONS,
    progress: bool | None = None,
    refine: bool = True,
) -> Fit:
    """Fit a model to measurements by bounded least squares, with the solver's derivatives.

    The measurements replace the problem's domain, datum and boundary. Missing values are left out. A warning
    says if the parameters are likely to be wrong.

    Args:
        model: a function of the named parameters that returns a `Problem`, or a `System` of one species; or
            such a problem itself, if there are no `bounds`.
        data: the measurements.
        scheme: as for `solve`.
        bounds: (lower, upper) for each parameter to fit.
        start: starting values. Left out, a parameter starts midway between its bounds.
        starts: how many searches run side by side: one from `start`, the others spread over the bounds.
        kernel: a `Tabulated` kernel to start from, in place of the problem's. All its values are fitted.
        smoothing: the weight of a penalty on the second differences of those values.
        lanes: the effective number of lanes along the road; the model is then that of one lane. Give a function
            of x or rows (position, lanes); or learn it, with "mean" for the shape of the training window's mean
            density, or with a number of knots.
        ramps: (first, last, rate) for each stretch where traffic joins, or leaves if the rate is negative.
            (first, last) learns the rate. A number learns the rates of so many equal stretches.
        match: what to fit to: "density", "speed" or "both".
        boundary: where the datum and the boundary data come from: the measured "density", or the density at
            which the model has the measured "speed".
        train: the (first, last) time to fit on. Left out, all times before `test`.
        test: the (first, last) time to hold out. It is run from its own first measurements.
        ends: how many positions at the left and at the right end are boundary data. Prescribe as far as
            the kernel sees: beyond the data, the outermost value is repeated.
        local: whether to fit the same law with `Dirac()` too, as a baseline.
        cells: left out, one for each position between the ends, or several if that makes fewer than 30.
        dt: left out, the scheme's own step at the start, halved whenever the search needs that.
        reach: left out, the kernel's widest support within the bounds.
        convolution, tolerance, max_steps: as for `solve`.
        max_evaluations: the most trial runs to make from each start.
        progress: whether to draw a bar; by default, on a terminal.
        refine: whether to repeat the last steps on a grid twice as fine, and doubt the unknowns that move.

    Raises:
        SolveError: if the run fails at the starting values. Later failures are reported in the result.
    """
    _check_choices(cut(data, None, "data"), match, boundary)
    _check_kernel(kernel, smoothing)
    if bounds and not callable(model):
        raise TypeError("model must be a function of the parameters in bounds that returns a Problem.")
    training, held_out = split(data, train, test, ends, cells, boundary)
    setup = Setup(
        match=MATCHES[match],
        boundary=boundary,
        ends=(int(ends[0]), int(ends[1])),
        positions=(float(data.x[0]), float(data.x[-1])),
        inner=(training.grid.first, training.grid.last),
        units=data.units,
        fixed_dt=dt is not None,
    )
    solver = Solver(
        model, scheme, {"convolution": convolution, "tolerance": tolerance, "max_steps": max_steps}
    )
    counts = checks.count(starts, "starts", 1), checks.count(max_evaluations, "max_evaluations", 1)
    trainer = Trainer(training, solver, setup, dt, *counts, progress)
    unknowns = Unknowns(model, parameter_ranges(bounds or {}, start or {}), None, kernel, smoothing)
    unknowns = trainer.on_road(unknowns, lanes, ramps)
    if not unknowns.names:
        raise ValueError('there is nothing to fit. Give bounds={"name": (lower, upper)} or kernel=.')

    reach = unknowns.reach() if reach is None else reach
    found, spread, problem = trainer.train(unknowns, reach)
    u, names = found.best.u, unknowns.names
    parameters, fitted_kernel, road = unknowns.parts(u)
    rival, rival_fields = trainer.local(unknowns, u) if local and models.kernels(problem) else (None, {})
    baselines = Baselines.learn(training)
    predictor = Predictor(solver, setup, baselines, unknowns.site(u), found.dt, rival)
    trained = baselines.score(training, found.best.modelled, None, rival_fields)
    tested = predictor.score(held_out) if held_out else None
    limits = spread.limits()
    values, lowest, highest = map(unknowns.values, (u, *limits))
    grid = _grid_doubt(trainer, unknowns, found, limits, reach) if refine and found.converged else None
    return Fit(
        parameters={name: float(value) for name, value in parameters.items()},
        kernel=fitted_kernel if isinstance(fitted_kernel, Tabulated) else None,
        converged=found.converged,
        message=found.message,
        on_bound={name: side for name, side in zip(unknowns.ranges, found.sides, strict=False) if side},
        undetermined=tuple(
            name for name, idle in zip(unknowns.ranges, found.best.idle, strict=False) if idle
        ),
        train=trained,
        test=tested,
        problem=problem,
        cells=training.grid.cells,
        dt=found.dt,
        evaluations=found.evaluations,
        failed_runs=found.failed_runs,
        doubts=doubts.review(trained, tested, setup.match, models.kernels(problem), training.grid.h, grid),
        intervals={name: (float(lowest[name]), float(highest[name])) for name in names},
        trade_offs=tuple((names[i], names[j], r) for i, j, r in spread.trade_offs()),
        starts=found.starts,
        agreeing=found.agreeing,
        road=road,
        learned={name: float(values[name]) for name in unknowns.ranges if name not in parameters},
        local=rival,
        setup=setup,
        baselines=baselines,
        solver=solver,
    )


def _grid_doubt(
    trainer: Trainer, unknowns: Unknowns, found: Found, limits: tuple[Guess, Guess], reach: GivenReach
) -> str | None:
    best, (lowest, highest) = found.best, limits
    if (fine := trainer.refined(unknowns, found, reach)) is None:
        return "it could not be run on a grid twice as fine, so it may depend on the grid"
    # At first order, all further refinements together move an unknown as far again.
    limit = np.clip(2 * fine.u - best.u, *unknowns.bounds)
    covered = best.idle | ((lowest <= limit) & (limit <= highest))
    values, sizes, moved = unknowns.values(best.u), unknowns.sizes(best.u), unknowns.values(fine.u)
    moves = {
        name: doubts.Move(float(values[name]), sizes[k], float(moved[name]), covered[k])
        for k, name in enumerate(unknowns.names)
    }
    return doubts.grid_bound(moves, fine.cost / (best.cost + best.slack), 2 * trainer.window.grid.cells + 1)


def _check_choices(data: Measurements, match: str, boundary: str) -> None:
    for name, choice, known in (("match", match, MATCHES), ("boundary", boundary, BOUNDARIES)):
        if not isinstance(choice, str) or choice not in known:
            raise ValueError(f"{name} must be {' or '.join(map(repr, known))}, not {choice!r}.")
        for quantity in MATCHES[choice]:
            if np.isnan(measured(data, quantity)).all():
                cure = (
                    'Give match="speed" and boundary="speed"'
                    if quantity == "density"
                    else "Read a file of speeds"
                )
                raise ValueError(f"{name}={choice!r} needs measured {quantity}, and there is none. {cure}.")


def _check_kernel(kernel: Tabulated | None, smoothing: float) -> None:
    if kernel is not None and not isinstance(kernel, Tabulated):
        raise TypeError(f"kernel must be a Tabulated to start from, not {type(kernel).__name__}.")
    if checks.concrete(smoothing, "smoothing") < 0:
        raise ValueError(f"smoothing must not be negative, got {smoothing}.")
    if smoothing and kernel is None:
        raise ValueError("smoothing acts on a fitted kernel. Fit one, or leave smoothing out.")
