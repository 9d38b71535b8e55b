"""`nlcl fit`, and the options that `nlcl predict` shares with it."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nlcl_jax.cli import options
from nlcl_jax.cli.computing import where_computed
from nlcl_jax.cli.written import picture, write_files

Data = Annotated[Path, typer.Argument(metavar="DATA", help="A file of measurements; see `nlcl data`.")]
Speed = Annotated[Path | None, typer.Option(metavar="FILE", help="A second file, of measured speed.")]
Flow = Annotated[Path | None, typer.Option(metavar="FILE", help="A second file, of measured flow.")]
ReportFile = Annotated[
    Path | None, typer.Option("--out", "-o", metavar="FILE", help="Save the report as a .json file.")
]
Picture = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the measured, modelled and residual fields.")
]


def check_outputs(
    inputs: Iterable[Path], out: Path | None, plot: Path | None, fitted: Path | None = None
) -> None:
    """Refuse, before the work is done, what could not be written or would destroy an input."""
    from nlcl_jax.calibration.fits.report import check_report
    from nlcl_jax.calibration.scenario.fitted import check_fitted

    for target in filter(None, (out, plot, fitted)):
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise ValueError(f"cannot write {target}: it is an input of this command. Choose another name.")
    if out:
        check_report(out)
    if fitted:
        check_fitted(fitted)
    if plot:
        from nlcl_jax.plotting.figures import check_picture

        check_picture(plot)


def fit(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario with a [fit] table.")],
    data: Data,
    speed: Speed = None,
    flow: Flow = None,
    out: ReportFile = None,
    plot: Picture = None,
    fitted: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the fitted model as a .toml scenario to run.")
    ] = None,
    parameters: options.Set = None,
    scheme: options.Scheme = None,
    cells: options.GridSize = None,
    dt: options.Dt = None,
) -> None:
    """Fit a scenario to measured traffic, and judge the fit.

    The measurements supply the domain, the datum and the boundary data. The search starts from the
    scenario's values. If it does not converge or a run fails, the report says so and the exit code is 3.

    \b
    Try it on made-up traffic; the file's first lines say how:
      nlcl example fit > fit.toml

    \b
    Example:
      nlcl fit road.toml density.csv --speed speed.csv --out fit.json --plot fit.png

    \b
    where density.csv has the columns t, x and density, and road.toml ends with:
      [fit]
      train = [0, 600]    # the times to fit on
      test = [600, 1200]  # the times held out
      ends = [1, 4]       # how many positions at each end are boundary data
      kernel = false      # true fits all values of a tabulated kernel
      match = "density"   # or "speed" or "both"
      boundary = "speed"  # take the ends from measured speed; needs --speed
      lanes = "mean"      # learn the effective number of lanes along the road
      [fit.bounds]
      vmax = [5, 35]

    \b
    For a matrix with a row for each position, add its spacings:
      [fit.data]
      rows = "x"
      dx = 10
      dt = 5
    """
    from nlcl_jax.calibration.fits.doubts import FitWarning
    from nlcl_jax.calibration.scenario.fitted import save_fitted
    from nlcl_jax.calibration.scenario.fitting import fit_scenario
    from nlcl_jax.io.scenario.file import read_scenario

    overrides = options.read_overrides(parameters, scheme, cells, dt, None)
    others = {name: path for name, path in (("speed", speed), ("flow", flow)) if path}
    check_outputs([scenario, data, *others.values()], out, plot, fitted)
    source = read_scenario(scenario).changed(overrides)
    warnings.simplefilter("ignore", FitWarning)  # the report begins with the same words
    result = fit_scenario(source, data, **others)
    print(result, where_computed(), sep="\n")
    report = replace(result, provenance=result.provenance | {"overrides": overrides})
    write_files(
        [(out, report.save), (plot, picture(result.plot)), (fitted, partial(save_fitted, source, result))]
    )
    if not result.converged or any(score.failure for score in result.scores().values()):
        raise typer.Exit(3)
