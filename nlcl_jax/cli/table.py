"""`nlcl table`: the paper's nonlocal-to-local table."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jax
import numpy as np
import typer
from jaxtyping import Float

from nlcl_jax.cli.computing import where_computed
from nlcl_jax.cli.options import read_option, read_values
from nlcl_jax.cli.table_files import CsvFile, TableFiles
from nlcl_jax.studies.limit.paper import CELLS, FITTED_STEPS, PRINTED, TOLERANCE, PaperTable, paper_table
from nlcl_jax.studies.typesetting import with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def table(
    widths: Annotated[
        str | None, typer.Option(metavar="VALUES", help="Half-widths a of the kernel, such as 0.25,1/10.")
    ] = None,
    inverse_widths: Annotated[
        str | None,
        typer.Option(metavar="VALUES", help="The same as 1/a, such as 4,10. [default: the paper's 15]"),
    ] = None,
    cells: Annotated[int, typer.Option(metavar="N", min=3, help="Cells on [-2, 0].")] = CELLS,
    converged: Annotated[
        bool, typer.Option("--converged", help="Add the distance without numerical viscosity, in float64.")
    ] = False,
    convolution: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="auto, direct (jnp.convolve), fft or shifts. All agree to rounding."
        ),
    ] = "auto",
    tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="BOUND",
            help=f"The error allowed in the convolution; 0 for exact steps. [default: {TOLERANCE:g}, or 0 in float32]",
        ),
    ] = None,
    csv_file: CsvFile = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the columns against 1/a.")] = None,
) -> None:
    """Print the paper's nonlocal-to-local L1 table.

    \b
    Example:
      nlcl table --inverse-widths 4,10,40 --converged --csv table.csv --plot table.png
    """
    inverse = _inverse_widths(widths, inverse_widths)
    files = TableFiles(csv_file, None, plot)
    if tolerance is None:
        tolerance = TOLERANCE if jax.config.values["jax_enable_x64"] else 0.0
    result = paper_table(inverse, cells, convolution=convolution, tolerance=tolerance)
    columns = {
        name: getattr(result, name) for name in ("inverse_width", "printed", "distance", "distance_fitted")
    }
    if converged:
        from nlcl_jax.studies.limit.converged import converged_distances

        with jax.enable_x64(True):  # the rounding of float32 would exceed the estimate of the error
            columns["distance_converged"], columns["error_estimate"] = converged_distances(inverse)
    print(_text(columns, result, cells, tolerance), where_computed(), sep="\n")
    files.write(columns, lambda: _draw(columns))


def _draw(columns: dict[str, Float[np.ndarray, " widths"]]) -> "Axes":
    from nlcl_jax.plotting.tables import plot_distances

    return plot_distances(columns)


def _inverse_widths(widths: str | None, inverse_widths: str | None) -> Float[np.ndarray, " widths"]:
    if widths is not None and inverse_widths is not None:
        raise ValueError("--widths and --inverse-widths say the same thing. Give one of them.")
    option, text = ("--widths", widths) if widths is not None else ("--inverse-widths", inverse_widths)
    if text is None:
        return np.array(list(PRINTED), float)
    values = np.array(read_option(option, text, read_values))
    if values.min() <= 0:
        raise ValueError(f"{option} {text}: every value must be positive.")
    return values if widths is None else 1 / values


def _estimate(value: float, error: float) -> str:
    return "unresolved" if math.isnan(value) else with_error(value, error)


def _text(
    columns: dict[str, Float[np.ndarray, " widths"]], result: PaperTable, cells: int, tolerance: float
) -> str:
    converged = "distance_converged" in columns
    lines = [
        f"L1 distance to the local solution at t = 0.5: the paper's scheme, {cells} cells, {result.steps:.6g} steps",
        "",
        f"{'1/a':>7} {'printed':>11} {'distance':>11} {'fitted':>11}" + "   converged" * converged,
    ]
    for inverse, printed, distance, fitted, *estimate in zip(*columns.values(), strict=True):
        shown = "-" if math.isnan(printed) else f"{printed:.8f}"
        line = f"{inverse:7.5g} {shown:>11} {distance:11.8f} {fitted:11.8f}"
        lines.append(f"{line}   {_estimate(*estimate)}" if converged else line)
    lines += [
        "",
        "distance:  the local run takes the same steps.",
        f"fitted:    it takes {result.fitted_steps:.6g}. The paper gives no grid: {CELLS} cells and {FITTED_STEPS} "
        "steps were fitted to its table" + ("." if cells == CELLS else ", and the fit holds only there."),
    ]
    lines.append(
        f"tolerance: {tolerance:g}; "
        + (
            "c is extrapolated in time within that, rounding apart. --tolerance 0 takes exact steps."
            if tolerance
            else "exact steps."
        )
    )
    if converged:
        lines.append("converged: no numerical viscosity; characteristics against the exact local solution.")
    return "\n".join(lines)
