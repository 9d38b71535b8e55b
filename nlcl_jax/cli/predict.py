"""`nlcl predict`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nlcl_jax.cli.computing import where_computed
from nlcl_jax.cli.fit import Data, Flow, Picture, ReportFile, Speed, check_outputs
from nlcl_jax.cli.written import picture, write_files


def predict(
    report: Annotated[Path, typer.Argument(metavar="REPORT", help="A report from `nlcl fit --out`.")],
    data: Data,
    speed: Speed = None,
    flow: Flow = None,
    window: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="FIRST LAST", help="The times to predict. [default: all]"),
    ] = None,
    out: ReportFile = None,
    plot: Picture = None,
) -> None:
    """Run a fitted model on another window or day, and score it.

    The files are read as those of the fit were. The model is given the first time and the ends of the road.
    If the run fails, the exit code is 3.

    \b
    Example:
      nlcl fit road.toml monday.csv --out fit.json
      nlcl predict fit.json tuesday.csv --window 0 3600 --plot tuesday.png
    """
    from nlcl_jax.calibration.fits.report import save_prediction
    from nlcl_jax.calibration.scenario.fitting import predict_files
    from nlcl_jax.calibration.scenario.saved import read_fit

    others = {name: path for name, path in (("speed", speed), ("flow", flow)) if path}
    check_outputs([report, data, *others.values()], out, plot)
    score = predict_files(read_fit(report), window, data, **others)
    print(score, where_computed(), sep="\n")
    files = {name: str(path) for name, path in ({"report": report, "data": data} | others).items()}
    write_files([(out, partial(save_prediction, score, **files)), (plot, picture(score.plot))])
    if score.failure:
        raise typer.Exit(3)
