"""`nlcl limit`."""

import warnings
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from nlcl_jax.cli import options
from nlcl_jax.cli.computing import where_computed
from nlcl_jax.cli.table_files import CsvFile, LatexFile, TableFiles
from nlcl_jax.numerics.status import SolveError
from nlcl_jax.studies.limit.study import limit_table
from nlcl_jax.studies.limit.table import LimitTable


class Quantity(StrEnum):
    density = "density"
    average = "average"


class Reference(StrEnum):
    dirac = "dirac"
    exact = "exact"


def limit(
    scenario: options.ScenarioFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="The parameter that is the kernel's width, and its values: 0.1,0.05 or FIRST:LAST:COUNT:log.",
        ),
    ],
    refinements: Annotated[
        int,
        typer.Option(metavar="N", min=0, help="Further grids, each twice as fine, to estimate the errors."),
    ] = 0,
    slopes: Annotated[
        bool, typer.Option("--slopes", help="Add the derivative of each distance in its width.")
    ] = False,
    of: Annotated[
        Quantity, typer.Option(help="Compare the density, or its average by the kernel.")
    ] = Quantity.density,
    reference: Annotated[
        Reference,
        typer.Option(help="The local solution: a run with Dirac kernels, or the exact one for steps."),
    ] = Reference.dirac,
    csv_file: CsvFile = None,
    latex: LatexFile = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the distances, their errors and the rate.")
    ] = None,
    parameters: options.Set = None,
    scheme: options.Scheme = None,
    cells: options.GridSize = None,
    dt: options.Dt = None,
    times: options.Times = None,
) -> None:
    """Measure the distance to the local solution as the kernel narrows.

    The L1 distances are taken at the scenario's last time. Ctrl-C keeps the runs that have finished.

    \b
    Example:
      nlcl limit look_ahead.toml --vary length=0.2:0.025:4:log --refinements 2 --csv limit.csv --plot limit.png
    """
    from nlcl_jax.io.scenario.file import read_scenario
    from nlcl_jax.workflows.studies import kernel_family, narrowing_averages, study_arguments

    overrides = options.read_overrides(parameters, scheme, cells, dt, times)
    if len(vary) > 1:
        raise ValueError("--vary names the one parameter that is the width. For several, use nlcl sweep.")
    ((name, widths),) = options.read_pairs("--vary", vary, options.read_values).items()
    if name in options.read_pairs("--set", parameters, str):
        raise ValueError(f"--set and --vary both give {name}. Remove one.")
    file = read_scenario(scenario).changed(overrides)
    family, arguments = kernel_family(file, name), study_arguments(file)
    del arguments["reach"]  # each band of widths has its own
    arguments |= {"refinements": refinements, "slopes": slopes, "of": of.value}
    files = TableFiles(csv_file, latex, plot, scenario)
    if slopes:
        file.warn_of_jumps([name])

    def show(table: LimitTable) -> None:
        table = replace(table, width_name=name)
        print(table)
        if fixed := sorted(file.tables.averages.keys() - narrowing_averages(file, name)):
            print(
                f"The kernel of {' and '.join(fixed)} does not depend on {name}, and stays in the reference."
            )
        print(f"At t = {arguments['time']:g}; {where_computed()}")
        blank = np.full(len(widths), np.nan)
        columns = {
            "width": table.widths,
            "distance": table.distance,
            "error": blank if table.error is None else table.error,
            "resolved": table.resolved.astype(int),
            "slope": blank if table.slope is None else table.slope,
        }
        files.write(columns, lambda: table.plot(log=True), table.to_latex())

    exact = "exact" if reference is Reference.exact else None
    with files.keeping_interrupted(show):
        try:
            table = limit_table(file.problem(), family, widths, reference=exact, **arguments)
        except SolveError as failure:
            if (table := failure.table) is None:
                raise
            warnings.warn(f"{failure} The other runs are kept.", stacklevel=1)
    show(table)
