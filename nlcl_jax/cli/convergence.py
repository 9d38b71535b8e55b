"""`nlcl convergence`."""

import re
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from nlcl_jax.cli import options
from nlcl_jax.cli.computing import where_computed
from nlcl_jax.cli.table_files import CsvFile, LatexFile, TableFiles
from nlcl_jax.host.progress import progress_bar
from nlcl_jax.studies.accuracy.convergence import convergence as convergence_study
from nlcl_jax.studies.accuracy.result import Convergence


def _read_grids(text: str) -> list[list[int]]:
    if not re.fullmatch(r"( *\d+( *[x×] *\d+)? *(,|$))+", text) or text.endswith(","):
        raise ValueError("list whole numbers, such as 40,80,160,320; in the plane, 32x16,64x32,128x64.")
    return [[int(count) for count in re.split("[x×]", grid)] for grid in text.split(",")]


def convergence(
    scenario: options.ScenarioFile,
    cells: Annotated[
        str,
        typer.Option(
            metavar="GRIDS",
            help="Three or more, each the same multiple of the last: 40,80,160; in the plane, 32x16,64x32,128x64.",
        ),
    ],
    csv_file: CsvFile = None,
    latex: LatexFile = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the changes against the cells.")
    ] = None,
    parameters: options.Set = None,
    scheme: options.Scheme = None,
    dt: Annotated[
        str | None, typer.Option(metavar="STEP", help="The time step on the coarsest grid.")
    ] = None,
    times: options.Times = None,
) -> None:
    """Solve a scenario on finer and finer grids, and estimate its error.

    The densities are compared in L1 at the scenario's last time. Ctrl-C keeps the grids that have finished.

    \b
    Example:
      nlcl convergence look_ahead.toml --cells 40,80,160,320 --times 0.15 --csv orders.csv --plot orders.png
    """
    from nlcl_jax.io.scenario.file import read_scenario
    from nlcl_jax.workflows.studies import grids_of, step_on, study_arguments

    file = read_scenario(scenario).changed(options.read_overrides(parameters, scheme, None, dt, times))
    grids = grids_of(file, options.read_option("--cells", cells, _read_grids))
    arguments = study_arguments(file.changed({"cells": grids[0]}))
    arguments["cells"] = grids
    if dt is None:
        arguments["dt"] = step_on(file, grids[0])
    files = TableFiles(csv_file, latex, plot, scenario)

    def show(study: Convergence) -> None:
        print(study, f"At t = {arguments['time']:g}; {where_computed()}", sep="\n")
        if len(study.failures) == len(study.cells):
            raise ValueError("every run failed, so nothing was written.")
        counts = dict(zip(("cells", "cells_y"), np.atleast_2d(study.cells.T), strict=False))
        columns = counts | {"dt": study.dt, "change": study.errors, "order": study.orders}
        files.write(columns, study.plot, study.to_latex())

    with files.keeping_interrupted(show), progress_bar("refining") as report:
        study = convergence_study(file.problem(), progress=report, **arguments)
    show(study)
