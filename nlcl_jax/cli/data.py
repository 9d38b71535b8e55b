"""`nlcl data`."""

import ast
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from nlcl_jax.cli import options
from nlcl_jax.cli.written import say_written


def _value(text: str) -> object:
    """A value as in a scenario, or as in Python, which is how messages show it; or else a word."""
    with suppress(tomllib.TOMLDecodeError):
        value = tomllib.loads(f"value = {text}")["value"]
        return value if isinstance(value, str | float | int | list | dict) else text
    with suppress(ValueError, SyntaxError, TypeError):
        value = ast.literal_eval(text)
        return list(value) if isinstance(value, tuple) else value
    return text


def data(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, a matrix or trajectories.")],
    speed: Annotated[Path | None, typer.Option(metavar="FILE", help="A second file, of speed.")] = None,
    flow: Annotated[Path | None, typer.Option(metavar="FILE", help="A second file, of flow.")] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Read as this scenario's [fit.data] says.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="OPTION=VALUE", help="An option of [fit.data]. Repeatable."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option("--plot", "--out", "-o", metavar="FILE", help="The picture. [default: FILE-data.png]"),
    ] = None,
    no_plot: Annotated[bool, typer.Option("--no-plot", help="Draw nothing.")] = False,
) -> None:
    """Say what a file of measurements holds, and draw it.

    It gives the quantities, units, span, direction, gaps and suspect detectors, and the numbers that a fit
    would get. The diagram needs two of density, speed and flow.

    \b
    Example:
      nlcl data flow.xlsx --speed speed.xlsx
      nlcl data density.txt --set rows=x --set dt=5 --set dx=20 --set units.x=ft
      nlcl data trajectories.csv --set bins=10,50
    """
    from nlcl_jax.calibration.scenario.inspection import inspect, reading_options

    if plot and no_plot:
        warnings.warn(f"with --no-plot, {plot} is not written.", stacklevel=1)
    plot = plot or Path(f"{file.stem}-data.png")
    if not no_plot:
        from nlcl_jax.calibration.surveys.plots import plot_survey
        from nlcl_jax.plotting import figures

        figures.check_picture(plot)
    reading = reading_options(scenario, options.read_pairs("--set", changes, _value))
    try:
        found = inspect(file, speed, flow, reading)
    except ValueError as error:
        error.add_note("Give an option as --set OPTION=VALUE, or under [fit.data] in a --scenario.")
        raise
    print(found)
    if not no_plot:
        figures.save_picture(plot_survey(found.survey, found.doubted), plot)
        say_written(plot)
